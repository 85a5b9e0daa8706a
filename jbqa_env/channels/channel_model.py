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

from jbqa_env.base.array_api import AnyArray, beside, is_tensor, namespace
from jbqa_env.base.arrays import ComplexArray, plain
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.base.memory import check_memory
from jbqa_env.base.spelling import option
from jbqa_env.kernels.multipath import LOSS_AT_ONE_METER_DB, LOSS_PER_DECADE_DB, Band, sum_paths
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
    count = count_uniforms(config)
    return np.asarray(channels_from(np.array([each.random(count) for each in streams]), config))


def channels_from(numbers: AnyArray, config: SystemConfig) -> AnyArray:
    """A channel from each row of `count_uniforms` uniform numbers, by a kernel or on a device."""
    uniforms = by_path(numbers, config)
    if is_tensor(numbers):
        return model_channels(uniforms, config)
    uniforms = plain(uniforms.reshape(-1, *uniforms.shape[2:]), float)
    by_user = np.empty((config.n_subcarriers * len(uniforms), config.n_antennas), dtype=complex)
    ring = config.min_distance, config.cell_radius
    sum_paths(uniforms, *ring, config.shadowing_db, band_of(config), by_user)
    return from_rows(by_user.reshape(len(numbers), -1, config.n_antennas), config)


def model_channels(uniforms: AnyArray, config: SystemConfig) -> AnyArray:
    """The kernel `sum_paths` on the Array API, for uniform numbers `by_path`."""
    xp = namespace(uniforms)
    area, radius, angle = (uniforms[..., 0, i] for i in range(3))
    inner, outer = config.min_distance**2, config.cell_radius**2
    distance = xp.sqrt(inner + area * (outer - inner))
    shadowing = config.shadowing_db * math.sqrt(2) * _complex_gaussian(radius, angle).real
    loss = 10 ** ((LOSS_AT_ONE_METER_DB + LOSS_PER_DECADE_DB * xp.log10(distance) + shadowing) / 10)

    power, phase, direction, *lateness = xp.moveaxis(uniforms[..., 1:, :], -1, 0)
    gains = _complex_gaussian(power, phase) / xp.sqrt(config.n_paths * loss[..., None])
    delays = -config.delay_spread * xp.log1p(-lateness[0]) if lateness else xp.zeros_like(power)
    sines = xp.sin(math.pi * (direction - 0.5))
    users = across_band(gains, delays, sines, config, config.n_antennas)
    return xp.reshape(xp.moveaxis(users, 1, -1), (len(users), *config.channel_shape))


def _complex_gaussian(power: AnyArray, phase: AnyArray) -> AnyArray:
    """CN(0, 1) from two uniform numbers, after Box and Muller."""
    xp = namespace(power)
    return xp.sqrt(-xp.log1p(-power)) * xp.exp(2j * math.pi * phase)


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


def count_uniforms(config: SystemConfig) -> int:
    """How many uniform numbers make one channel."""
    has_fourth = config.n_subcarriers > 1 or config.n_user_antennas > 1
    return config.n_users * (1 + config.n_paths) * (3 + has_fourth)


def by_path(numbers: AnyArray, config: SystemConfig) -> AnyArray:
    """Those of n channels as [n, K·T, 1 + L, 3]. Three place a user, and three make a path.

    With several subcarriers, a fourth gives a path's delay. These come last, so that a seed gives
    the same paths at any F. With several antennas, the last ones give the angles at the user, whose
    antennas then differ only in the paths' phases.
    """
    xp, shape = namespace(numbers), (len(numbers), config.n_users, 1 + config.n_paths)
    split = 3 * shape[1] * shape[2]
    uniforms = xp.reshape(numbers[:, :split], (*shape, 3))
    if split == numbers.shape[1]:
        return uniforms
    last = xp.reshape(numbers[:, split:], (*shape, 1))
    if config.n_subcarriers > 1:
        return xp.concat([uniforms, last], axis=-1)
    turns = np.zeros((config.n_user_antennas, shape[2], 3))
    turns[:, 1:, 1] = np.arange(config.n_user_antennas)[:, None]
    shifts = beside(last, turns) * xp.sin(math.pi * (last[:, :, None] - 0.5)) / 2
    return xp.reshape(uniforms[:, :, None] - shifts, (len(numbers), -1, shape[2], 3))


def across_band(
    gains: AnyArray, delays: AnyArray, sines: AnyArray, config: SystemConfig, n_antennas: int
) -> AnyArray:
    """[..., F, N]: the sum of paths [..., L], whose gains and delays are those at antenna 0."""
    xp = namespace(gains)
    squints = beside(sines, 1 + config.subcarrier_offsets / config.carrier_frequency)
    shape = (*gains.shape[:-1], config.n_subcarriers, n_antennas)
    total = xp.zeros(shape, dtype=xp.result_type(gains, squints, xp.complex64), device=gains.device)
    for path in range(gains.shape[-1]):  # one at a time, or a block would grow by their number
        factors = gains[..., path, None] * delay_factors(delays[..., path], config)
        total += factors[..., None] * array_response(sines[..., path, None] * squints, n_antennas)
    return math.sqrt(n_antennas) * total


def delay_factors(delays: AnyArray, config: SystemConfig) -> AnyArray:
    """[..., F]: what delays in seconds do to each subcarrier."""
    offsets = beside(delays, config.subcarrier_offsets)
    return namespace(delays).exp(-2j * math.pi * delays[..., None] * offsets)


def array_response(sines: AnyArray, n_antennas: int) -> AnyArray:
    """a(φ) of a half-wavelength linear array, [..., N], from sin φ."""
    sines = sines if hasattr(sines, "shape") else np.asarray(sines)
    phases = math.pi * (sines[..., None] * beside(sines, np.arange(n_antennas)))
    return namespace(phases).exp(1j * phases) / math.sqrt(n_antennas)
