"""Networks as methods of the runner, which finds these functions by their names."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from jbqa_agents.layers import is_as_built
from jbqa_agents.onnx.agent import OnnxAgent
from jbqa_agents.policy.policy import Policy
from jbqa_agents.sb3.as_trained import as_trained
from jbqa_agents.sb3.loading import load_model
from jbqa_agents.storage import KINDS, load_policy
from jbqa_agents.tracker.tracker import Tracker
from jbqa_agents.traffic.controller import TrafficController
from jbqa_env import ProblemSource, SystemConfig
from jbqa_env.base.arrays import Array
from jbqa_oracle.runner.keys import described
from jbqa_oracle.runner.methods import Decider, Decision, Method, PredictorMethod
from jbqa_oracle.runner.overlap import seen_files, source_prints
from jbqa_oracle.runner.predictors import Predictor
from jbqa_oracle.runner.state import state_digest


def from_folder(name: str, path: str, *_: Any) -> Method:
    return from_object(Method(name, load_policy(path)))


def from_onnx(name: str, path: str, *_: Any) -> Method:
    return _OnnxMethod(name, OnnxAgent(Path(path)))


def from_zip(name: str, path: str, statistics: str | None, trust: bool) -> Method:
    model = as_trained(load_model(Path(path), statistics, trust))
    return _ModelMethod(name, model, is_all_in_its_file=not trust)


def from_object(plain: Method) -> Method:
    """What a function or an agent becomes if it is, or holds, a network that JBQA knows."""
    name, given = plain.name, plain.given
    if isinstance(given, Policy):
        return _PolicyMethod(name, given)
    if isinstance(given, Tracker):
        return _TrackerMethod(name, given)
    if isinstance(given, TrafficController):
        return _ControllerMethod(name, given)
    if isinstance(given, OnnxAgent):
        return _OnnxMethod(name, given)
    if isinstance(plain, PredictorMethod):
        return _ModelMethod(name, as_trained(given))
    return _BoundMethod(name, given)


class _BoundMethod(Method):
    """A function that belongs to a network, such as a policy's `allocate`."""

    def seen(self) -> Array:
        return _seen_by(getattr(self.given, "__self__", self.given))


class _OwnNetwork(Method):
    """One of JBQA's own agents. As JBQA builds them, their weights are their version."""

    def is_shared(self) -> bool:
        kind = {agent: network for agent, network, _ in KINDS.values()}.get(type(self.given))
        return kind is not None and is_as_built(self.given.network, kind)

    def record(self) -> Any:
        agent, digest = self.given, hashlib.sha256()
        for network in filter(None, (agent.network, getattr(agent, "trust", None))):
            for values in network.state_dict().values():
                digest.update(values.cpu().numpy().tobytes())
        traits = {n: getattr(agent, n, None) for n in ("sequential", "trained_for", "switching")}
        facts = {"training": agent.training, "weights_sha256": digest.hexdigest(), **traits}
        return described(facts | ({} if self.is_shared() else {"code": agent}))


@dataclass
class _PolicyMethod(_OwnNetwork):
    samples: int = 1
    polish: float = 0.0

    def decider(self, config: SystemConfig) -> Decider:
        self.given.check_trained(config)
        return lambda p: Decision(self.given.allocate(p, self.samples, polish=self.polish))

    def agent(self, env: gym.Env[Any, Any]) -> Predictor:
        if not env.get_wrapper_attr("kind").ranks_codewords:
            raise ValueError(
                f"{self.name} decides on one fully known channel. Give a tracker, like "
                "pretrained-tracker, or for traffic a controller, like pretrained-traffic."
            )
        return super().agent(env)

    def with_effort(self, best_of: int, polish: float) -> list[Method]:
        sampled = replace(self, name=f"{self.name}, best of {best_of}", samples=best_of)
        polished = replace(sampled, name=f"{self.name}, polish {polish:g}", polish=polish)
        return [line for line, is_asked in ((sampled, best_of > 1), (polished, polish)) if is_asked]

    def seen(self) -> Array:
        return _seen_by(self.given)

    def record(self) -> Any:
        return super().record() | {"samples": self.samples, "polish": self.polish}


class _EpisodeNetwork(_OwnNetwork, PredictorMethod):
    def check_unseen(self, source: ProblemSource) -> None:
        files = seen_files(self.given.training)
        if files and source.pool is not None and source.pool.digest() in files:
            raise ValueError(
                f"{self.name} was trained on these channels, so it gets no score on them. Test on "
                "users or routes that were left out of training."
            )


class _TrackerMethod(_EpisodeNetwork):
    def decider(self, config: SystemConfig) -> Decider:
        raise ValueError("A tracker plays episodes of many steps. Score it with `jbqa track`.")

    def agent(self, env: gym.Env[Any, Any]) -> Predictor:
        return Tracker(self.given.network, env, switching=self.given.switching)


class _ControllerMethod(_EpisodeNetwork):
    def decider(self, config: SystemConfig) -> Decider:
        raise ValueError("A traffic controller plays episodes. Score it with compare_episodes.")

    def agent(self, env: gym.Env[Any, Any]) -> Predictor:
        return TrafficController(self.given.network, env)


class _OnnxMethod(PredictorMethod):
    def agent(self, env: gym.Env[Any, Any]) -> Predictor:
        self.given.check_fits(env.get_wrapper_attr("config"))
        return super().agent(env)

    def decider(self, config: SystemConfig) -> Decider:
        self.given.check_fits(config)  # It names the setting, where the spaces would only differ.
        return super().decider(config)

    def seen(self) -> Array:
        return _seen_by(self.given)

    def record(self) -> Any:
        return {"format": "ONNX"} if self.file else super().record()


@dataclass
class _ModelMethod(PredictorMethod):
    """A Stable-Baselines3 model, or an agent that holds one as its `model`.

    Attributes:
        is_all_in_its_file: whether no code of the user's has a part in it. Its file's hash is then
            its version.
    """

    is_all_in_its_file: bool = False

    def __post_init__(self) -> None:
        self.has_exact_spaces = isinstance(getattr(self.given, "model", self.given), BaseAlgorithm)

    def seen(self) -> Array:
        return _seen_by(self.given)

    def record(self) -> Any:
        if not self.is_all_in_its_file:
            return super().record()
        normalize = getattr(self.given, "normalize", None)
        algorithm = type(getattr(self.given, "model", self.given)).__name__
        return {"algorithm": algorithm, "normalize": normalize and state_digest(normalize)}


def _seen_by(agent: Any) -> Array:
    if isinstance(agent, Policy | OnnxAgent):
        return agent.seen
    model = getattr(agent, "model", agent)
    # An environment that a model has not played in yet tells nothing of its training.
    has_played = isinstance(model, BaseAlgorithm) and model.env and model._last_obs is not None
    if not (has_played and model.env.has_attr("source")):
        return np.empty(0, np.uint64)
    return np.array(source_prints(model.env.get_attr("source", 0)[0]), np.uint64)
