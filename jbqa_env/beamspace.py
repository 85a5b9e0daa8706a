"""From antennas to codewords: the DFT codebook, the noise level, and the gains that result."""

from typing import NamedTuple

import numpy as np

from jbqa_env.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.config import SystemConfig

# Beyond 200 dB, the floor of the power control could no longer switch a user off.
MAX_GAIN = 1e10


class Beamspace(NamedTuple):
    """What the receiver sees of n channels."""

    codebook: IntArray  # [n, S] DFT column of each codeword, strongest first
    noise_power: FloatArray  # [n] σ² in watts
    gains: ComplexArray  # [n, S, K] WᴴH·√(P_max / σ²)


def dft_beams(columns: IntArray, n_antennas: int) -> ComplexArray:
    """DFT columns [N, len(columns)]. Column s is exp(2πj·n·s/N) / √N."""
    turns = np.outer(np.arange(n_antennas), columns) % n_antennas / n_antennas
    return np.asarray(np.exp(2j * np.pi * turns) / np.sqrt(n_antennas))


def to_beamspace(
    channels: ComplexArray, config: SystemConfig, snr_db: FloatArray | float | None
) -> Beamspace:
    """Choose the codewords for channels [n, N, K], and scale their gains to unit noise."""
    count, n_antennas, n_users = channels.shape
    # One memory layout for all callers, so that sums round alike.
    beams = np.fft.fft(np.ascontiguousarray(channels.swapaxes(1, 2), complex), norm="ortho")
    parts = beams.view(float)
    squares = np.einsum("nkb,nkb->nb", parts, parts)
    energy = squares[:, ::2] + squares[:, 1::2]

    if config.codebook == "even":
        spaced = np.arange(config.n_codewords) * n_antennas // config.n_codewords
        codebook = spaced[np.argsort(-energy[:, spaced], kind="stable")]
    else:
        codebook = np.argsort(-energy, kind="stable")[:, : config.n_codewords]

    total = energy.sum(axis=1)
    if snr_db is None:
        noise_power = np.full(count, config.noise_floor)
    else:
        noise_power = total * config.max_power / (n_antennas * n_users * 10 ** (snr_db / 10))
    _check_levels(total, noise_power, config)
    scale = np.sqrt(config.max_power / noise_power)
    gains = beams[np.arange(count)[:, None], :, codebook] * scale[:, None, None]
    return Beamspace(codebook, noise_power, gains)


def _check_levels(energy: FloatArray, noise_power: FloatArray, config: SystemConfig) -> None:
    if not 1e-200 < energy.min() <= energy.max() < 1e200:
        raise ValueError(
            "The channel's energy is outside 1e-200 to 1e200, too extreme for double precision. "
            "Give linear amplitude gains, or rescale them."
        )
    if (energy / noise_power).max() * config.max_power > MAX_GAIN**2:
        raise ValueError(
            f"The channel is more than 200 dB above noise_dbm={config.noise_dbm:g}, so it cannot "
            "be in physical units. Set snr_db, which scales the noise to the channel."
        )
