"""The receiver in fixed point: switch, gain, clipping and a uniform quantizer."""

from dataclasses import dataclass

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.hardware.receiver import GAIN_FRACTION_BITS, MAX_BITS, ChainSettings, checked_input

INPUT_FRACTION_BITS = 23  # An input is a signed 24-bit word.

_BLOCK_ROWS = 512  # Larger temporaries would each be mapped afresh, which costs more than the work.


@dataclass(frozen=True)
class Impairments:
    """Faults of a real converter, for the simulated receivers.

    Args:
        gain_error: The error of the input's gain, as a fraction. 0.1 is 10% too much.
        dc_offset: An offset on I and on Q of every port, as a fraction of full scale.
        stuck_bit: A bit of every chain's offset-binary code that never changes. Bit 0 is the
            lowest.
        stuck_value: The value of that bit.

    Example:
        >>> receiver = jbqa.hardware.BitTrueReceiver(jbqa.hardware.Impairments(stuck_bit=2))
        >>> receiver.configure(jbqa.hardware.ChainSettings(2, (1,), (3,), (4.0,)))
        >>> receiver.process(np.array([[0, 0.3 - 0.6j]]))
        array([[1.5+1.5j]], dtype=complex64)
    """

    gain_error: float = 0.0
    dc_offset: float = 0.0
    stuck_bit: int | None = None
    stuck_value: int = 1

    def __post_init__(self) -> None:
        real_number("gain_error", self.gain_error, -1, 1e3)
        real_number("dc_offset", self.dc_offset, -1, 1)
        whole_number("stuck_value", self.stuck_value, 0, 1)
        if self.stuck_bit is not None:
            whole_number("stuck_bit", self.stuck_bit, 0, MAX_BITS - 1)

    def on_input(self, parts: FloatArray) -> FloatArray:
        if not (self.gain_error or self.dc_offset):
            return parts
        return parts * (1 + self.gain_error) + self.dc_offset

    def on_codes(self, codes: IntArray, half_range: IntArray) -> IntArray:
        if self.stuck_bit is None:
            return codes
        mask = (1 << int(self.stuck_bit)) & (2 * half_range - 1)
        unsigned = (codes + half_range) & ~mask | mask * int(self.stuck_value)
        return np.asarray(unsigned - half_range)


class BitTrueReceiver:
    """A `Receiver` in integer arithmetic. It defines the codes that the Verilog must give.

    Args:
        impairments: Faults of its converters. By default, it has none.

    Example:
        >>> receiver = jbqa.hardware.BitTrueReceiver()
        >>> receiver.configure(jbqa.hardware.ChainSettings(2, (1,), (3,), (4.0,)))
        >>> receiver.process(np.array([[0, 0.3 - 0.6j]]))
        array([[1.5-2.5j]], dtype=complex64)
    """

    def __init__(self, impairments: Impairments | None = None) -> None:
        self.impairments = impairments or Impairments()
        self._settings: ChainSettings | None = None

    def configure(self, settings: ChainSettings) -> float | None:
        self._settings = settings
        return None

    def process(self, samples: ComplexArray) -> ComplexArray:
        samples, settings = checked_input(samples, self._settings)
        parts = samples.view(np.float32).reshape(len(samples), settings.n_ports, 2)
        levels = np.empty((len(samples), len(settings.ports), 2), np.float32)
        scale = 2**INPUT_FRACTION_BITS
        for first in range(0, len(samples), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            words = np.rint(
                np.clip(self.impairments.on_input(parts[rows]), -1, 1 - 1 / scale) * scale
            )
            codes = self._datapath(words.astype(np.int32), settings)
            levels[rows] = self.impairments.on_codes(codes, _half_range(settings)) + 0.5
        return levels.view(np.complex64)[..., 0]

    def close(self) -> None:
        """It holds nothing."""

    def _datapath(self, words: IntArray, settings: ChainSettings) -> IntArray:
        """Signed codes [n, chains, 2] for input words [n, ports, 2]."""
        amplified = words.take(settings.ports, axis=1) * np.array(settings.gain_words)[:, None]
        steps = amplified >> INPUT_FRACTION_BITS + GAIN_FRACTION_BITS
        half_range = _half_range(settings)
        return np.asarray(np.clip(steps, -half_range, half_range - 1))


def _half_range(settings: ChainSettings) -> IntArray:
    return np.asarray(1 << np.array(settings.bits)[:, None] - 1)
