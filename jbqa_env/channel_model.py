"""The paper's channel model: L paths per user, with path loss and shadowing.

h_k = √(N / (L·loss_k)) · Σ_l c_l·a(φ_l), with c_l ~ CN(0, 1), φ_l uniform in (-π/2, π/2) and
a(φ)[n] = exp(jπn·sin φ) / √N.
"""

from collections.abc import Sequence

import numpy as np

from jbqa_env.arrays import ComplexArray, FloatArray
from jbqa_env.config import SystemConfig
from jbqa_env.kernels.multipath import sum_paths


def draw_channel(
    config: SystemConfig, seed: int | np.random.Generator | None = None
) -> ComplexArray:
    """One channel H, [antennas, users]."""
    channel: ComplexArray = draw_channels(config, [np.random.default_rng(seed)])[0]
    return channel


def draw_channels(config: SystemConfig, streams: Sequence[np.random.Generator]) -> ComplexArray:
    """A channel from each random stream, [streams, antennas, users]."""
    # Three uniform numbers place a user, and three more make each of its paths.
    uniforms = np.empty((len(streams), config.n_users, 1 + config.n_paths, 3))
    for stream, block in zip(streams, uniforms, strict=True):
        stream.random(out=block)
    users = uniforms.reshape(-1, 1 + config.n_paths, 3)
    channels = sum_paths(users[:, 1:], amplitudes(users[:, 0], config), config.n_antennas)
    return channels.reshape(len(streams), config.n_users, -1).swapaxes(1, 2)


def amplitudes(uniforms: FloatArray, config: SystemConfig) -> FloatArray:
    """1/√loss of users spread evenly over the ring's area, from uniform numbers [users, 3]."""
    area, radius, angle = uniforms.T
    inner, outer = config.min_distance**2, config.cell_radius**2
    distance = np.sqrt(inner + area * (outer - inner))
    gaussian = np.sqrt(-2 * np.log1p(-radius)) * np.cos(2 * np.pi * angle)
    loss_db = 72 + 29.2 * np.log10(distance) + config.shadowing_db * gaussian
    return np.asarray(10 ** (-loss_db / 20))


def multipath(uniforms: FloatArray, n_antennas: int) -> ComplexArray:
    """√(N/L)·Σ c·a(φ), [users, N], from uniform numbers [users, L, 3]: `sum_paths` in NumPy."""
    power, phase, direction = np.moveaxis(uniforms, -1, 0)
    gains = np.sqrt(-np.log1p(-power)) * np.exp(2j * np.pi * phase)
    responses = array_response(np.sin(np.pi * (direction - 0.5)), n_antennas)
    return np.asarray(
        np.sqrt(n_antennas / gains.shape[1]) * np.einsum("kl,kln->kn", gains, responses)
    )


def array_response(sines: FloatArray, n_antennas: int) -> ComplexArray:
    """a(φ) of a half-wavelength linear array, [..., N], from sin φ."""
    phases = np.pi * np.multiply.outer(sines, np.arange(n_antennas))
    return np.asarray(np.exp(1j * phases) / np.sqrt(n_antennas))
