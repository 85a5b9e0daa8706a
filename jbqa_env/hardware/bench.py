"""One or several receivers that measure many allocations side by side."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from jbqa_env.base.checks import checked_keywords
from jbqa_env.base.spelling import option
from jbqa_env.hardware.backends import BACKENDS, impairments_of
from jbqa_env.hardware.impairments import Impairments
from jbqa_env.hardware.link import OPTIONS, Link
from jbqa_env.hardware.receiver import Receiver
from jbqa_env.runtime.threads import breathe, thread_map
from jbqa_env.system.allocation import Allocation
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.problem import Problem
from jbqa_env.system.scoring import Evaluation

logger = logging.getLogger("jbqa")

Receivers = str | Receiver | Sequence[str | Receiver]
Trial = tuple[int, Problem, Allocation, np.random.Generator]  # The number chooses the device.


class Bench:
    """Trial i goes to device i modulo their number. A simulation is copied for each worker.

    Args:
        options: the keywords of each `Link`.
    """

    def __init__(
        self,
        receivers: Receivers,
        config: SystemConfig,
        options: Mapping[str, Any] | None = None,
        workers: int = 1,
    ) -> None:
        options = dict(options or {})
        self.record = receiver_record(receivers, options)
        devices: list[Any] = _listed(receivers)
        if "record" in options and len(devices) > 1:
            raise ValueError("A recording holds the bursts of one receiver, so give only one.")
        if is_simulated(receivers) and "record" not in options:
            devices *= workers
        with ExitStack() as opened:
            self.links = []
            for device in devices:
                self.links.append(link := Link(device, config, **options))
                if isinstance(device, str):
                    opened.callback(link.close)
            opened.pop_all()

    def check_fits(self, config: SystemConfig) -> None:
        self.links[0].check_fits(config)

    def announce(self, bursts: int) -> None:
        """Tell the user how much work is ahead."""
        if bursts:
            logger.warning(f"This takes {bursts:,} bursts through {name_of(self.record)}.")

    def measure(self, trials: Sequence[Trial]) -> list[Evaluation]:
        """The measured scores of each, in order."""
        found: dict[int, Evaluation] = {}

        def work(device: int) -> None:
            for place, (number, *trial) in enumerate(trials):
                if number % len(self.links) == device:
                    breathe()
                    found[place] = self.links[device].measure(*trial)  # type: ignore[arg-type]

        thread_map(work, range(len(self.links)), len(self.links))
        return [found[place] for place in range(len(trials))]

    def close(self) -> None:
        with ExitStack() as closing:  # All are tried, since each may be transmitting.
            for link in self.links:
                closing.callback(link.close)


def open_bench(
    receivers: Receivers, config: SystemConfig, options: Mapping[str, Any] | None, workers: int = 1
) -> Bench | None:
    """None stands for the model."""
    if is_hardware(receivers):
        return Bench(receivers, config, options, workers)
    if options:
        raise ValueError(
            f"receiver_options need hardware, such as {option('receiver', 'bit-true')}."
        )
    return None


def check_quantizer(config: SystemConfig, name: str) -> None:
    """Refuse a dataset whose labels were made for converters that no receiver has."""
    if config.used_with(receiver=True) != config:
        raise ValueError(
            f"{name} was made for the paper's quantizer, but a receiver's converters are uniform. "
            f"Generate it with {option('quantizer', 'uniform')}."
        )


def is_hardware(receivers: object) -> bool:
    return not (isinstance(receivers, str) and receivers == "model")


def is_simulated(receivers: object) -> bool:
    """Whether it names a receiver that has no state, and that exists in this process alone."""
    return isinstance(receivers, str) and receivers in BACKENDS


def receiver_record(receivers: Receivers, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The `receiver`, and those `receiver_options` that its results depend on, for JSON."""
    options = dict(checked_keywords(options or {}, OPTIONS))
    names = [d if isinstance(d, str) else f"a {type(d).__name__}" for d in _listed(receivers)]
    kept = {
        n: np.asarray(v).item() for n, v in options.items() if n in ("delay", "n_pilots", "n_data")
    }
    faults = impairments_of(options.get("impairments")) or getattr(receivers, "impairments", None)
    if isinstance(faults, Impairments) and faults != Impairments():
        changed = {n: v for n, v in vars(faults).items() if v != getattr(Impairments, n)}
        kept["impairments"] = {
            n: list(v) if isinstance(v, tuple) else v for n, v in changed.items()
        }
    return {"receiver": names[0] if len(names) == 1 else names, "receiver_options": kept}


def name_of(record: Mapping[str, Any]) -> str:
    """The receivers in a `receiver_record`, in words."""
    return ", ".join(map(str, _listed(record["receiver"])))


def _listed(receivers: Receivers) -> list[Any]:
    devices = list(receivers) if isinstance(receivers, list | tuple) else [receivers]
    objects = [id(device) for device in devices if not isinstance(device, str)]
    if not devices or len(set(objects)) < len(objects):
        raise ValueError("A list of receivers needs at least one, and may hold no object twice.")
    return devices
