"""The best way through an episode with a given pool of beam sets, by dynamic programming."""

from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray


class Rewards(NamedTuple):
    """Of each of P beam sets in each of T steps, or -inf where that is not known."""

    kept: FloatArray  # [T, P] if the step takes no new beam
    switched: FloatArray  # [T, P] if it does


def best_path(rewards: Rewards, free: BoolArray, free_at_first: BoolArray) -> IntArray:
    """[T]: the set of each step, such that the sum of the rewards is highest.

    Args:
        free: [P, P], whether the column's set can follow the row's without a new beam.
        free_at_first: [P], whether a set takes no new beam in the first step.
    """
    kept, switched = rewards
    totals, origins = np.where(free_at_first, kept[0], switched[0]), []
    for step in range(1, len(kept)):
        offers = totals[:, None] + np.where(free, kept[step], switched[step])
        origins.append(offers.argmax(axis=0))
        totals = offers.max(axis=0)
    path = [totals.argmax()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1])


def best_through(rewards: Rewards, free_at_first: BoolArray) -> tuple[FloatArray, IntArray]:
    """The highest sum of a path that holds one set from step `first` to step `last`, and that set.

    Both are [T, T], by `first` and `last`. Here every change of the set counts as a switch.
    """
    kept, entering = rewards.kept, rewards.switched.copy()
    entering[0] = np.where(free_at_first, kept[0], entering[0])
    count = len(kept)
    sums, sets = np.full((count, count), -np.inf), np.zeros((count, count), np.int64)
    for first in range(count):
        held = np.vstack([entering[first], kept[first + 1 :]]).cumsum(axis=0)
        sums[first, first:], sets[first, first:] = held.max(axis=1), held.argmax(axis=1)
    before, after = np.zeros(count + 1), np.zeros(count + 1)
    for step in range(count):
        before[step + 1] = (before[:-1] + sums[:, step]).max()
        after[-step - 2] = (sums[-step - 1] + after[1:]).max()
    return before[:-1, None] + sums + after[1:], sets
