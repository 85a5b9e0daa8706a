"""From antennas to codewords: the DFT codebook, the noise level, and the gains that result."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray, plain
from jbqa_env.kernels.codebook import select_beams
from jbqa_env.system.config import SystemConfig


class Beamspace(NamedTuple):
    """What the receiver sees of a channel."""

    codebook: IntArray  # [S] DFT column of each codeword, strongest first
    noise_power: float  # σ² in watts
    gains: ComplexArray  # [S, K·T] WᴴH, each user's columns times √(P_max / σ²)


def dft_beams(columns: IntArray, n_antennas: int) -> ComplexArray:
    """DFT columns [N, len(columns)]. Column s is exp(2πj·n·s/N) / √N."""
    turns = np.outer(np.arange(n_antennas), columns) % n_antennas / n_antennas
    return np.asarray(np.exp(2j * np.pi * turns) / np.sqrt(n_antennas))


def to_beamspace(channel: ComplexArray, config: SystemConfig) -> Beamspace:
    """Choose the codewords for a channel H [N, K·T], and scale their gains to unit noise."""
    return to_beamspaces(channel[None], config, np.array([config.snr_db], dtype=float))[0]


def to_beamspaces(
    channels: ComplexArray, config: SystemConfig, snr_db: FloatArray
) -> list[Beamspace]:
    """The same for channels [n, N, K·T], each at its SNR. NaN stands for the link budget."""
    roots, candidates = dft_tables(config.n_antennas, config.n_codewords, config.codebook)
    by_user, scales = plain(channels.mT, complex), np.empty(len(channels))
    gains = np.empty((len(channels), config.n_codewords, config.n_streams), complex)
    link = link_scale(config), power_shares(config)
    codebooks = select_beams(by_user, roots, candidates, plain(snr_db, float), *link, gains, scales)
    check_scales(scales, config)
    return list(map(Beamspace, codebooks, (config.peak_power / scales).tolist(), gains))


def link_scale(config: SystemConfig) -> float:
    """The greatest P_max over σ², under the link budget."""
    return config.peak_power / config.noise_floor


def power_shares(config: SystemConfig) -> FloatArray:
    """[K·T]: each column's P_max over the greatest."""
    return config.power_limits / config.peak_power


def check_scales(scales: FloatArray, config: SystemConfig) -> None:
    """Refuse the channels that `select_beams` has marked."""
    if all(map(math.isfinite, scales.ravel().tolist())):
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
        noise_power = np.mean(config.power_limits * np.abs(channel) ** 2) / 10 ** (
            config.snr_db / 10
        )
    _, candidates = dft_tables(config.n_antennas, config.n_codewords, config.codebook)
    beams = dft_beams(candidates, config.n_antennas).conj().T @ channel
    order = np.argsort(-(np.abs(beams) ** 2).sum(axis=1), kind="stable")[: config.n_codewords]
    gains = beams[order] * np.sqrt(config.power_limits / noise_power)
    return Beamspace(candidates[order], float(noise_power), gains)


@functools.lru_cache(maxsize=64)
def dft_tables(n_antennas: int, n_codewords: int, rule: str) -> tuple[ComplexArray, IntArray]:
    """The N-th roots of unity, and the DFT columns that may become codewords."""
    count = n_codewords if rule == "even" else n_antennas
    roots = np.exp(-2j * np.pi * np.arange(n_antennas) / n_antennas)
    return roots, np.arange(count) * n_antennas // count
