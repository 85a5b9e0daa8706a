"""Series of an environment's episodes."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from jbqa_env.interface import OPTIONS, Interface
from jbqa_env.interface.kinds import TRAFFIC
from jbqa_env.runtime.cores import Nature
from jbqa_env.runtime.threads import thread_map
from jbqa_oracle.runner.columns import Columns, stacked
from jbqa_oracle.runner.keys import described, series_key
from jbqa_oracle.runner.methods import Method
from jbqa_oracle.runner.overlap import check_unseen
from jbqa_oracle.runner.predictors import Step, play_episode
from jbqa_oracle.runner.series import Player, blamed_on
from jbqa_oracle.traffic.metrics import traffic_scores

_BLOCK_ROWS = 8
_AVERAGED = ("ee", "sum_rate", "outage", "active_chains")  # entries of the info


class Setting(NamedTuple):
    """An environment by its id and keywords, and the spaces that it has with those."""

    env_id: str
    options: dict[str, Any]
    interface: Interface

    def for_method(self, method: Method) -> "Setting":
        """The member of its family that has this method's spaces."""
        own = method.interface(self.interface)
        env_id = self.env_id if own.action == self.interface.action else own.kind.ids[own.action]
        return Setting(env_id, self.options | own.options, own)

    def make(self) -> gym.Env[Any, Any]:
        # By its spec, or Gymnasium would advise a newer version each time.
        return gym.make(gym.spec(self.env_id), **self.options)


@dataclass
class EpisodeBlock:
    rows: range
    setting: Setting
    stream: Callable[[int], np.random.Generator]

    @contextmanager
    def player(self, method: Method) -> Iterator[Player]:
        setting, own = self.setting.for_method(method), threading.local()

        def play_one(row: int) -> dict[str, Any]:
            if not hasattr(own, "env"):
                own.env = envs.enter_context(setting.make())
            own.env.unwrapped.np_random = self.stream(row)
            with blamed_on(method, row):
                method.reset()
                steps = list(play_episode(method.agent(own.env), own.env))
            has_powers = setting.interface.powers == "agent" or any(s.has_powers for s in steps)
            return _scored(steps, own.env.unwrapped) | {"own_powers": has_powers}

        def play(rows: range, workers: int) -> Columns:
            is_alone = setting.options.get("receiver", "model") != "model"  # on one device
            return stacked(method.name, thread_map(play_one, rows, 1 if is_alone else workers))

        with ExitStack() as envs:
            yield play

    def columns(self, played: Columns, workers: int) -> Columns:
        return {}


class Episodes:
    """A `Series` in which each episode draws from a random stream of its own.

    Args:
        stream: gives that stream for a row. It has to be picklable.
        options: the environment's keywords, apart from those that choose its spaces.
    """

    def __init__(
        self,
        env_id: str | EnvSpec,
        options: Mapping[str, Any],
        stream: Callable[[int], np.random.Generator],
        count: int,
        place: str = "",
    ) -> None:
        for name in options.keys() & set(OPTIONS):
            raise ValueError(f"Leave out {name}: each policy is played with its own spaces.")
        with gym.make(env_id, **options) as env:
            inner: Any = env.unwrapped
            if not isinstance(getattr(inner, "interface", None), Interface):
                raise ValueError(f"{env_id} is none of JBQA's environments.")
        options = gym.spec(inner.spec.id).kwargs | dict(options)
        self.setting = Setting(inner.spec.id, options, inner.interface)
        self.config, self.source, self.stream = inner.config, inner.source, stream
        self.count, self.place, self.most_rows = count, place, _BLOCK_ROWS
        is_ours = type(inner).__module__.startswith("jbqa_env.")
        self._is_ours = is_ours and options.get("receiver", "model") == "model"
        is_portable = self._is_ours and self.source.uses_paper_model
        self.nature: Nature = "portable" if is_portable else "local"

    def key(self) -> dict[str, Any] | None:
        env_id, options, _ = self.setting
        if not self._is_ours:
            return None
        start = self.stream(0).bit_generator.state
        settings = {"env": env_id, "options": options, "start": start}
        return series_key(self.source, 0) | dict(described(settings))

    def check(self, method: Method) -> list[str]:
        with closing(self.setting.for_method(method).make()) as env:
            method.agent(env)
            method.check_unseen(self.source)
            if self.setting.interface.kind.is_endless:
                return []

            def channels() -> Iterator[Any]:
                for row in range(self.count):
                    env.unwrapped.np_random = self.stream(row)
                    env.reset()
                    yield env.get_wrapper_attr("problem").channel

            return check_unseen(method.name, method.seen(), channels, self.source.pool is not None)

    def batch_rows(self, method: Method) -> int:
        return 0

    def block_rows(self, workers: int) -> int:
        return max(_BLOCK_ROWS, workers)

    def block(self, rows: range) -> EpisodeBlock:
        return EpisodeBlock(rows, self.setting, self.stream)


def _scored(steps: list[Step], env: Any) -> dict[str, Any]:
    """An episode's means over the steps that pay, and what happened at each."""
    paid = [step for step in steps if "ee" in step.info]
    rewards = [step.reward for step in paid]
    scores = {name: np.mean([step.info[name] for step in paid]) for name in _AVERAGED} | {
        "objective": np.mean(rewards),
        "objective_by_step": rewards,
        "ee_by_step": [step.info["ee"] for step in paid],
        "powers_by_step": [step.info["powers"] for step in paid],
        "actions": [step.action for step in steps],
        "seconds": sum(step.seconds for step in steps) / len(paid),
    }
    if env.kind == TRAFFIC:
        infos = [step.info for step in paid]
        scores |= traffic_scores(infos, env.settings, env.config.sample_rate)
        scores["cost"] = -np.mean(rewards)
    return scores
