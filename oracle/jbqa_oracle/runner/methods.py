"""What the runner asks of a method, and the kinds of method that need no network."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from jbqa_env import Allocation, CombinerAllocation, Problem, ProblemSource, SystemConfig
from jbqa_env.base.arrays import Array
from jbqa_env.interface import Interface, interfaces_for
from jbqa_env.interface.kinds import ONE_CHANNEL
from jbqa_env.runtime.cores import Nature
from jbqa_env.system.allocation import chain_order
from jbqa_oracle.batches import Batched, Choices
from jbqa_oracle.expert import Expert
from jbqa_oracle.own_solvers import as_allocation
from jbqa_oracle.runner.keys import described, versions_in
from jbqa_oracle.runner.predictors import Predictor, interface_of, play_episode
from jbqa_oracle.solution import Solution
from jbqa_oracle.solvers import METHODS, find_method, is_built_in, own_solvers, solve
from jbqa_oracle.tracking.rules import TRACKING_RULES, TrackingRule
from jbqa_oracle.traffic.rules import TRAFFIC_RULES, TrafficRule

RULES: dict[str, Any] = TRACKING_RULES | TRAFFIC_RULES  # Each says what it `reads` of the truth.


class Decision(NamedTuple):
    allocation: Allocation | CombinerAllocation
    repaired: bool = False  # whether an environment had to make its action feasible
    solution: Solution | None = None  # if a solver has scored it already
    has_powers: bool = True  # If not, they are power control's, which an environment does itself.


Decider = Callable[[Problem], Decision]


@dataclass
class Method:
    """A function of one problem, and the protocol that every other kind of method follows.

    Attributes:
        name: methods that share one are its training seeds.
        given: what the user has given, or what was loaded for them.
        file: the name and the hash of the file that it was loaded from.
    """

    name: str
    given: Any
    file: dict[str, str] = field(default_factory=dict, kw_only=True)

    def decider(self, config: SystemConfig) -> Decider:
        """How it decides this system's problems. A `ValueError` says why it cannot."""

        def decide(problem: Problem) -> Decision:
            if (batched := self.batched()) is not None:
                choices = batched.choose([problem])
                return Decision(choices.allocation(problem, 0), has_powers=choices.sent is not None)
            result = self.given(problem.lend())
            is_pair = isinstance(result, tuple) and len(result) == 2
            return Decision(as_allocation(result, problem), has_powers=not is_pair)

        return decide

    def batched(self) -> Batched | None:
        """The user's function, if it is to be given many problems at once."""
        return self.given if isinstance(self.given, Batched) else None

    def chooser(self) -> Callable[[Sequence[Problem]], Choices] | None:
        """How it decides many problems at once, if it can."""
        return None if (batched := self.batched()) is None else batched.choose

    def reset(self) -> None:
        """Tell it that an episode begins, if it has a memory. A single problem is an episode."""
        if callable(reset := getattr(getattr(self.given, "__self__", self.given), "reset", None)):
            reset()

    def interface(self, usual: Interface) -> Interface:
        """The spaces in which it plays episodes, in the system and the kind of these."""
        return Interface(usual.config, kind=usual.kind)

    def agent(self, env: gym.Env[Any, Any]) -> Predictor:
        """How it plays this environment, which has those spaces. A `ValueError` says why not."""
        return _OnKnownProblems(self.decider(env.get_wrapper_attr("config")), env)

    def with_effort(self, best_of: int, polish: float) -> list["Method"]:
        """Its further lines in a table, if it can spend more time on a decision."""
        return []

    def is_shared(self) -> bool:
        """Whether threads and other machines may run it. A user's agent may have a state."""
        return False

    def nature(self) -> Nature:
        """How its work can be spread over cores, as in `Work`."""
        return "local"

    def proves_bound(self) -> bool:
        return False

    def seen(self) -> Array:
        """The fingerprints of the channels and users that it is known to have been trained on."""
        return np.empty(0, np.uint64)

    def check_unseen(self, source: ProblemSource) -> None:
        """Refuse to play episodes from a source that it is known to have been trained on."""

    def record(self) -> Any:
        """All that its decisions depend on, as JSON can hold it."""
        return described(self.given)

    def versions(self) -> dict[str, str | None]:
        """That of each piece of the user's code in it, by role. None where none is stated."""
        return versions_in({self.name: self.record()})


