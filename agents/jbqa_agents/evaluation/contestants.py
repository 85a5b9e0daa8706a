"""One interface to all that can decide on an allocation: solvers, policies, and users' agents."""

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from jbqa_agents.policy import Policy
from jbqa_datasets import Dataset
from jbqa_env import Allocation, CombinerAllocation, Problem, SystemConfig, evaluate, optimize_power
from jbqa_env.observations import observation_space
from jbqa_env.threads import thread_map
from jbqa_oracle import METHODS, solve

_TIMING_SECONDS = 2.0  # A slow solver is timed on fewer rows.


class Predictor(Protocol):
    """Stable-Baselines3's `predict`. An `observation_space` attribute marks a sequential agent."""

    @property
    def predict(self) -> Callable[..., tuple[Any, Any]]: ...


class Decision(NamedTuple):
    allocation: Allocation | CombinerAllocation
    repaired: bool = False


@dataclass(frozen=True)
class Contestant:
    decide: Callable[[Problem], Decision]
    stored: Callable[[int], Decision] | None = None  # the same decision, by row, from a dataset
    is_solver: bool = False
    is_action: bool = True  # False for receivers that have no codebook

    def decide_rows(
        self, indices: range, problems: Sequence[Problem], workers: int | None
    ) -> list[Decision]:
        if self.stored is not None:
            return [self.stored(index) for index in indices]
        return thread_map(self.decide, problems, workers if self.is_solver else 1)

    def seconds(self, problems: Sequence[Problem]) -> float:
        """Median time of one decision on its own, power control included."""
        times: list[float] = []
        for problem in [problems[0], *problems]:  # The first call may have to load its kernels.
            start = time.perf_counter()
            self.decide(problem)
            times.append(time.perf_counter() - start)
            if sum(times[1:]) > _TIMING_SECONDS:
                break
        return float(np.median(times[1:]))


def for_solver(data: Dataset, method: str, options: Mapping[str, Any]) -> Contestant:
    return Contestant(
        lambda problem: Decision(
            solve(problem, method, data.settings["seed"], **options).allocation
        ),
        (lambda index: Decision(data.allocation(index, method)))
        if method in data.methods
        else None,
        is_solver=True,
        is_action=METHODS[method].receiver == "codebook",
    )


def for_policy(policy: Policy | Predictor, config: SystemConfig, samples: int) -> Contestant:
    if isinstance(policy, Policy):
        policy.network.architecture.check_fits(config)
        return Contestant(lambda problem: Decision(policy.allocate(problem, samples)))
    if not callable(getattr(policy, "predict", None)):
        raise ValueError(f"A policy needs a predict method, which {policy!r} lacks.")
    env = gym.make(_env_id(policy, config), config=config, disable_env_checker=True)
    return Contestant(lambda problem: _play(policy, env, problem))


def for_best_label(problem: Problem, labels: Sequence[Decision]) -> Decision:
    """The best label's codewords and bits, with the powers that the environment would give them."""
    best = max((label.allocation for label in labels), key=lambda a: evaluate(problem, a).objective)
    assert isinstance(best, Allocation)
    return Decision(optimize_power(problem, best.codewords, best.bits))


def _env_id(policy: Predictor, config: SystemConfig) -> str:
    shapes = {
        observation_space(config).shape: "JBQA-v0",
        observation_space(config, sequential=True).shape: "JBQA-Sequential-v0",
    }
    space = getattr(policy, "observation_space", observation_space(config))
    if space.shape not in shapes:
        raise ValueError(
            f"The policy observes shape {space.shape}, but this dataset's system gives "
            f"{' or '.join(map(str, shapes))}. Use a dataset with its n_codewords and n_users."
        )
    return shapes[space.shape]


def _play(policy: Predictor, env: gym.Env[Any, Any], problem: Problem) -> Decision:
    accepted = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    observation, info = env.reset(options={"problem": problem})
    state, ended = None, False
    while not ended:
        offered = {"state": state, "episode_start": np.array([not info]), "deterministic": True}
        if env.has_wrapper_attr("action_masks"):
            offered["action_masks"] = env.get_wrapper_attr("action_masks")()
        keywords = {name: value for name, value in offered.items() if takes_any or name in accepted}
        action, state = policy.predict(observation, **keywords)
        observation, _, ended, _, info = env.step(action)
    return Decision(Allocation(info["codewords"], info["bits"], info["powers"]), info["repaired"])
