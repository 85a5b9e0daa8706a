"""The channel model, a channel's estimate, and the codebook."""

from typing import NamedTuple

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.channels.channel_model import across_band
from jbqa_env.kernels.multipath import LOSS_AT_ONE_METER_DB, LOSS_PER_DECADE_DB
from jbqa_env.system.beamspace import band_energy, beams_of, dft_tables
from jbqa_env.system.problem import fingerprint


def channel_from_uniforms(uniforms: FloatArray, config: SystemConfig) -> ComplexArray:
    """The model in NumPy. Of uniforms [users, 1 + L, 3], three place a user, three make a path."""
    area, radius, angle = uniforms[:, 0, :3].T
    inner, outer = config.min_distance**2, config.cell_radius**2
    distance = np.sqrt(inner + area * (outer - inner))
    shadowing = config.shadowing_db * np.sqrt(2) * _complex_gaussian(radius, angle).real
    loss = 10 ** ((LOSS_AT_ONE_METER_DB + LOSS_PER_DECADE_DB * np.log10(distance) + shadowing) / 10)

    power, phase, direction, *lateness = np.moveaxis(uniforms[:, 1:], -1, 0)
    gains = _complex_gaussian(power, phase) / np.sqrt(config.n_paths * loss[:, None])
    delays = -config.delay_spread * np.log1p(-lateness[0]) if lateness else np.zeros(gains.shape)
    users = across_band(gains, delays, np.sin(np.pi * (direction - 0.5)), config, config.n_antennas)
    return np.moveaxis(users, 0, -1).reshape(*config.channel_shape[:-1], -1)


def _complex_gaussian(power: FloatArray, phase: FloatArray) -> ComplexArray:
    """CN(0, 1) from two uniform numbers, after Box and Muller."""
    return np.asarray(np.sqrt(-np.log1p(-power)) * np.exp(2j * np.pi * phase))


def draw_estimate(channel: ComplexArray, config: SystemConfig) -> ComplexArray:
    """H + E, where E is complex Gaussian with `csi_error_db` of each user's mean power.

    The channel's hash seeds E. The sum has single precision, so a dataset stores it exactly.
    """
    assert config.csi_error_db is not None
    stream = np.random.default_rng(fingerprint(channel))
    power = (np.abs(channel) ** 2).reshape(-1, config.n_streams).mean(axis=0)
    error = stream.standard_normal((*channel.shape, 2)).view(complex)[..., 0]
    estimate = channel + np.sqrt(10 ** (config.csi_error_db / 10) * power / 2) * error
    unit = 2.0 ** np.frexp(np.sqrt(power))[1]
    return np.asarray((estimate / unit).astype(np.complex64).astype(complex) * unit)


class Beamspace(NamedTuple):
    """What the receiver sees of a channel. With several subcarriers, gains are [F, S, K·T]."""

    codebook: IntArray  # [S] the beam of each codeword, strongest first
    noise_power: float  # σ² in watts
    gains: ComplexArray  # [S, K·T] WᴴH, each user's columns times √(P_max / σ²)


def beamspace_equations(
    channel: ComplexArray, config: SystemConfig, estimate: ComplexArray | None = None
) -> Beamspace:
    """`select_beams` in NumPy. All but the noise may go by an estimate."""
    noise_power = config.noise_floor
    if config.snr_db is not None:
        mean = np.mean(config.power_limits * np.abs(channel) ** 2)
        noise_power = mean / 10 ** (config.snr_db / 10)
    _, candidates = dft_tables(config.n_beams, config.n_codewords, config.codebook)
    beams = beams_of(candidates, config).conj().T @ (channel if estimate is None else estimate)
    order = np.argsort(-band_energy(beams, config).sum(axis=1), kind="stable")[: config.n_codewords]
    gains = beams[..., order, :] * np.sqrt(config.power_limits / noise_power)
    return Beamspace(candidates[order], float(noise_power), gains)
