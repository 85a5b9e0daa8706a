"""Telling a sound capture from one that a loose cable, clipping or lost samples have spoiled."""

from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.hardware.receiver import DeviceError

_LEAST_RMS = 5e-4  # of full scale: one step of a 12-bit converter
_MOST_ERROR = 0.5  # noise over signal: an SNR of 3 dB
_CLIPS = "The radio's signal clips. Lower the gains, or use more attenuation."


def checked_capture(result: Any, period: int) -> ComplexArray:
    capture = np.asarray(result)
    if capture.ndim != 1 or capture.dtype.kind != "c":
        raise DeviceError(
            f"The radio returned {capture.dtype} of shape {capture.shape}, and not a row of "
            "complex samples. Check its driver."
        )
    if len(capture) < 2 * period:
        raise DeviceError(
            f"The radio lost samples: it returned {len(capture)}, and not {2 * period} or more. "
            "Lower the sample rate, or check its driver."
        )
    if not np.isfinite(capture := np.ascontiguousarray(capture, np.complex64)).all():
        raise DeviceError("The radio returned samples that are NaN or infinite. Check its driver.")
    parts = np.abs(capture.view(np.float32))
    peak = parts.max()
    # Clipping piles samples up at the peak, where a signal like this one has hardly any.
    if capture.std() > 30 * _LEAST_RMS and np.mean(parts > 0.97 * peak) > 1e-3 + 20 / len(parts):
        raise DeviceError(_CLIPS)
    return capture


def checked_gain(capture: ComplexArray, frame: ComplexArray, usual: float) -> float:
    """The path's gain in amplitude, for a capture with a preamble. `usual` is 0 at first."""
    level, kurtosis = _moments(capture)
    sent_level, sent_kurtosis = _moments(frame)
    if level < _LEAST_RMS:
        raise DeviceError(
            f"The radio's signal is too weak, at {-20 * np.log10(level):.0f} dB below full scale. "
            "Raise the gains, or use less attenuation."
        )
    if (gain := level / sent_level) < usual / 10:  # A radio leaks, so it may still hear itself.
        raise DeviceError(
            f"The radio's signal has become {20 * np.log10(usual / gain):.0f} dB weaker. Check the "
            "cable. If you have changed the attenuation, make a new receiver."
        )
    # A filter behind the converter smears a clipped signal's peaks, but does not bring them back.
    if kurtosis < min(sent_kurtosis, 2) - max(0.15, 12 / len(frame) ** 0.5):
        raise DeviceError(_CLIPS)
    return gain


def checked_snr_db(errors: FloatArray) -> float:
    """From the noise over signal power of each symbol's pilots."""
    best, typical, worst = np.quantile(errors, [0, 0.5, 1]).tolist()
    breaks_off, snr_db = worst > 5 * best + 0.02, -10 * float(np.log10(typical + 1e-30))
    if breaks_off and best < _MOST_ERROR / 4:
        raise DeviceError(
            "The radio lost samples: its pilots break off in the middle of a capture. Lower the "
            "sample rate, or use a faster connection. TX and RX must also share one sample clock."
        )
    if breaks_off or not typical < _MOST_ERROR:
        raise DeviceError(
            f"The radio's signal is too weak, at an SNR of {snr_db:.0f} dB, or it lost samples. "
            "Raise the gains, or lower the attenuation or the sample rate."
        )
    return snr_db


def _moments(samples: ComplexArray) -> tuple[float, float]:
    """The RMS without DC, and the kurtosis, which is 2 for a complex Gaussian signal."""
    powers = np.abs(samples - samples.mean()) ** 2
    mean = float(powers.mean())
    return mean**0.5, float(np.mean((powers / mean) ** 2))
