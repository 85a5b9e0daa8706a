"""The confidence interval that every table and figure uses."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from jbqa_env.base.arrays import FloatArray


def half_interval(values: ArrayLike) -> float:
    """Half the width of Student's 95% interval for the mean. NaN for a single value."""
    sample = np.asarray(values, dtype=float)
    if len(sample) < 2:
        return math.nan
    return float(stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / math.sqrt(len(sample)))


def half_interval_over_seeds(values: ArrayLike, less: ArrayLike | None = None) -> float:
    """The same for scores [training seeds, channels], where every seed meets the same channels.

    The mean's variance has a part from each, as in a two-way analysis of variance with random
    effects. Student's factor is the mean of those of the parts, weighted by their size, as in
    Cochran's test. With few seeds, a bootstrap or Satterthwaite's rule would be too narrow.

    Args:
        less: another method's scores on the same channels, for the paired difference.
    """
    tables = [np.asarray(each, dtype=float) for each in (values, less) if each is not None]
    by_channel = tables[0].mean(axis=0) - sum(table.mean(axis=0) for table in tables[1:])
    n_channels, tables = len(by_channel), [table for table in tables if len(table) > 1]
    if n_channels == 1 or not tables:
        return half_interval(by_channel)
    of_seeds = np.array([table.mean(axis=1).var(ddof=1) / len(table) for table in tables])
    shared = sum(map(_variance_of_the_rest, tables))  # It is in the seeds' and in the channels'.
    parts = [(max(by_channel.var(ddof=1) / n_channels, shared), n_channels - 1.0)]
    if of_seeds.sum() > shared:
        weights = of_seeds / of_seeds.sum()
        freedom = 1 / (weights**2 / [len(table) - 1 for table in tables]).sum()  # Welch's
        parts.append((of_seeds.sum() - shared, freedom))
    if not (variance := sum(part for part, _ in parts)) > 0:
        return float(variance)
    return float(sum(part * stdtrit(own, 0.975) for part, own in parts) / math.sqrt(variance))


def _variance_of_the_rest(table: FloatArray) -> float:
    """What the mean gets from all that is due to neither a seed nor a channel alone."""
    rest = table - table.mean(axis=1, keepdims=True) - table.mean(axis=0) + table.mean()
    return float((rest**2).sum() / ((len(table) - 1) * (table.shape[1] - 1) * table.size))
