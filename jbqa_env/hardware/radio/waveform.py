"""How samples cross a radio: as OFDM symbols, which leave out the band's edges and its middle.

A frame is two known symbols and then the payload's, each of which has known pilots. Timing,
frequency offset, response and phase are all found from what is known, and never from the payload.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft

from jbqa_env.base.arrays import ComplexArray, FloatArray

LEVEL = 0.15  # the RMS of I and of Q as they are sent, in full scales
PREAMBLE = 2  # symbols

_PEAK = 0.95
_LAG = 2  # samples, over which the signal has lost its correlation and an offset does not matter
_LEAST_PEAK = 6.0  # of a correlation over its RMS. Noise reaches that once in 1e10 frames.


class Demodulated(NamedTuple):
    payload: ComplexArray
    errors: FloatArray  # of each captured symbol's pilots, as noise over signal power


class Waveform:
    """Symbols of `size` bins, of which half are used. Each `variant` has other known values."""

    def __init__(self, size: int, variant: int) -> None:
        self.variant = variant
        self.size, self.ramp, self.guard = size, size // 32, 80 + size // 32
        self.length = size + self.ramp + self.guard
        side = np.arange(size // 4) + size // 128  # Radios have leaks and notches near 0 Hz.
        self.bins = np.concatenate([-side[::-1], side])
        self.is_pilot = np.arange(len(self.bins)) % (len(self.bins) // 64) == 0
        self.capacity = int((~self.is_pilot).sum())
        self._ramp = np.sin(np.pi / 2 * (np.arange(self.ramp) + 0.5) / self.ramp) ** 2
        self._responses = _responses(tuple(self.bins.tolist()), size)
        known = self._synthesize(self._known(PREAMBLE))
        self._template = known[self.ramp :]

    def modulate(self, payload: ComplexArray) -> ComplexArray:
        """A frame that can be looped, for a payload of unit power."""
        count = -(-len(payload) // self.capacity)
        symbols = self._known(PREAMBLE + count).copy()
        padded = np.ones(count * self.capacity, np.complex64)
        padded[: len(payload)] = payload
        symbols[PREAMBLE:, ~self.is_pilot] *= padded.reshape(count, -1)  # That scrambles it.
        frame = self._synthesize(symbols)
        return np.asarray(frame * np.float32(min(1, _PEAK / np.abs(frame.view(np.float32)).max())))

    def demodulate(self, capture: ComplexArray, n_values: int) -> Demodulated | None:
        """The payload in a capture of at least two loops, or None if it has no preamble."""
        count = PREAMBLE - (-n_values // self.capacity)
        capture = capture[-2 * count * self.length :]
        capture = capture - capture.mean()
        if (start := self._find_preamble(capture, count * self.length)) is None:
            return None
        offset = self._frequency_offset(capture[start : start + len(self._template)])

        # Every symbol in the capture is looked at, so that no lost sample goes unnoticed.
        earlier, first = divmod(start + self.guard // 2, self.length)
        windows = np.lib.stride_tricks.sliding_window_view(capture[first:], self.size)[
            :: self.length
        ]
        turn = np.exp(-2j * np.pi * offset * np.arange(self.size)).astype(np.complex64)
        known = self._known(count)[(np.arange(len(windows)) - earlier) % count]
        heard = fft.fft(windows * turn)[:, self.bins] * known.conj()
        heard *= np.exp(2j * np.pi * self.bins * (self.guard // 2) / self.size).astype(np.complex64)

        preamble = heard[earlier : earlier + PREAMBLE]
        aligned = (preamble * _unit(preamble @ preamble[0].conj()).conj()[:, None]).mean(axis=0)
        response = (self._responses @ (self._responses.conj().T @ aligned)).astype(np.complex64)
        phases = _unit(heard[:, self.is_pilot] @ response[self.is_pilot].conj())
        heard *= phases.conj()[:, None]
        heard /= response + np.float32(1e-30)
        errors = (np.abs(heard[:, self.is_pilot] - 1) ** 2).mean(axis=1)
        payload = heard[earlier + PREAMBLE : earlier + count, ~self.is_pilot]
        return Demodulated(payload.ravel()[:n_values], errors)

    def _known(self, count: int) -> ComplexArray:
        return _qpsk(count, len(self.bins), self.variant)

    def _synthesize(self, symbols: ComplexArray) -> ComplexArray:
        """With cyclic prefixes, and each symbol fading into the next, to keep the band narrow."""
        grid = np.zeros((len(symbols), self.size), np.complex64)
        grid[:, self.bins] = symbols * np.float32(2 * LEVEL)
        bodies = fft.ifft(grid, norm="ortho")
        frame = np.hstack([bodies[:, self.size - self.length :], bodies])
        tails = np.roll(bodies[:, : self.ramp], 1, axis=0)
        frame[:, : self.ramp] = frame[:, : self.ramp] * self._ramp + tails * self._ramp[::-1]
        return frame.ravel()

    def _find_preamble(self, capture: ComplexArray, period: int) -> int | None:
        """Where the template begins. Products of near samples match it at any frequency offset."""
        ours, theirs = (
            each[_LAG:] * each[:-_LAG].conj()
            for each in (self._template, capture[: period + self.ramp + len(self._template)])
        )
        size = fft.next_fast_len(len(theirs))
        spectrum = fft.fft(theirs - theirs.mean(), size) * fft.fft(ours - ours.mean(), size).conj()
        match = np.abs(fft.ifft(spectrum)[:period])
        start = int(match.argmax())
        return start if match[start] > _LEAST_PEAK * np.sqrt(np.mean(match**2)) else None

    def _frequency_offset(self, preamble: ComplexArray) -> float:
        """In cycles per sample: the tone that is left when the template is taken out."""
        tone = preamble * self._template.conj()
        offset = fft.fftfreq(size := 8 * self.size)[np.abs(fft.fft(tone, size)).argmax()]
        # A fractional delay would bias that. Bin by bin, from one symbol to the next, it cancels.
        for _ in range(2):
            still = preamble * np.exp(-2j * np.pi * offset * np.arange(len(preamble)))
            bodies = np.array(
                [still[self.guard // 2 + at :][: self.size] for at in (0, self.length)]
            )
            first, second = fft.fft(bodies)[:, self.bins] * self._known(PREAMBLE).conj()
            offset += np.angle(np.vdot(first, second)) / (2 * np.pi * self.length)
        return float(offset)


@functools.cache
def _responses(bins: tuple[int, ...], size: int) -> ComplexArray:
    """An orthonormal basis of the frequency responses that are short enough for the guard."""
    reach = max(size // 32, 24)  # samples on either side of the peak
    delays = np.exp(-2j * np.pi * np.outer(bins, np.arange(-reach, reach + 1)) / size)
    vectors, values, _ = np.linalg.svd(delays, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-6 * values[0]])


@functools.lru_cache(maxsize=32)
def _qpsk(count: int, n_bins: int, variant: int) -> ComplexArray:
    """[count, bins]. More symbols begin with the same ones."""
    quarters = (4 * np.random.default_rng([n_bins, variant]).random((count, n_bins))).astype(int)
    return np.asarray(np.array([1, 1j, -1, -1j], np.complex64)[quarters])


def _unit(values: ComplexArray) -> ComplexArray:
    return np.asarray(values / (np.abs(values) + 1e-30))
