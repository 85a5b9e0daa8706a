"""One interface to all that can decide on an allocation: solvers, policies, and users' agents."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from jbqa_agents.evaluation.predictors import Predictor, act, as_trained, interface_of, is_function
from jbqa_agents.one_step.policy import Policy
from jbqa_agents.tracking.tracker import Tracker
from jbqa_datasets import Dataset
from jbqa_env import Allocation, CombinerAllocation, Problem, SystemConfig, evaluate, optimize_power
from jbqa_env.interface import ENV_IDS, every_interface
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.allocation import check_feasible
from jbqa_oracle import METHODS, Expert, solve
from jbqa_oracle.own_solvers import MethodError, as_allocation

_TIMING_SECONDS = 2.0  # A slow solver is timed on fewer rows.


__all__ = ["Contestant", "Decision", "Predictor", "act", "interface_of"]


class Decision(NamedTuple):
    allocation: Allocation | CombinerAllocation
    repaired: bool = False


@dataclass(frozen=True)
class Contestant:
    decide: Callable[[Problem], Decision] | None  # None where only its stored labels are known
    stored: Callable[[int], Decision] | None = None  # the same decision, by row, from a dataset
    is_solver: bool = False
    is_action: bool = True  # False for receivers that have no codebook

    def decide_rows(
        self,
        indices: range,
        problems: Sequence[Problem],
        workers: int | None,
        name: str = "A policy",
    ) -> list[Decision]:
        """Feasible decisions, or a `MethodError` with the name and the row."""
        if self.stored is not None:
            return [self.stored(index) for index in indices]

        def decide_one(entry: tuple[int, Problem]) -> Decision:
            assert self.decide is not None
            try:
                decision = self.decide(entry[1])
                check_feasible(decision.allocation, entry[1].config)
            except MethodError as error:
                raise error.shifted(entry[0]) from error.__cause__
            except Exception as error:
                raise MethodError.of(name, error).shifted(entry[0]) from error
            return decision

        entries = list(zip(indices, problems, strict=True))
        return thread_map(decide_one, entries, workers if self.is_solver else 1)

    def seconds(self, problems: Sequence[Problem]) -> float:
        """Median time of one decision on its own, power control included."""
        if self.decide is None:
            return np.nan
        times: list[float] = []
        for problem in [problems[0], *problems]:  # The first call may have to load its kernels.
            start = time.perf_counter()
            self.decide(problem)
            times.append(time.perf_counter() - start)
            if sum(times[1:]) > _TIMING_SECONDS:
                break
        return float(np.median(times[1:]))


def for_solver(data: Dataset, method: str, options: Mapping[str, Any]) -> Contestant:
    def decide(problem: Problem) -> Decision:
        return Decision(solve(problem, method, data.settings["seed"], **options).allocation)

    def stored(index: int) -> Decision:
        return Decision(data.allocation(index, method))

    kind = data.kinds.get(method) or METHODS[method]
    return Contestant(
        decide if method in METHODS else None,
        stored if method in data.methods else None,
        is_solver=True,
        is_action=kind.receiver == "codebook",
    )


def for_policy(policy: Any, config: SystemConfig, samples: int, polish: float = 0.0) -> Contestant:
    if isinstance(policy, Policy):
        policy.network.architecture.check_fits(config)
        allocate = policy.allocate
        return Contestant(lambda problem: Decision(allocate(problem, samples, polish=polish)))
    if isinstance(policy, Tracker):
        raise ValueError("A tracker plays episodes of many steps. Score it with `jbqa track`.")
    if is_function(policy):
        return Contestant(lambda problem: Decision(as_allocation(policy(problem.as_known()))))
    if isinstance(policy, Expert):  # It may be tied to an environment of its own.
        own = gym.make(ENV_IDS["indices"], config=config, disable_env_checker=True)
        expert = Expert(own, policy.method, policy.seed, **policy.options)
        return Contestant(lambda problem: _play(expert, own, problem))
    policy = as_trained(policy)
    interface = interface_of(policy, list(every_interface(config, ENV_IDS)))
    options = interface.options
    env = gym.make(ENV_IDS[interface.action], config=config, disable_env_checker=True, **options)
    return Contestant(lambda problem: _play(policy, env, problem))


def for_best_label(problem: Problem, labels: Sequence[Decision]) -> Decision:
    """The best label's codewords and bits, with the powers that the environment would give them."""
    best = max((label.allocation for label in labels), key=lambda a: evaluate(problem, a).objective)
    assert isinstance(best, Allocation)
    return Decision(optimize_power(problem, best.codewords, best.bits))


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
