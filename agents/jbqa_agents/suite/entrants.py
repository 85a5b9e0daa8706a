"""Any kind of method, as something that plays some rows of a task."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np

from jbqa_agents.evaluation.contestants import Contestant, Decision, for_policy
from jbqa_agents.evaluation.loading import load_contestant
from jbqa_agents.evaluation.predictors import is_function
from jbqa_agents.one_step.policy import Policy
from jbqa_agents.overlap import channel_prints, count_seen, seen_by, user_prints
from jbqa_agents.suite.tasks import Task
from jbqa_agents.tracking.comparison import (
    as_entrant,
    interface_for,
    play_episode,
    seated,
    usual_seconds,
)
from jbqa_agents.tracking.tracker import Tracker
from jbqa_env.base.checks import NoEffectWarning, imported, one_of, warn
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.custom import takes
from jbqa_oracle import METHODS, TRACKING_RULES, TrackingRule, solve
from jbqa_oracle.methods import find_method, own_solvers
from jbqa_oracle.own_solvers import MethodError
from jbqa_oracle.studies.keys import code_in, described
from jbqa_oracle.studies.labels import Columns


class UnsuitedError(ValueError):
    """A method cannot do a task."""


class Player(NamedTuple):
    play: Callable[[range], Columns]  # the decisions on some rows, and their `seconds`
    interface: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Entrant:
    name: str
    kind: str  # "solver", "rule" or "agent"
    method: Any  # a name, or else the agent
    options: dict[str, Any]
    effort: tuple[int, float]
    workers: int

    @property
    def identity(self) -> Any:
        """All that its decisions depend on, or None if that cannot be told."""
        code = self.method
        if self.kind == "solver":
            code = next(iter(own_solvers([code])), code)
        elif type(code) in (Policy, Tracker):
            code = _weights_of(code)
        parts = described([self.name, code, self.options, self.effort])
        return None if any(record["version"] is None for record in code_in(parts)) else parts

    def player(self, task: Task, is_named: bool) -> Player:
        """Raises `UnsuitedError`. A function plays episodes only in a task that `is_named`."""
        if not task.tracks:
            with _unsuited():
                contestant = self._contestant(task)
            return Player(lambda rows: self._decide(contestant, task, rows), {})
        is_unasked = self.kind == "agent" and is_function(self.method) and not is_named
        if self.kind == "solver" or is_unasked:
            raise UnsuitedError("It decides on one known channel, and these tasks have episodes.")
        with _unsuited(), closing(task.make_env()) as env:
            if self.kind == "rule":
                entrant = TrackingRule(env, self.method, **self.options)
            else:
                entrant = as_entrant(self.name, self.method)
            interface = interface_for(entrant, env)
        spaces = {"action": interface.action, **interface.options}
        return Player(lambda rows: self._track(entrant, task, spaces, rows), spaces)

    def _contestant(self, task: Task) -> Contestant:
        if self.kind == "rule":
            raise ValueError("A tracking rule plays episodes of many steps.")
        if self.kind == "agent":
            contestant = for_policy(self.method, task.config, *self.effort)
            if _was_trained_on(self.method, task):
                raise ValueError(
                    "It was trained on users of this task, so its score would not be comparable. "
                    "For munich-v1, train on munich-train."
                )
            return dataclasses.replace(contestant, is_solver=type(self.method) is Policy)
        if (
            find_method(
                self.method, task.config, self.options, task.config.csi_error_db is not None
            ).receiver
            != "codebook"
        ):
            raise ValueError(f"{self.method} is another kind of receiver than the tasks have.")
        return Contestant(
            lambda p: Decision(solve(p, self.method, **self.options).allocation), None, True
        )

    def _decide(self, contestant: Contestant, task: Task, rows: range) -> Columns:
        columns = contestant.play(self.name, rows, task.problems(rows), self.workers)
        if "codewords" not in columns:
            raise MethodError(
                self.name, "The tasks' receivers have a codebook, and no combiner."
            ).shifted(rows.start)
        return {name: columns[name] for name in ("codewords", "bits", "powers", "seconds")}

    def _track(self, entrant: Any, task: Task, spaces: dict[str, Any], rows: range) -> Columns:
        def play(row: int) -> tuple[Any, float]:
            with closing(task.make_env(**spaces)) as env:
                try:
                    agent = seated(entrant, env)
                    episode = play_episode(agent, env, task.reset(env, row))
                except MethodError as error:
                    raise error.shifted(row) from error.__cause__
                except Exception as error:
                    raise MethodError.of(self.name, error).shifted(row) from error
                return episode.actions, usual_seconds(agent, np.array([episode.seconds]))

        # Two play alone, to be timed. Nothing says that a user's agent can share.
        alone = (
            rows
            if not isinstance(entrant, Tracker | TrackingRule)
            else rows[: 0 if rows.start else 2]
        )
        episodes = [*map(play, alone), *thread_map(play, rows[len(alone) :], self.workers)]
        actions, seconds = map(np.array, zip(*episodes, strict=True))
        seconds[len(alone) :] = np.nan
        seconds[: int(not rows.start and len(alone) > 1)] = np.nan  # The first may have to compile.
        return {"actions": actions, "seconds": seconds}


def entrant_of(
    method: Any, options: dict[str, Any], best_of: int, polish: float, workers: int, trust: bool
) -> Entrant:
    kind = "agent"
    name = os.path.basename(method) if isinstance(method, str | os.PathLike) else ""  # noqa: PTH119
    if isinstance(method, str) and method in TRACKING_RULES and method not in METHODS:
        kind = "rule"
    elif isinstance(method, str) and (method in METHODS or _names_solver(method)):
        kind = "solver"
        for option in options if method in METHODS else ():
            one_of(f"option of {method}:", option, METHODS[method].options)
    else:
        method = load_contestant(method, trust)
        name = name or getattr(method, "__name__", type(method).__name__)
        if callable(method) and takes(method, 2) and not takes(method, 1):
            raise ValueError(f"{name} takes a generator too, so name it with register_solver.")
        is_function(method)  # It refuses what is no agent at all.
        if options:
            raise ValueError(f"options are a solver's or a rule's, and {name} is neither.")
    if (best_of > 1 or polish) and not isinstance(method, Policy):
        warn("best_of and polish have no effect without a Policy of JBQA's own.", NoEffectWarning)
    return Entrant(name, kind, method, options, (best_of, polish), workers)


def _was_trained_on(agent: Any, task: Task) -> bool:
    training = agent.training if isinstance(agent, Policy) else {}
    sources = {each.get("channel_source") for each in (training, *training.get("datasets", ()))}
    if task.options.get("channels") == "munich-test" and sources & {"munich", "munich-test"}:
        return True  # A policy of format 4 or earlier has no prints of users.
    if not len(seen := seen_by(agent)):
        return False
    channels = [problem.channel for problem in task.problems()]
    return bool(count_seen(channel_prints(channels) + user_prints(channels), seen))


def _names_solver(name: str) -> bool:
    """Whether it is module:function, and that needs a random generator too."""
    if ":" not in name or os.path.exists(name) or name.lower().endswith((".zip", ".onnx")):  # noqa: PTH110
        return False
    function = imported("The method", name)
    return callable(function) and not takes(function, 1) and takes(function, 2)


def _weights_of(policy: Any) -> str:
    digest = hashlib.blake2b(digest_size=12)
    for network in filter(None, (policy.network, getattr(policy, "trust", None))):
        for values in network.state_dict().values():
            digest.update(values.cpu().numpy().tobytes())
    facts = (getattr(policy, name, None) for name in ("sequential", "trained_for", "switching"))
    return f"{digest.hexdigest()} {list(facts)}"


@contextmanager
def _unsuited() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise UnsuitedError(str(error)) from None
