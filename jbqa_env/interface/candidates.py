"""`candidates`: the few beams that an agent is shown and may choose among, best first."""

import numpy as np

from jbqa_env.base.arrays import Array, FloatArray, IntArray
from jbqa_env.kernels.features import FEATURES

_WORTH, _POWER = FEATURES.index("worth on the shortlist"), FEATURES.index("power")
_POWER_WEIGHT = 0.5
_PLACES_PER_STALE = 4  # Of the places beyond one for each chain, one in so many is for an old beam.


def list_candidates(
    features: FloatArray, count: int, n_chains: int, ages: IntArray | None = None
) -> IntArray:
    """Codewords [n, count], for `features` [n, S, 9].

    The beams of most worth come first, one for each chain. Among the alternatives to them, power
    counts too: a strong beam stays useful when the phases change, or the other beams do.

    With the `ages` [n, S] of what is known, the list ends with the oldest of the other beams. They
    would otherwise never be measured again, however good they have become.
    """
    worth = features[..., _WORTH]
    first, others = np.split(np.argsort(-worth, kind="stable"), [n_chains], axis=1)
    order = np.hstack(
        [first, _highest_first(others, worth + _POWER_WEIGHT * features[..., _POWER])]
    )
    if ages is None:
        return order[:, :count]
    best, rest = np.split(order, [count + (n_chains - count) // _PLACES_PER_STALE], axis=1)
    return np.hstack([best, _highest_first(rest, ages)])[:, :count]


def _highest_first(codewords: IntArray, values: Array) -> IntArray:
    places = np.argsort(-np.take_along_axis(values, codewords, axis=1), kind="stable")
    return np.take_along_axis(codewords, places, axis=1)
