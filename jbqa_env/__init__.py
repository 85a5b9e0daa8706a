"""A mmWave receiver with beam selection and adaptive ADCs. Importing registers its environments."""

import functools
from typing import TYPE_CHECKING

import gymnasium

from jbqa_env.base.checks import NoEffectWarning
from jbqa_env.channels.channel_model import draw_channel
from jbqa_env.channels.readers import read_channels
from jbqa_env.channels.sources import ProblemSource, open_source
from jbqa_env.control.power import optimize_power
from jbqa_env.envs.wrappers import MaskInObservation, RateCost
from jbqa_env.hardware.simulation import simulate_link
from jbqa_env.moved import moved_attribute
from jbqa_env.system.allocation import (
    Allocation,
    CombinerAllocation,
    InfeasibleError,
    OtherBeamsWarning,
)
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.problem import Problem
from jbqa_env.system.scoring import Evaluation, evaluate
from jbqa_env.version import __version__

__all__ = [
    "Allocation",
    "CombinerAllocation",
    "Evaluation",
    "InfeasibleError",
    "MaskInObservation",
    "NoEffectWarning",
    "OtherBeamsWarning",
    "Problem",
    "ProblemSource",
    "RateCost",
    "SystemConfig",
    "__version__",
    "draw_channel",
    "evaluate",
    "open_source",
    "optimize_power",
    "read_channels",
    "simulate_link",
]

for _id, _single, _batch in (
    ("JBQA-v0", "envs.one_shot:JBQAEnv", "envs.vector:JBQAVectorEnv"),
    (
        "JBQA-Continuous-v0",
        "envs.one_shot:JBQAContinuousEnv",
        "envs.vector:JBQAContinuousVectorEnv",
    ),
    (
        "JBQA-Sequential-v0",
        "envs.sequential:JBQASequentialEnv",
        "envs.vector:JBQASequentialVectorEnv",
    ),
    ("JBQA-Tracking-v0", "tracking.envs:TrackingEnv", "tracking.envs:TrackingVectorEnv"),
    (
        "JBQA-Tracking-Continuous-v0",
        "tracking.envs:ContinuousTrackingEnv",
        "tracking.envs:ContinuousTrackingVectorEnv",
    ),
):
    gymnasium.register(_id, f"jbqa_env.{_single}", vector_entry_point=f"jbqa_env.{_batch}")


if not TYPE_CHECKING:  # To a type checker, a misspelled name is still an error.
    __getattr__ = functools.partial(moved_attribute, __name__)
