"""Which wrappers stand between an agent and an environment, and what they may change."""

import copy
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper, VectorRewardWrapper

# These pass observations and actions on with their meaning. They go by name, since a wrapper in
# another process shows no more than that, and since Stable-Baselines3 is not imported here.
_HARMLESS = frozenset(
    {"ActionMasker", "Autoreset", "ClipAction", "ClipReward", "DataCollector", "DictInfoToList"}
    | {"HumanRendering", "MaskInObservation", "Monitor", "NormalizeReward", "OrderEnforcing"}
    | {
        "PassiveEnvChecker",
        "RateCost",
        "RecordEpisodeStatistics",
        "RecordVideo",
    }
    | {"RenderCollection", "TimeLimit", "TransformReward", "VecCheckNan", "VecMonitor"}
    | {"VecVideoRecorder"}
)
_PROBES = 4


class Layer(NamedTuple):
    name: str
    wrapper: Any  # None if it is in another process

    @property
    def is_harmless(self) -> bool:
        if self.name == "VecNormalize":
            return not self.wrapper.norm_obs
        return self.name in _HARMLESS or isinstance(
            self.wrapper, gym.RewardWrapper | VectorRewardWrapper
        )

    @property
    def is_for_observations(self) -> bool:
        kinds = gym.ObservationWrapper | VectorObservationWrapper
        return isinstance(self.wrapper, kinds) or "Observation" in self.name

    def changes_actions(self) -> bool:
        """As far as that can be told. A wrapper that does it inside `step` shows nothing."""
        wrapper = self.wrapper
        if wrapper is None or self.name == "StickyAction":  # A probe would use up random numbers.
            return "Action" in self.name
        space = _inner(wrapper).action_space
        if wrapper.action_space != space:
            return True
        if not isinstance(wrapper, gym.ActionWrapper | VectorActionWrapper):
            return False
        change = wrapper.action if isinstance(wrapper, gym.ActionWrapper) else wrapper.actions
        (space := copy.deepcopy(space)).seed(0)
        probes = [space.sample() for _ in range(_PROBES)]
        return not all(np.allclose(change(copy.copy(each)), each, atol=1e-6) for each in probes)


def suspect_layers(env: Any) -> list[Layer]:
    """The wrappers, from the outside in, that are not known to be harmless."""
    return [layer for layer in _layers(env) if not layer.is_harmless]


def _layers(env: Any) -> Iterator[Layer]:
    while (inner := _inner(env)) is not None:
        yield Layer(type(env).__name__, env)
        env = inner
    for each in vars(env).get("envs", ()):
        yield from _layers(each)
    if {"remotes", "parent_pipes"} & vars(env).keys():  # a process for each environment
        for text in (env.env_method if "remotes" in vars(env) else env.call)("__str__"):
            names = re.findall(r"<(\w+)(?=<)", text)
            yield from (Layer(name, None) for name in names if not name.endswith("Env"))


def _inner(env: Any) -> Any:
    return vars(env).get("venv", vars(env).get("env"))
