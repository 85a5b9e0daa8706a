"""A mmWave receiver with beam selection and adaptive ADCs. Importing registers its environments."""

import gymnasium

from jbqa_env.base.checks import NoEffectWarning
from jbqa_env.channels.channel_model import draw_channel
from jbqa_env.channels.readers import read_channels
from jbqa_env.channels.sources import ProblemSource, open_source
from jbqa_env.control.power import optimize_power
from jbqa_env.envs.wrappers import MaskInObservation, RateCost
from jbqa_env.hardware.simulation import simulate_link
from jbqa_env.system.allocation import (
    Allocation,
    CombinerAllocation,
    InfeasibleError,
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

_TRACKING = "tracking.envs:TrackingEnv", "tracking.envs:TrackingVectorEnv"
_CONTINUOUS_TRACKING = (
    "tracking.envs:ContinuousTrackingEnv",
    "tracking.envs:ContinuousTrackingVectorEnv",
)


def _register(env_id: str, single: str, batch: str, **kwargs: str) -> None:
    gymnasium.register(
        env_id, f"jbqa_env.{single}", vector_entry_point=f"jbqa_env.{batch}", kwargs=kwargs
    )


_register("JBQA-v0", "envs.one_shot:JBQAEnv", "envs.vector:JBQAVectorEnv")
_register(
    "JBQA-Continuous-v0", "envs.one_shot:JBQAContinuousEnv", "envs.vector:JBQAContinuousVectorEnv"
)
_register(
    "JBQA-Sequential-v0", "envs.sequential:JBQASequentialEnv", "envs.vector:JBQASequentialVectorEnv"
)
_register("JBQA-Tracking-v0", *_TRACKING, power_csi="true")
_register("JBQA-Tracking-v1", *_TRACKING, power_csi="measured")
_register("JBQA-Tracking-Continuous-v0", *_CONTINUOUS_TRACKING, power_csi="true")
_register("JBQA-Tracking-Continuous-v1", *_CONTINUOUS_TRACKING, power_csi="measured")
_register("JBQA-Traffic-v0", "traffic.envs:TrafficEnv", "traffic.envs:TrafficVectorEnv")
_register(
    "JBQA-Traffic-Continuous-v0",
    "traffic.envs:ContinuousTrafficEnv",
    "traffic.envs:ContinuousTrafficVectorEnv",
)
