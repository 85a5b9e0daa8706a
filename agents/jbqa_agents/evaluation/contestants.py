"""One interface to all that can decide on an allocation: solvers, policies, and users' agents."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from jbqa_agents.evaluation.predictors import Predictor, act, as_trained, interface_of, is_function
from jbqa_agents.one_step.onnx_agent import OnnxAgent
from jbqa_agents.one_step.policy import Policy
from jbqa_agents.tracking.tracker import Tracker
from jbqa_datasets import Dataset
from jbqa_env import Allocation, CombinerAllocation, Problem, SystemConfig, optimize_power
from jbqa_env.interface import ENV_IDS, every_interface
from jbqa_oracle import Expert, Solution, solve
from jbqa_oracle.own_solvers import MethodError, as_allocation
from jbqa_oracle.studies.labels import Columns, columns_of, decide_rows, time_alone

__all__ = ["Contestant", "Decision", "Predictor", "act", "interface_of"]


class Decision(NamedTuple):
    allocation: Allocation | CombinerAllocation
    repaired: bool = False


@dataclass(frozen=True)
class Contestant:
    decide: Callable[[Problem], Decision] | None  # None where only its stored labels are known
    stored: Callable[[int], Decision] | None = None  # the same decision, by row, from a dataset
    is_solver: bool = False

    def play(
        self, name: str, rows: range, problems: Sequence[Problem], workers: int | None = 1
    ) -> Columns:
        """Its allocations, their scores and its times, or a `MethodError` that names the row."""

        def decide(problem: Problem) -> Decision:
            assert self.decide is not None
            try:
                problem.checked((decision := self.decide(problem)).allocation)
            except MethodError:
                raise
            except Exception as error:
                raise MethodError.of(name, error) from error
            return decision

        seconds = np.full(len(rows), np.nan)
        if self.stored is None:
            threads = workers if self.is_solver else 1  # Nothing says that a policy can share.
            decisions, seconds = decide_rows(decide, problems, rows.start, threads, not rows.start)
        else:
            decisions = list(map(self.stored, rows))
            if self.decide is not None and not rows.start:
                seconds = time_alone(decide, problems)[1]
        solutions = [
            Solution.as_given(p, d.allocation) for p, d in zip(problems, decisions, strict=True)
        ]
        repaired = np.array([decision.repaired for decision in decisions])
        return columns_of(name, solutions) | {"repaired": repaired, "seconds": seconds}


def for_solver(
    data: Dataset, method: str, options: Mapping[str, Any] | None, is_stored: bool = True
) -> Contestant:
    """Without `options`, it cannot be run."""

    def decide(problem: Problem) -> Decision:
        return Decision(solve(problem, method, data.settings["seed"], **options or {}).allocation)

    def stored(index: int) -> Decision:
        return Decision(data.allocation(index, method))

    is_stored &= method in data.methods
    return Contestant(None if options is None else decide, stored if is_stored else None, True)


def for_policy(policy: Any, config: SystemConfig, samples: int, polish: float = 0.0) -> Contestant:
    if isinstance(policy, Policy):
        policy.network.architecture.check_fits(config)
        allocate = policy.allocate
        return Contestant(lambda problem: Decision(allocate(problem, samples, polish=polish)))
    if isinstance(policy, Tracker):
        raise ValueError("A tracker plays episodes of many steps. Score it with `jbqa track`.")
    if is_function(policy):
        return Contestant(lambda problem: Decision(as_allocation(policy(problem.lend()))))
    if isinstance(policy, Expert):  # It may be tied to an environment of its own.
        own = gym.make(ENV_IDS["indices"], config=config, disable_env_checker=True)
        expert = Expert(own, policy.method, policy.seed, **policy.options)
        return Contestant(lambda problem: _play(expert, own, problem))
    if isinstance(policy, OnnxAgent):
        policy.check_fits(config)
    policy = as_trained(policy)
    interface = interface_of(policy, list(every_interface(config, ENV_IDS)))
    options = interface.options
    env = gym.make(ENV_IDS[interface.action], config=config, disable_env_checker=True, **options)
    return Contestant(lambda problem: _play(policy, env, problem))


def for_best_label(
    rows: range, problems: Sequence[Problem], labels: Sequence[Columns]
) -> Contestant:
    """The best label's codewords and bits, with the powers that the environment would give them."""

    def replayed(index: int) -> Decision:
        row = index - rows.start
        best = max(labels, key=lambda columns: columns["objective"][row])
        return Decision(optimize_power(problems[row], best["codewords"][row], best["bits"][row]))

    return Contestant(None, replayed)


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
