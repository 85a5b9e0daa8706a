"""The faults of a real converter, for the simulated receivers."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jbqa_env.base.arrays import Array, FloatArray, IntArray
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.hardware.receiver import MAX_BITS, ChainSettings
from jbqa_env.runtime.seeding import single_normals

_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "gain_error": lambda name, value: real_number(name, value, -1, 1e3),
    "dc_offset": lambda name, value: real_number(name, value, -1, 1),
    "stuck_bit": lambda name, v: v if v is None else whole_number(name, v, 0, MAX_BITS - 1),
    "stuck_value": lambda name, value: whole_number(name, value, 0, 1),
    "noise": lambda name, value: real_number(name, value, 0, 1e3),
}


@dataclass(frozen=True)
class Impairments:
    """Faults of a real converter. Each takes one value for all chains, or a list with one for each.

    Full scale is eight standard deviations of the I or Q of the strongest beam port.

    Args:
        gain_error: The error of the input's gain, as a fraction. 0.1 is 10% too much.
        dc_offset: An offset on I and on Q, as a fraction of full scale.
        stuck_bit: A bit of the offset-binary code that never changes, or None. Bit 0 is the lowest.
        stuck_value: The value of that bit.
        noise: The standard deviation of Gaussian noise on I and on Q in front of the converter, as
            a fraction of full scale. The samples seed it, so the same burst meets the same noise.

    Example:
        >>> faults = jbqa.hardware.Impairments(stuck_bit=[None, 2])
        >>> receiver = jbqa.hardware.BitTrueReceiver(faults)
        >>> receiver.configure(jbqa.hardware.ChainSettings(1, (0, 0), (3, 3), (4.0, 4.0)))
        >>> receiver.process(np.array([[0.3 - 0.6j]]))
        array([[1.5-2.5j, 1.5+1.5j]], dtype=complex64)
    """

    gain_error: float | Sequence[float] = 0.0
    dc_offset: float | Sequence[float] = 0.0
    stuck_bit: int | Sequence[int | None] | None = None
    stuck_value: int | Sequence[int] = 1
    noise: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            if np.ndim(value := getattr(self, name)):
                object.__setattr__(self, name, tuple(check(name, each) for each in value))
            else:
                object.__setattr__(self, name, check(name, value))

    @property
    def changes_input(self) -> bool:
        """Whether any of them lies in front of the converters."""
        return any(map(np.any, (self.gain_error, self.dc_offset, self.noise)))

    def check_fits(self, n_chains: int) -> None:
        """Refuse a list that has another length than this."""
        for name, value in vars(self).items():
            if isinstance(value, tuple) and len(value) != n_chains:
                raise ValueError(
                    f"{name} has {len(value)} values, but there are {n_chains} chains. Give one "
                    "value, or one for each chain."
                )

    def on_input(self, parts: FloatArray, settings: ChainSettings) -> FloatArray:
        """What the converters get, for the I and Q [n, chains, 2] behind the switch."""
        gain, offset, noise = (
            self._of(name, settings) for name in ("gain_error", "dc_offset", "noise")
        )
        flat = parts.reshape(len(parts), len(gain))
        changed = flat * (1 + gain).astype(np.float32) + offset.astype(np.float32)
        if noise.any():
            stream = np.random.default_rng(zlib.crc32(flat.tobytes()))
            changed += noise.astype(np.float32) * single_normals(stream, flat.size).reshape(
                flat.shape
            )
        return changed.reshape(parts.shape)

    def on_codes(self, codes: IntArray, settings: ChainSettings) -> IntArray:
        """The signed codes [n, chains, 2] that leave the converters."""
        if self.stuck_bit is None:
            return codes
        half = 1 << np.repeat(settings.bits, 2) - 1
        stuck = [0 if bit is None else 1 << bit for bit in self._of("stuck_bit", settings)]
        mask = stuck & (2 * half - 1)
        terms = half, ~mask, mask * self._of("stuck_value", settings)
        half, kept, forced = (each.astype(np.int16) for each in terms)
        unsigned = (codes.reshape(len(codes), len(half)) + half) & kept | forced
        return np.asarray(unsigned - half).reshape(codes.shape)

    def _of(self, name: str, settings: ChainSettings) -> Array:
        """Its value for the I and for the Q of each chain that is in use."""
        if not isinstance(value := getattr(self, name), tuple):
            return np.full(2 * len(settings.chains), value)
        if settings.chains[-1] >= len(value):
            self.check_fits(settings.chains[-1] + 1)
        return np.repeat([value[m] for m in settings.chains], 2)
