"""The part of an environment that pays, by the name of its `reward` option."""

import numpy as np

from jbqa_env.base.arrays import FloatArray
from jbqa_env.envs.world import Decisions, World
from jbqa_env.interface.rewards import log_ratio
from jbqa_env.system.scoring import Scores


def objective(world: World, decisions: Decisions, scores: Scores) -> FloatArray:
    return scores.objective


def relative(world: World, decisions: Decisions, scores: Scores) -> FloatArray:
    if ((reference := world.reference(decisions)) < 0).any():
        raise ValueError("reward='relative' is a ratio, so objective must not be negative.")
    return np.asarray(log_ratio(scores.objective, reference))


REWARDS = {"objective": objective, "relative": relative}
