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


def half_interval_over_seeds(values: ArrayLike, less: ArrayLike | None = None) -> float:
    """The same for scores [training seeds, channels], where every seed meets the same channels.

    The mean's variance has a part from each, as in a two-way analysis of variance with random
    effects. Its degrees of freedom are Satterthwaite's. A bootstrap of so few seeds would be
    too narrow.

    Args:
        less: another method's scores on the same channels, for the paired difference.
    """
    tables = [np.asarray(each, dtype=float) for each in (values, less) if each is not None]
    by_channel = tables[0].mean(axis=0) - sum(table.mean(axis=0) for table in tables[1:])
    n_channels, tables = len(by_channel), [table for table in tables if len(table) > 1]
    if n_channels == 1 or not tables:
        return half_interval(by_channel)
    parts, all_shared = [], 0.0  # of the variance, each with its degrees of freedom
    for table in tables:
        n_seeds, by_seed = len(table), table.mean(axis=1)
        rest = table - by_seed[:, None] - table.mean(axis=0) + table.mean()
        shared = (rest**2).sum() / ((n_seeds - 1) * (n_channels - 1) * table.size)  # is in both
        parts.append((max(by_seed.var(ddof=1) / n_seeds - shared, 0), n_seeds - 1))
        all_shared += shared
    parts.append((max(by_channel.var(ddof=1) / n_channels, all_shared), n_channels - 1))
    if not (variance := sum(part for part, _ in parts)) > 0:
        return float(variance)
    freedom = variance**2 / sum(part**2 / own for part, own in parts)
    return float(stdtrit(freedom, 0.975) * math.sqrt(variance))
