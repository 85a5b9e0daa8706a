"""A radio with a cable from its transmitter to its receiver, in NumPy."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.checks import CheckedFields, number_field


@dataclass(frozen=True, kw_only=True)
class _Path(CheckedFields):
    delay: float = number_field(37.3, -1e9, 1e9, "In samples.")
    frequency_offset: float = number_field(2e-4, -0.5, 0.5, "In cycles per sample.")
    gain_db: float = number_field(-3.0, -400, 100, "From full scale to full scale.")
    phase: float = number_field(1.0, -1e3, 1e3, "In radians.")
    dc_offset: float = number_field(0.01, -1, 1, "On I and on Q, in full scales.")
    cutoff: float = number_field(0.4, 0.05, 100, "Of both filters, in cycles per sample.")
    noise: float = number_field(3e-4, 0, 10, "The RMS of I and of Q, in full scales.")
    adc_bits: int = number_field(12, 2, 24, "Of the converter, which clips at full scale.")
    max_samples: int = number_field(2**20, 2048, 2**30, "In a loop.")
    seed: int = number_field(0, 0, 2**53, "Of the noise.")


class SimulatedRadio:
    """A `Radio` with the usual faults, for trying things without hardware.

    Args:
        settings: Any of `delay` in samples, `frequency_offset` and the filters' `cutoff` in cycles
            per sample, `gain_db`, `phase` in radians, `dc_offset` and the RMS `noise` of I and of Q
            as fractions of full scale, `adc_bits`, `max_samples` and `seed`.

    Example:
        >>> len(jbqa.hardware.SimulatedRadio(noise=0.01).exchange(np.zeros(2048, complex))) >= 4096
        True
    """

    def __init__(self, **settings: float) -> None:
        self.path = _Path(**settings)  # type: ignore[arg-type]
        self.max_samples, self.is_transmitting = self.path.max_samples, False
        self._stream = np.random.default_rng(self.path.seed)

    def exchange(self, samples: ComplexArray) -> ComplexArray:
        path, count, self.is_transmitting = self.path, len(samples), True
        frequencies = fft.fftfreq(count)
        s = 1j * frequencies / path.cutoff
        filters = 1 / ((s + 1) * (s * s + s + 1)) ** 2  # Butterworth's of third order, twice
        delay = path.delay + self._stream.integers(count)  # A capture begins anywhere in the loop.
        turns = np.exp(1j * (path.phase - 2 * np.pi * frequencies * delay))
        loop = fft.ifft(fft.fft(samples) * filters * turns) * 10 ** (path.gain_db / 20)
        heard = np.tile(loop, 2) * np.exp(2j * np.pi * path.frequency_offset * np.arange(2 * count))
        parts = (
            heard.view(float)
            + path.dc_offset
            + path.noise * self._stream.standard_normal(4 * count)
        )
        scale = 2 ** (path.adc_bits - 1)
        return np.asarray((np.rint(parts * scale).clip(-scale, scale - 1) / scale).view(complex))

    def close(self) -> None:
        self.is_transmitting = False
