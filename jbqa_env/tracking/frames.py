"""Channels over time, from a user's file or array, in place of the motion model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import ComplexArray, IntArray, from_tensors
from jbqa_env.channels.pool import Pool, take
from jbqa_env.channels.readers.stored import StoredChannels
from jbqa_env.system.config import SystemConfig


class Clip(NamedTuple):
    """The frames of one episode."""

    frames: ComplexArray | StoredChannels  # [any, antennas, users]
    first: int
    users: IntArray

    def by_user(self, step: int) -> ComplexArray:
        """Hᵀ, [users, antennas]."""
        return take(self.frames, self.first + step, self.users)


class Routes:
    """A pool whose samples are runs of `pool.n_times` frames, cut into episodes."""

    def __init__(self, pool: Pool, n_steps: int) -> None:
        if pool.n_times <= n_steps:
            raise ValueError(
                f"{pool.name} has {pool.n_times} frames along its time axis, but n_steps={n_steps} "
                f"takes {n_steps + 1}: one for the initial sweep, and one per step. Lower n_steps."
            )
        self.pool = pool
        self._starts = pool.usable[pool.usable % pool.n_times < pool.n_times - n_steps]
        if not len(self._starts):
            raise ValueError(
                f"In {pool.name}, too few users are heard in every frame that could start an "
                f"episode of n_steps={n_steps}. Lower n_steps or n_users."
            )

    def draw(self, stream: np.random.Generator) -> Clip:
        """A random start, and users that are heard there."""
        return Clip(self.pool.channels, *self.pool.pick(stream, self._starts))


def checked_clip(frames: ArrayLike, config: SystemConfig, n_steps: int) -> Clip:
    """The clip of the reset option "channels"."""
    try:
        values = np.array(from_tensors(frames), dtype=complex)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The frames must be an array of numbers: {error}.") from None
    expected = (n_steps + 1, config.n_antennas, config.n_users)
    if values.ndim != 3 or values.shape[1:] != expected[1:]:
        raise ValueError(
            f"The frames have shape {values.shape}, but (n_steps + 1, n_antennas, n_users) is "
            f"{expected}."
        )
    if len(values) <= n_steps:
        raise ValueError(
            f"There are too few frames: {len(values)}, where n_steps={n_steps} takes one more: "
            "one for the initial sweep and one per step. Lower n_steps."
        )
    if not (is_sound := np.abs(values) < 1e100).all():
        frame, antenna, user = np.argwhere(~is_sound)[0]
        raise ValueError(
            f"Frame {frame} is not finite: it is NaN, infinite or over 1e100 at antenna {antenna}, "
            f"user {user}. Give a blocked user zeros instead."
        )
    return Clip(values, 0, np.arange(config.n_users))
