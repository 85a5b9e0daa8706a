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
