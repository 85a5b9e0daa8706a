"""The confidence interval that every table and figure uses."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


def half_interval(values: ArrayLike) -> float:
    """Half the width of Student's 95% interval for the mean. NaN for a single value."""
    sample = np.asarray(values, dtype=float)
    if len(sample) < 2:
        return math.nan
    return float(stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / math.sqrt(len(sample)))


def half_interval_over_seeds(values: ArrayLike) -> float:
    """The same for scores [training seeds, channels], where every seed meets the same channels.

    The mean's variance has a part from each, as in a two-way analysis of variance with random
    effects. Its degrees of freedom are Satterthwaite's. A bootstrap of so few seeds would be
    too narrow.
    """
    table = np.asarray(values, dtype=float)
    (n_seeds, n_channels), by_seed, by_channel = table.shape, table.mean(axis=1), table.mean(axis=0)
    if min(table.shape) == 1:
        return half_interval(by_channel)
    rest = table - by_seed[:, None] - by_channel + table.mean()
    shared = (rest**2).sum() / ((n_seeds - 1) * (n_channels - 1) * table.size)  # is in both parts
    seeds = max(by_seed.var(ddof=1) / n_seeds - shared, 0)
    channels = max(by_channel.var(ddof=1) / n_channels, shared)
    if not seeds + channels > 0:
        return float(seeds + channels)
    freedom = (seeds + channels) ** 2 / (seeds**2 / (n_seeds - 1) + channels**2 / (n_channels - 1))
    return float(stdtrit(freedom, 0.975) * math.sqrt(seeds + channels))
