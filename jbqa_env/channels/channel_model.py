"""The paper's channel model: L paths per user, with path loss and shadowing.

h_k = √(N / (L·loss_k)) · Σ_l c_l·a(φ_l), with c_l ~ CN(0, 1), φ_l uniform in (-π/2, π/2) and
a(φ)[n] = exp(jπn·sin φ) / √N. A path leaves its user at an angle θ, also uniform in
(-π/2, π/2), and has the factor exp(-jπt·sin θ) at the user's antenna t.

On a subcarrier at f from the carrier f_c, a path has the factor exp(-2πjfτ) of its exponential
delay τ. The array squints there: sin φ grows by the factor 1 + f / f_c.
"""

import math
from collections.abc import Sequence

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.base.memory import check_memory
from jbqa_env.base.spelling import option
from jbqa_env.kernels.multipath import Band, sum_paths
from jbqa_env.system.config import SystemConfig, config_of
from jbqa_env.system.stack import from_rows

_STREAM_BYTES = 1000  # of a random generator


def draw_channel(
    config: SystemConfig, seed: int | np.random.Generator | None = None
) -> ComplexArray:
    """Draw one channel from the paper's multipath model.

    Args:
        config: The system, with N antennas and K users.
        seed: A seed or a NumPy random generator. Without one, every call gives a new channel.

    Returns:
        Complex linear amplitude gains of shape [N, K]. The shape is [N, K·T] if each user has T
        antennas, and [F, N, K] with F subcarriers.

    Example:
        >>> jbqa.draw_channel(jbqa.SystemConfig(n_users=4, n_chains=4), seed=0).shape
        (64, 4)
    """
    refuse_swapped(config, int | np.random.Generator, "draw_channel(config, seed)")
    return np.asarray(draw_channels(config_of(config), [np.random.default_rng(seed)])[0])


def draw_channels(config: SystemConfig, streams: Sequence[np.random.Generator]) -> ComplexArray:
    """A channel from each random stream, along a new first axis."""
    check_room(config, len(streams), config.n_paths)
    uniforms = np.concatenate([draw_uniforms(config, stream) for stream in streams])
    by_user = np.empty((config.n_subcarriers * len(uniforms), config.n_antennas), dtype=complex)
    ring = config.min_distance, config.cell_radius
    sum_paths(uniforms, *ring, config.shadowing_db, band_of(config), by_user)
    return from_rows(by_user.reshape(len(streams), -1, config.n_antennas), config)


def check_room(config: SystemConfig, count: int, n_paths: int = 0, copies: int = 1) -> None:
    """Refuse to draw more channels than memory can hold, with the model's random numbers."""
    entries = copies * math.prod(config.channel_shape) + 4 * config.n_streams * n_paths
    check_memory(
        count * (16 * entries + _STREAM_BYTES),
        f"{count:,} channel{'s' if count > 1 else ''} of shape {config.channel_shape}",
        f"Take fewer at a time, or lower {option('n_subcarriers')} or {option('n_antennas')}.",
    )


def band_of(config: SystemConfig) -> Band | None:
    if config.n_subcarriers == 1:
        return None
    offsets = config.subcarrier_offsets
    return Band(
        1 + offsets / config.carrier_frequency, offsets * config.delay_spread, config.n_users
    )


def draw_uniforms(config: SystemConfig, stream: np.random.Generator) -> FloatArray:
    """[K·T, 1 + L, 3], and with several subcarriers a fourth number for each path's delay.

    A user's antennas differ only in the paths' phases, which are in turns.
    """
    uniforms, size = stream.random((config.n_users, 1 + config.n_paths, 3)), config.n_user_antennas
    if config.n_subcarriers > 1:  # Drawn last, so that a seed gives the same paths at any F.
        return np.dstack([uniforms, stream.random(uniforms.shape[:2])])
    if size == 1:
        return uniforms
    sines = np.sin(np.pi * (stream.random(uniforms.shape[:2]) - 0.5))
    by_antenna = uniforms[:, None].repeat(size, axis=1)
    by_antenna[:, :, 1:, 1] -= np.arange(size)[:, None] * sines[:, None, 1:] / 2
    return by_antenna.reshape(-1, *uniforms.shape[1:])


def across_band(
    gains: ComplexArray,
    delays: FloatArray,
    sines: FloatArray,
    config: SystemConfig,
    n_antennas: int,
) -> ComplexArray:
    """[..., F, N]: the sum of paths [..., L], whose gains and delays are those at antenna 0."""
    squints = 1 + config.subcarrier_offsets / config.carrier_frequency
    total = np.zeros((*gains.shape[:-1], config.n_subcarriers, n_antennas), complex)
    for path in range(gains.shape[-1]):  # one at a time, or a block would grow by their number
        factors = gains[..., path, None] * delay_factors(delays[..., path], config)
        total += factors[..., None] * array_response(sines[..., path, None] * squints, n_antennas)
    return np.asarray(np.sqrt(n_antennas) * total)


def delay_factors(delays: FloatArray, config: SystemConfig) -> ComplexArray:
    """[..., F]: what delays in seconds do to each subcarrier."""
    return np.asarray(np.exp(-2j * np.pi * delays[..., None] * config.subcarrier_offsets))


def array_response(sines: FloatArray, n_antennas: int) -> ComplexArray:
    """a(φ) of a half-wavelength linear array, [..., N], from sin φ."""
    phases = np.pi * np.multiply.outer(sines, np.arange(n_antennas))
    return np.asarray(np.exp(1j * phases) / np.sqrt(n_antennas))
