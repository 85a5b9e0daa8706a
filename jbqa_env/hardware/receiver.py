"""What a receiver must do, whether it is simulated or on a bench."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.system.config import MAX_CHAINS, MAX_CODEWORDS

MAX_BITS = 8
GAIN_FRACTION_BITS = 8  # A gain is a 32-bit unsigned number with so many bits after the point.
MAX_GAIN = (2**32 - 1) / 2**GAIN_FRACTION_BITS


class DeviceError(OSError):
    """A receiver did not answer, or not as the protocol says. No reward was measured.

    Example:
        >>> env = gym.make("JBQA-v0", receiver="simulated-radio?gain_db=-200")  # a loose cable
        >>> _ = env.reset(seed=0), env.step(env.action_space.sample())
        Traceback (most recent call last):
        jbqa_env.hardware.receiver.DeviceError: The radio hears no preamble. Check the cable ...
    """


class NoAnswerError(DeviceError):
    """A receiver did not answer in time."""


@dataclass(frozen=True)
class ChainSettings:
    """What a hardware receiver is set to for one decision.

    Args:
        n_ports: The number S of beam ports, which are the inputs of the switch.
        ports: For each of the M chains, the port that it selects.
        bits: For each chain, its resolution.
        gains: For each chain, the quantizer steps per unit of input. It is rounded to 1/256.
        chains: Their numbers in the receiver, in ascending order. Sleeping chains are left out, so
            there may be gaps. By default, they count from 0.

    Example:
        >>> jbqa.hardware.ChainSettings(4, ports=(0, 2), bits=(3, 1), gains=(4.0, 1.3)).gains
        (4.0, 1.30078125)
    """

    n_ports: int
    ports: tuple[int, ...]
    bits: tuple[int, ...]
    gains: tuple[float, ...]
    chains: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        n_ports = whole_number("n_ports", self.n_ports, 1, MAX_CODEWORDS)
        whole_number("The number of chains", len(self.ports), 1, MAX_CHAINS)
        numbers = self.chains if len(self.chains) else range(len(self.ports))
        chains = tuple(whole_number("A chain", m, 0, MAX_CHAINS - 1) for m in numbers)
        if not len(self.ports) == len(self.bits) == len(self.gains) == len(chains):
            raise ValueError("ports, bits and gains need one entry for each chain.")
        if chains != tuple(sorted(set(chains))):
            raise ValueError(f"chains must be in ascending order, and not {chains}.")
        unit = 2**GAIN_FRACTION_BITS
        checked = {
            "n_ports": n_ports,
            "chains": chains,
            "ports": tuple(whole_number("A port", p, 0, n_ports - 1) for p in self.ports),
            "bits": tuple(whole_number("A resolution", b, 1, MAX_BITS) for b in self.bits),
            "gains": tuple(
                round(real_number("A gain", g, 0, MAX_GAIN) * unit) / unit for g in self.gains
            ),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def gain_words(self) -> list[int]:
        """The gains as the integers that a register holds."""
        return [round(gain * 2**GAIN_FRACTION_BITS) for gain in self.gains]


@runtime_checkable
class Receiver(Protocol):
    """The three methods that make an object a hardware receiver for the environments.

    Example:
        >>> class Board(jbqa.hardware.BitTrueReceiver):  # Yours would talk to its hardware.
        ...     def configure(self, settings):
        ...         print(settings.bits)
        ...         return super().configure(settings)
        >>> env = gym.make("JBQA-v0", receiver=Board(), disable_env_checker=True)
        >>> _ = env.reset(seed=0), env.step([*range(8), *[2] * 8])
        (3, 3, 3, 3, 3, 3, 3, 3)
    """

    def configure(self, settings: ChainSettings) -> float | None:
        """Apply the settings. Returns the watts that the receiver then draws, if it knows them."""

    def process(self, samples: ComplexArray) -> ComplexArray:
        """Beam-port IQ [n, ports] in, with full scale at ±1; quantized IQ [n, chains] out.

        The output is in quantizer steps: with b bits, I and Q are each one of the 2^b levels
        ±0.5, ±1.5, ... ±(2^(b-1) - 0.5).
        """

    def close(self) -> None:
        """Release what the receiver holds."""


def checked_input(
    samples: ComplexArray, settings: ChainSettings | None
) -> tuple[ComplexArray, ChainSettings]:
    """The argument of `process` as contiguous complex64, and the settings that apply to it."""
    if settings is None:
        raise ValueError("The receiver has no settings yet. Call configure() first.")
    samples = np.ascontiguousarray(samples, np.complex64)
    if samples.ndim != 2 or samples.shape[1] != settings.n_ports:
        raise ValueError(f"samples must be [n, {settings.n_ports}], not {list(samples.shape)}.")
    if not np.isfinite(samples.view(np.float32)).all():
        raise ValueError("samples must be finite, but some are NaN or infinite.")
    return samples, settings
