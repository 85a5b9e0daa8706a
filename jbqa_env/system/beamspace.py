"""From antennas to codewords: the DFT codebook, the noise level, and the gains that result."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jbqa_env.base.array_api import AnyArray, abs2, beside, namespace, taken
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray, plain
from jbqa_env.kernels.codebook import Oblique
from jbqa_env.system.codebooks import BeamMatrix
from jbqa_env.system.config import SystemConfig


def dft_beams(columns: IntArray, n_antennas: int, oversampling: int = 1) -> ComplexArray:
    """DFT columns [N, len(columns)]. Column s is exp(2πj·n·s/(N·O)) / √N."""
    size = n_antennas * oversampling
    turns = np.outer(np.arange(n_antennas), columns) % size / size
    return np.asarray(np.exp(2j * np.pi * turns) / np.sqrt(n_antennas))


def beams_of(columns: IntArray, config: SystemConfig) -> ComplexArray:
    """These of the system's beams, [N, len(columns)]."""
    if config.beam_matrix is not None:
        return np.asarray(config.beam_matrix.columns[:, columns])
    return dft_beams(columns, config.n_antennas, config.oversampling)


def to_columns(gains: ComplexArray) -> ComplexArray:
    """A batch of gains as kernels take it, [n, S, F·K]: the subcarriers side by side."""
    if gains.ndim == 4:
        gains = gains.swapaxes(1, 2).reshape(len(gains), gains.shape[2], -1)
    return plain(gains, complex)


def from_columns(columns: ComplexArray, config: SystemConfig) -> ComplexArray:
    """The inverse of `to_columns`, as a view."""
    if config.n_subcarriers == 1:
        return columns
    return columns.reshape(*columns.shape[:2], config.n_subcarriers, -1).swapaxes(1, 2)


def band_energy(gains: AnyArray, config: SystemConfig) -> AnyArray:
    """|gains|², [..., S, K], as its mean over the subcarriers if there are several."""
    return abs2(gains) if config.n_subcarriers == 1 else abs2(gains).mean(-3)


class Beamspace(NamedTuple):
    """What the receiver sees of n channels."""

    codebook: AnyArray  # [n, S] the beam of each codeword, strongest first
    noise_power: AnyArray  # [n] σ² in watts
    gains: AnyArray  # [n, (F,) S, K·T] WᴴH, each user's columns times √(P_max / σ²)


def beamspace_of(channels: AnyArray, snr_db: AnyArray, config: SystemConfig) -> Beamspace:
    """The kernel `select_beams` on the Array API. An SNR of NaN stands for the link budget."""
    xp, limits = namespace(channels), beside(channels, config.power_limits)
    mean = xp.mean(limits * band_energy(channels, config), axis=(1, 2))
    noise_power = xp.where(xp.isnan(snr_db), config.noise_floor, mean / 10 ** (snr_db / 10))
    _, candidates = dft_tables(config.n_beams, config.n_codewords, config.codebook)
    beams = beside(channels, beams_of(candidates, config).conj().T) @ channels
    energy = xp.sum(band_energy(beams, config), axis=-1)
    order = xp.argsort(-energy, stable=True)[:, : config.n_codewords]
    gains = xp.moveaxis(taken(xp.moveaxis(beams, -2, 1), order), 1, -2)
    scales = xp.reshape(limits / noise_power[:, None], (len(gains), *[1] * (gains.ndim - 2), -1))
    return Beamspace(beside(channels, candidates)[order], noise_power, gains * xp.sqrt(scales))


def link_scale(config: SystemConfig) -> float:
    """The greatest P_max over σ², under the link budget."""
    return config.peak_power / config.noise_floor


def power_shares(config: SystemConfig) -> FloatArray:
    """[K·T]: each column's P_max over the greatest."""
    return config.power_limits / config.peak_power


def band_shares(config: SystemConfig) -> FloatArray:
    """[F·K·T]: the same for every subcarrier in turn."""
    shares = power_shares(config)
    return shares if config.n_subcarriers == 1 else np.tile(shares, config.n_subcarriers)


def check_scales(scales: FloatArray, config: SystemConfig) -> None:
    """Refuse the channels that `select_beams` has marked."""
    if all(map(math.isfinite, scales.ravel().tolist())):
        return
    if np.isnan(scales).any():
        raise ValueError(
            "The channel's mean power is outside 1e-200 to 1e200, too extreme for double "
            "precision. Give linear amplitude gains, or rescale them."
        )
    noise_dbm = 30 + 10 * math.log10(config.noise_floor)
    raise ValueError(
        f"The channel is more than 200 dB above noise_dbm={noise_dbm:g}, so it cannot be in "
        "physical units. Set snr_db, which scales the noise to the channel."
    )


def selection_of(config: SystemConfig) -> tuple[ComplexArray, IntArray, float, FloatArray]:
    """The arguments of `select_beams` from `roots` to `shares`."""
    roots, candidates = dft_tables(config.n_beams, config.n_codewords, config.codebook)
    return roots, candidates, link_scale(config), band_shares(config)


def oblique_of(config: SystemConfig) -> Oblique | None:
    if config.has_orthogonal_beams:
        return None
    return _oblique(config.beam_matrix, config.n_antennas, config.oversampling)


@functools.lru_cache(maxsize=8)
def _oblique(matrix: BeamMatrix | None, n_antennas: int, oversampling: int) -> Oblique:
    if matrix is None:
        overlaps = oversampling * np.fft.ifft(np.ones(n_antennas), n_antennas * oversampling)
        return Oblique(overlaps, np.empty((0, 0), complex))
    analyzer = plain(np.sqrt(n_antennas) * matrix.columns.conj().T, complex)
    return Oblique(np.empty(0, complex), analyzer)


@functools.lru_cache(maxsize=64)
def dft_tables(n_antennas: int, n_codewords: int, rule: str) -> tuple[ComplexArray, IntArray]:
    """The N-th roots of unity, and the DFT columns that may become codewords."""
    count = n_codewords if rule == "even" else n_antennas
    roots = np.exp(-2j * np.pi * np.arange(n_antennas) / n_antennas)
    return roots, np.arange(count) * n_antennas // count
