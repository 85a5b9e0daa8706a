"""From antennas to codewords: the DFT codebook, the noise level, and the gains that result."""

import functools
from typing import NamedTuple

import numpy as np

from jbqa_env.arrays import ComplexArray, FloatArray, IntArray, plain
from jbqa_env.config import SystemConfig
from jbqa_env.kernels.codebook import select_beams


class Beamspace(NamedTuple):
    """What the receiver sees of a channel."""

    codebook: IntArray  # [S] DFT column of each codeword, strongest first
    noise_power: float  # σ² in watts
    gains: ComplexArray  # [S, K] WᴴH·√(P_max / σ²)


def dft_beams(columns: IntArray, n_antennas: int) -> ComplexArray:
    """DFT columns [N, len(columns)]. Column s is exp(2πj·n·s/N) / √N."""
    turns = np.outer(np.arange(n_antennas), columns) % n_antennas / n_antennas
    return np.asarray(np.exp(2j * np.pi * turns) / np.sqrt(n_antennas))


def to_beamspace(channel: ComplexArray, config: SystemConfig) -> Beamspace:
    """Choose the codewords for a channel H [N, K], and scale their gains to unit noise."""
    roots, candidates = dft_tables(config.n_antennas, config.n_codewords, config.codebook)
    link_scale = config.max_power / config.noise_floor
    by_user, snr_db = plain(channel.T[None], complex), np.array([config.snr_db], dtype=float)
    gains, scales = np.empty((1, config.n_codewords, config.n_users), complex), np.empty(1)
    codebooks = select_beams(by_user, roots, candidates, snr_db, link_scale, gains, scales)
    check_scales(scales, config)
    return Beamspace(codebooks[0], float(config.max_power / scales[0]), gains[0])


def check_scales(scales: FloatArray, config: SystemConfig) -> None:
    """Refuse the channels that `select_beams` has marked."""
    if np.isfinite(scales).all():
        return
    if np.isnan(scales).any():
        raise ValueError(
            "The channel's mean power is outside 1e-200 to 1e200, too extreme for double "
            "precision. Give linear amplitude gains, or rescale them."
        )
    raise ValueError(
        f"The channel is more than 200 dB above noise_dbm={config.noise_dbm:g}, so it cannot "
        "be in physical units. Set snr_db, which scales the noise to the channel."
    )


def beamspace_equations(channel: ComplexArray, config: SystemConfig) -> Beamspace:
    """`to_beamspace` in NumPy."""
    noise_power = config.noise_floor
    if config.snr_db is not None:
        noise_power = config.max_power * np.mean(np.abs(channel) ** 2) / 10 ** (config.snr_db / 10)
    _, candidates = dft_tables(config.n_antennas, config.n_codewords, config.codebook)
    beams = dft_beams(candidates, config.n_antennas).conj().T @ channel
    order = np.argsort(-(np.abs(beams) ** 2).sum(axis=1), kind="stable")[: config.n_codewords]
    gains = beams[order] * np.sqrt(config.max_power / noise_power)
    return Beamspace(candidates[order], float(noise_power), gains)


@functools.lru_cache(maxsize=64)
def dft_tables(n_antennas: int, n_codewords: int, rule: str) -> tuple[ComplexArray, IntArray]:
    """The N-th roots of unity, and the DFT columns that may become codewords."""
    count = n_codewords if rule == "even" else n_antennas
    roots = np.exp(-2j * np.pi * np.arange(n_antennas) / n_antennas)
    return roots, np.arange(count) * n_antennas // count
