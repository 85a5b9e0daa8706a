"""One interface to all that can decide on an allocation: solvers, policies, and users' agents."""

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from jbqa_agents.one_step.policy import Policy
from jbqa_agents.tracking.tracker import Tracker
from jbqa_datasets import Dataset
from jbqa_env import Allocation, CombinerAllocation, Problem, SystemConfig, evaluate, optimize_power
from jbqa_env.interface import ENV_IDS, Interface, every_interface
from jbqa_env.runtime.threads import thread_map
from jbqa_oracle import METHODS, Expert, solve

_TIMING_SECONDS = 2.0  # A slow solver is timed on fewer rows.


class Predictor(Protocol):
    """Stable-Baselines3's `predict`. Its spaces, if it has any, say where it is played."""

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


def for_policy(
    policy: Policy | Predictor, config: SystemConfig, samples: int, polish: float = 0.0
) -> Contestant:
    if isinstance(policy, Policy):
        policy.network.architecture.check_fits(config)
        allocate = policy.allocate
        return Contestant(lambda problem: Decision(allocate(problem, samples, polish=polish)))
    if isinstance(policy, Tracker):
        raise ValueError("A tracker plays episodes of many steps. Score it with `jbqa track`.")
    if not callable(getattr(policy, "predict", None)):
        raise ValueError(f"A policy needs a predict method, which {policy!r} lacks.")
    if isinstance(policy, Expert):  # It may be tied to an environment of its own.
        policy = Expert(config, policy.method, policy.seed, **policy.options)
    interface = interface_of(policy, list(every_interface(config, ENV_IDS)))
    options: dict[str, Any] = {"observation": interface.observation, "powers": interface.powers}
    env = gym.make(ENV_IDS[interface.action], config=config, disable_env_checker=True, **options)
    return Contestant(lambda problem: _play(policy, env, problem))


def for_best_label(problem: Problem, labels: Sequence[Decision]) -> Decision:
    """The best label's codewords and bits, with the powers that the environment would give them."""
    best = max((label.allocation for label in labels), key=lambda a: evaluate(problem, a).objective)
    assert isinstance(best, Allocation)
    return Decision(optimize_power(problem, best.codewords, best.bits))


def interface_of(policy: object, candidates: Sequence[Interface]) -> Interface:
    """The candidate that has the policy's spaces. Without any, it is the first."""
    observed = getattr(policy, "observation_space", None)
    acted = getattr(policy, "action_space", None)
    fitting = [c for c in candidates if acted is None or _is_alike(acted, c.action_space())]
    if not fitting:
        raise ValueError(
            f"The policy acts in {acted}, which no environment of this system has. Use the "
            "n_codewords, n_chains and bit limits that it was trained with."
        )
    if observed is None:
        return fitting[0]
    # Two views can be of one size, and then their bounds tell them apart.
    exact = [c for c in fitting if observed == c.observation_space()]
    for candidate in exact or fitting:
        if observed.shape == candidate.observation_space().shape:
            return candidate
    shapes = dict.fromkeys(f"{c.observation_space().shape} as {c.observation}" for c in fitting)
    raise ValueError(
        f"The policy observes shape {observed.shape}, but this system gives {', '.join(shapes)}. "
        "Use the n_codewords and n_users that it was trained with."
    )


def _is_alike(first: gym.Space[Any], second: gym.Space[Any]) -> bool:
    return type(first) is type(second) and gym.spaces.flatdim(first) == gym.spaces.flatdim(second)


def act(policy: Predictor, observation: Any, **offered: Any) -> tuple[Any, Any]:
    """A deterministic `predict`, with those of the keywords that the policy takes."""
    accepted = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    offered["deterministic"] = True
    keywords = {name: value for name, value in offered.items() if takes_any or name in accepted}
    return policy.predict(observation, **keywords)


def _play(policy: Predictor, env: gym.Env[Any, Any], problem: Problem) -> Decision:
    observation, info = env.reset(options={"problem": problem})
    state, starts, ended = None, True, False
    while not ended:
        masks = {"action_masks": info["action_mask"] > 0} if "action_mask" in info else {}
        action, state = act(
            policy, observation, state=state, episode_start=np.array([starts]), **masks
        )
        observation, _, ended, _, info = env.step(action)
        starts = False
    allocation = Allocation(info["codewords"], info["bits"], info["powers"], info.get("precoders"))
    return Decision(allocation, info["repaired"])
