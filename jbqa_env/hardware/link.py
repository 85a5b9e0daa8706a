"""A receiver put to work: allocations in, measured scores out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jbqa_env.base.checks import checked_keywords, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.hardware.backends import impairments_of
from jbqa_env.hardware.connection import Connection
from jbqa_env.hardware.impairments import Impairments
from jbqa_env.hardware.measurement import measure_rates, transmit
from jbqa_env.hardware.receiver import MAX_BITS, Receiver
from jbqa_env.hardware.recording import Recorder
from jbqa_env.hardware.remote import TIMEOUT
from jbqa_env.system.allocation import Allocation
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.consumption import power_breakdown
from jbqa_env.system.problem import Problem
from jbqa_env.system.scoring import Evaluation
from jbqa_env.system.variations import check_supported

OPTIONS = ("timeout", "impairments", "delay", "n_pilots", "n_data", "record")


class Link:
    """Measures an allocation, by sending pilots and data through the channel and a receiver.

    Args:
        receiver: A name, an address or a `Receiver`, as in `open_receiver`.
        config: The system.
        timeout: The seconds to wait for each answer of a device.
        impairments: Faults of a simulated receiver, as `Impairments` or as a dictionary.
        delay: The samples by which the receiver's output lags behind its input. They are removed.
        n_pilots: The number of pilot symbols. Each user loses about 1.44·M / `n_pilots` bit/s/Hz,
            because the linear detector is fitted to them.
        n_data: The number of data symbols, on which the rates are measured.
        record: The name of a SigMF recording to write.

    Example:
        >>> problem = jbqa.open_source(quantizer="uniform").problems(1, seed=0)[0]
        >>> allocation = jbqa.optimize_power(problem, range(8), [3] * 8)
        >>> link = jbqa.hardware.Link("bit-true", problem.config)
        >>> round(link.measure(problem, allocation, np.random.default_rng(0)).ee)
        7
    """

    def __init__(
        self,
        receiver: str | Receiver,
        config: SystemConfig,
        *,
        timeout: float = TIMEOUT,
        impairments: Impairments | Mapping[str, Any] | None = None,
        delay: int = 0,
        n_pilots: int = 2048,
        n_data: int = 4096,
        record: PathLike | None = None,
        **unknown: Any,
    ) -> None:
        checked_keywords(unknown, OPTIONS)
        self.n_pilots = whole_number("n_pilots", n_pilots, 2, 2**20)
        self.n_data = whole_number("n_data", n_data, 256, 2**20)
        self._impairments = impairments_of(impairments) or Impairments()
        self.check_fits(config)
        self._recorder = None if record is None else Recorder(record, config)
        self._connection = Connection(receiver, timeout, impairments, delay)
        self.receiver = self._connection.receiver

    def check_fits(self, config: SystemConfig) -> None:
        """Raise `ValueError` if it cannot measure this system."""
        check_supported("A hardware receiver", config)
        if config.most_bits > MAX_BITS:
            raise ValueError(
                f"Receivers have up to {MAX_BITS} bits, not {option('max_bits', config.most_bits)}."
            )
        whole_number("n_pilots", self.n_pilots, 2 * config.n_chains, 2**20)
        self._impairments.check_fits(config.n_chains)

    def measure(
        self, problem: Problem, allocation: Allocation, stream: np.random.Generator
    ) -> Evaluation:
        """The measured twin of `evaluate`. Power is the model's, unless the receiver reports it."""
        if not isinstance(allocation, Allocation):
            raise ValueError("fdc and phc have no codebook, so they cannot run on this receiver.")
        config = problem.config
        check_supported("A hardware receiver", config)
        allocation = problem.checked(allocation)
        burst = transmit(problem, allocation, self.n_pilots + self.n_data, stream)
        samples, watts = self._connection.receive(burst.ports, burst.settings)
        parts = power_breakdown(allocation, config)
        # A receiver is told only of the chains that are awake.
        others = sum(parts.get(name, 0) for name in ("users", "users' circuits", "sleeping chains"))
        total_power = sum(parts.values()) if watts is None else others + watts
        if self._recorder is not None:
            self._recorder.add(burst, samples, self.n_pilots, total_power, problem.present)
        rates = measure_rates(burst.symbols, samples, self.n_pilots)
        return Evaluation.under(config, rates, total_power, problem.present)

    def close(self) -> None:
        self.receiver.close()
