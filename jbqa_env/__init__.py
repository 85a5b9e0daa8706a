"""A mmWave receiver with beam selection and adaptive ADCs. Importing registers its environments."""

import gymnasium

from jbqa_env.allocation import Allocation, CombinerAllocation, InfeasibleError
from jbqa_env.channel_model import draw_channel
from jbqa_env.config import SystemConfig
from jbqa_env.envs.wrappers import MaskInObservation
from jbqa_env.physics import Evaluation, evaluate
from jbqa_env.power import optimize_power
from jbqa_env.problem import Problem
from jbqa_env.readers import read_channels
from jbqa_env.sources import ProblemSource, open_source
from jbqa_env.version import __version__

__all__ = [
    "Allocation",
    "CombinerAllocation",
    "Evaluation",
    "InfeasibleError",
    "MaskInObservation",
    "Problem",
    "ProblemSource",
    "SystemConfig",
    "__version__",
    "draw_channel",
    "evaluate",
    "open_source",
    "optimize_power",
    "read_channels",
]

gymnasium.register(
    "JBQA-v0",
    entry_point="jbqa_env.envs.one_shot:JBQAEnv",
    vector_entry_point="jbqa_env.envs.vector:JBQAVectorEnv",
)
gymnasium.register(
    "JBQA-Continuous-v0",
    entry_point="jbqa_env.envs.one_shot:JBQAContinuousEnv",
    vector_entry_point="jbqa_env.envs.vector:JBQAContinuousVectorEnv",
)
gymnasium.register(
    "JBQA-Sequential-v0",
    entry_point="jbqa_env.envs.sequential:JBQASequentialEnv",
    vector_entry_point="jbqa_env.envs.vector:JBQASequentialVectorEnv",
)
