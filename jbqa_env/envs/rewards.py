"""The part of an environment that pays, by the name of its `reward` option."""

import numpy as np

from jbqa_env.base.arrays import FloatArray
from jbqa_env.envs.world import Decisions, World
from jbqa_env.system.scoring import Scores

_LOWEST_RATIO = 0.01


def objective(world: World, decisions: Decisions, scores: Scores) -> FloatArray:
    return scores.objective


def relative(world: World, decisions: Decisions, scores: Scores) -> FloatArray:
    """10·ln of the ratio to what `leverage` earns, so one percent is worth a tenth."""
    if ((reference := world.reference(decisions)) < 0).any():
        raise ValueError("reward='relative' is a ratio, so objective must not be negative.")
    ratio = scores.objective / np.maximum(reference, 1e-300)
    return np.asarray(10 * np.log(np.clip(ratio, _LOWEST_RATIO, 1 / _LOWEST_RATIO)))


REWARDS = {"objective": objective, "relative": relative}