@dataclass
class SolverMethod(Method):
    """`given` is a key of `METHODS`."""

    options: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0

    def decider(self, config: SystemConfig) -> Decider:
        has_powers = find_method(self.given, config, self.options).choose is None
        if self.batched() is not None:
            return super().decider(config)

        def decide(problem: Problem) -> Decision:
            solution = solve(problem, self.given, self.seed, **self.options)
            return Decision(solution.allocation, solution=solution, has_powers=has_powers)

        return decide

    def batched(self) -> Batched | None:
        functions = (each.function for each in own_solvers([self.given]))
        return next((each for each in functions if isinstance(each, Batched)), None)

    def chooser(self) -> Callable[[Sequence[Problem]], Choices] | None:
        if (choose := METHODS[self.given].choose) is None:
            return super().chooser()

        def choose_all(problems: Sequence[Problem]) -> Choices:
            codewords, bits = choose(problems, self.seed)
            order = np.arange(len(problems))[:, None], chain_order(codewords, problems[0].config)
            return Choices(codewords[order], bits[order])

        return choose_all

    def is_shared(self) -> bool:
        return True

    def nature(self) -> Nature:
        if not is_built_in(self.given):
            return "local"
        return "compiled" if METHODS[self.given].is_compiled else "portable"

    def proves_bound(self) -> bool:
        return self.given in METHODS and METHODS[self.given].proves_bound

    def record(self) -> Any:
        return {"solver": self.given, "options": described(self.options), "seed": self.seed}

    def versions(self) -> dict[str, str | None]:
        code = {f"the solver {each.name}": each for each in own_solvers([self.given])}
        options = {f"the option {name} of {self.given}": v for name, v in self.options.items()}
        return versions_in(described(code | options))


class PredictorMethod(Method):
    """`given` has `predict`, and plays in an environment with its own spaces."""

    has_exact_spaces = False  # as in `interface_of`

    def decider(self, config: SystemConfig) -> Decider:
        interface = self.interface(Interface(config))
        env_id = ONE_CHANNEL.ids[interface.action]
        env = gym.make(env_id, config=config, disable_env_checker=True, **interface.options)
        agent = self.agent(env)

        def decide(problem: Problem) -> Decision:
            info = list(play_episode(agent, env, {"problem": problem}))[-1].info
            chosen = info["codewords"], info["bits"], info["powers"], info.get("precoders")
            return Decision(Allocation(*chosen), info["repaired"])

        return decide

    def interface(self, usual: Interface) -> Interface:
        observed = getattr(self.given, "observation_space", None)
        candidates = list(interfaces_for(observed, usual.config, usual.kind))
        if observed is None:
            candidates.insert(0, usual)
        return interface_of(self.given, candidates, self.has_exact_spaces)

    def agent(self, env: gym.Env[Any, Any]) -> Predictor:
        agent: Predictor = self.given
        if type(agent) is Expert:  # It is tied to an environment of its own.
            return Expert(env, agent.method, agent.seed, **agent.options)
        return agent


@dataclass
class RuleMethod(SolverMethod):
    """`given` is a key of `RULES`."""

    # A traffic rule's options, by system and traffic. Other processes need not tune them again.
    _tuned: dict[Any, Mapping[str, float]] = field(default_factory=dict, init=False)

    def decider(self, config: SystemConfig) -> Decider:
        kind = "tracking" if self.given in TRACKING_RULES else "traffic"
        raise ValueError(f"A {kind} rule plays episodes of many steps.")

    def agent(self, env: gym.Env[Any, Any]) -> Predictor:
        if self.given in TRACKING_RULES:
            return TrackingRule(env, self.given, self.seed, workers=1, **self.options)
        key = env.get_wrapper_attr("config"), getattr(env.unwrapped, "settings", None)
        rule = TrafficRule(env, self.given, **self._tuned.get(key, self.options))
        self._tuned[key] = rule.options
        return rule

    def nature(self) -> Nature:
        return "portable"

    def record(self) -> Any:
        return {"rule": self.given, "options": described(self.options), "seed": self.seed}

    def versions(self) -> dict[str, str | None]:
        return {}


@dataclass
class _OnKnownProblems:
    """Plays episodes by deciding, at each step, the problem as the receiver knows it."""

    decide: Decider
    env: gym.Env[Any, Any]

    def predict(self, observation: Array) -> tuple[Array | Allocation, None]:
        problem = self.env.get_wrapper_attr("known_problem")
        decision = self.decide(problem)
        allocation = problem.checked(decision.allocation)
        if not isinstance(allocation, Allocation):
            raise ValueError("An environment chooses among codewords, so it takes no combiner.")
        if decision.has_powers:
            return allocation, None
        interface = self.env.get_wrapper_attr("interface")
        return interface.to_action(allocation.codewords, allocation.bits), None
