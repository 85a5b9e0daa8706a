"""`candidates`: the few beams that an agent is shown and may choose among, best first."""

import numpy as np

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.kernels.features import FEATURES

_MERIT = FEATURES.index("worth on the shortlist")
_PLACES_PER_STALE = 4  # Of the places beyond one for each chain, one in so many is for an old beam.


def list_candidates(
    features: FloatArray, count: int, n_chains: int, ages: IntArray | None = None
) -> IntArray:
    """Codewords [n, count], for `features` [n, S, 9].

    With the `ages` [n, S] of what is known, the list ends with the oldest of the other beams. They
    would otherwise never be measured again, however good they have become.
    """
    order = np.argsort(-features[..., _MERIT], kind="stable")
    if ages is None:
        return order[:, :count]
    best, rest = np.split(order, [count + (n_chains - count) // _PLACES_PER_STALE], axis=1)
    oldest = np.argsort(-np.take_along_axis(ages, rest, axis=1), kind="stable")
    return np.hstack([best, np.take_along_axis(rest, oldest, axis=1)])[:, :count]
