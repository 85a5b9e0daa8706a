"""Trackers, rules and users' agents on the same episodes."""

import itertools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from jbqa_agents.evaluation.loading import load_contestant
from jbqa_agents.evaluation.predictors import Predictor, act, as_trained, interface_of, is_function
from jbqa_agents.one_step.policy import Policy
from jbqa_agents.tracking.report import GENIE, Plays, TrackingReport
from jbqa_agents.tracking.tracker import Tracker
from jbqa_datasets.minari_export import Script, store_episodes, with_absolute_paths
from jbqa_env import Allocation, Problem
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import checked_keywords, one_of, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.seeds import TEST_SEED, given_or_test
from jbqa_env.interface import OPTIONS, Interface, every_interface
from jbqa_env.runtime.threads import breathe, count_workers, thread_map
from jbqa_env.system.allocation import check_feasible
from jbqa_env.tracking import ENV_IDS, TrackingSettings
from jbqa_env.tracking.knowledge import NOTES
from jbqa_oracle import TRACKING_RULES, TrackingRule
from jbqa_oracle.own_solvers import MethodError, as_allocation
from jbqa_oracle.tracking.agent import TrackingSeat

# A rule's name, or anything with Stable-Baselines3's `predict`.
Entrant = str | Predictor

_SWEEP_PART = 5  # Each further speed gets one episode in so many.


def compare_trackers(
    policies: Mapping[str, Any] | None = None,
    *,
    rules: str | Iterable[str] | None = None,
    episodes: int = 100,
    seed: int | None = None,
    speeds: Sequence[float] = (),
    trust: bool = False,
    workers: int | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
    **env_options: Any,
) -> TrackingReport:
    """Play every entrant on the episodes that `seed`, `seed` + 1 and so on give.

    Args:
        policies: by name, anything with `predict`. Its `observation_space` and `action_space`, if
            it has them, choose among the environment's views and forms. A function from `Problem`
            to `Allocation` is given the gains as they were last measured.
        rules: by default, all of `TRACKING_RULES`. The genie always plays, since shares are of it.
        seed: by default, a fixed series of test episodes that no trainer draws.
        speeds: at which to play a fifth as many episodes again, for the plot against speed.
        trust: whether a `.zip` model may run code from its files, such as classes of its own.
        env_options: as for `gym.make`.
    """
    count, seed = whole_number("episodes", episodes, 1), given_or_test(seed)
    loaded = {name: load_contestant(each, trust) for name, each in (policies or {}).items()}
    entrants = _entrants(loaded, rules)
    for name in env_options.keys() & set(OPTIONS):
        raise ValueError(f"Leave out {name}: each policy is played with its own spaces.")
    speeds = [TrackingSettings(speed=speed).speed for speed in speeds]
    if speeds and env_options.get("channels") is not None:
        raise ValueError("Frames from a file have their own motion, so there are no other speeds.")
    env_options = with_absolute_paths(env_options)
    seeds = range(seed, seed + count)
    few = seeds[: max(2, count // _SWEEP_PART)]
    counter, total = itertools.count(1), len(entrants) * (count + len(few) * len(speeds))

    def play_all(seeds: range, **changes: Any) -> dict[str, Plays]:
        return {
            name: _play(
                entrant,
                seeds,
                env_options | changes,
                workers,
                lambda: progress(next(counter), total),
            )
            for name, entrant in entrants.items()
        }

    plays = play_all(seeds)
    by_speed = {speed: play_all(few, speed=speed, speed_range=None) for speed in speeds}
    return TrackingReport(plays, by_speed, seed)


def export_episodes(
    report: TrackingReport, name: str, folder: PathLike, *, continuous: bool = False, **options: Any
) -> Path:
    """Store an entrant's episodes for Minari, by playing its actions again.

    Args:
        continuous: store them as JBQA-Tracking-Continuous-v1's, whose actions d3rlpy takes.
        options: the `observation` and `reward` to store, if not those that it played with.
    """
    plays = report.plays[one_of("entrant", name, report.plays)]
    if report.seed == TEST_SEED:
        raise ValueError(
            "These are the test episodes, on which a learner from this export would be scored. "
            "Give compare_trackers a seed."
        )
    scripts = [Script({"seed": report.seed + i}, each) for i, each in enumerate(plays.actions)]
    env_id = ENV_IDS["scores"] if continuous else plays.env_id
    checked_keywords(options, ("observation", "reward"))
    if plays.env_options.get("candidates") and env_id != plays.env_id:
        options["candidates"] = None  # The translated actions name codewords.
    with closing(gym.make(env_id, **plays.env_options | options)) as env:
        if env_id != plays.env_id:
            with closing(gym.make(plays.env_id, **plays.env_options)) as played:
                interface = env.get_wrapper_attr("interface")
                scripts = [_translated(script, played, interface) for script in scripts]
        return store_episodes(env, scripts, folder, name, f"{name} in {env_id}.")


def _translated(script: Script, env: gym.Env[Any, Any], interface: Interface) -> Script:
    """The actions of another interface for the chains that the script gets, after any repair."""
    env.reset(**script.start)
    infos = [env.step(action)[-1] for action in script.actions]
    actions = [interface.to_action(info["codewords"], info["bits"]) for info in infos]
    return script._replace(actions=np.array(actions))


def _entrants(policies: Mapping[str, Any], rules: str | Iterable[str] | None) -> dict[str, Entrant]:
    if isinstance(rules, str):
        rules = [name.strip() for name in rules.split(",") if name.strip()]
    wanted = {
        one_of("rule", name, TRACKING_RULES)
        for name in (TRACKING_RULES if rules is None else rules)
    }
    names = [name for name in TRACKING_RULES if name in wanted or name == GENIE]
    if taken := policies.keys() & names:
        raise ValueError(f"The name {taken.pop()!r} is taken by a rule. Rename the policy.")
    return {name: as_entrant(name, each) for name, each in policies.items()} | {n: n for n in names}


def as_entrant(name: str, policy: Any) -> Any:
    if isinstance(policy, Policy):
        raise ValueError(
            f"{name} decides on one fully known channel. Give a tracker, like pretrained-tracker."
        )
    return as_trained(_OnKnownGains(name, policy) if is_function(policy) else policy)


@dataclass(frozen=True)
class _OnKnownGains:
    name: str
    function: Callable[[Problem], object]
    seat: TrackingSeat | None = None

    def predict(self, observation: Any) -> tuple[Any, None]:
        assert self.seat is not None
        (known,), config = self.seat.read(observation)[0], self.seat.config
        try:
            allocation = as_allocation(self.function(Problem.from_gains(known.gains, config)))
            if not isinstance(allocation, Allocation):
                raise ValueError("Tracking chooses among the codewords, so it takes no combiner.")
            check_feasible(allocation, config)
        except Exception as error:
            raise MethodError.of(self.name, error) from error
        chains = allocation.codewords, allocation.bits
        return self.seat.actions([chains], [known.gains], is_batch=False), None


class _Episode(NamedTuple):
    objective: list[float]
    ee: list[float]
    actions: list[Any]
    seconds: list[float]


def _play(
    entrant: Entrant,
    seeds: range,
    options: Mapping[str, Any],
    workers: int | None,
    tick: Callable[[], object],
) -> Plays:
    with gym.make(ENV_IDS["indices"], **options) as plain:
        interface, sample = interface_for(entrant, plain), seated(entrant, plain)
        seen = entrant.seen if isinstance(entrant, Tracker) else ()
        if seen and plain.get_wrapper_attr("source").provenance()["channel_digest"] in seen:
            raise ValueError(
                "The tracker was trained on these frames, so it gets no score on them. Test on "
                "routes that were left out of training."
            )
    options = {**options, **interface.options}
    env_id = ENV_IDS[interface.action]

    def play_some(chosen: range) -> list[_Episode]:
        with closing(gym.make(env_id, **options)) as env:
            agent = seated(entrant, env)
            episodes = []
            for seed in chosen:
                episodes.append(play_episode(agent, env, env.reset(seed=seed)[0]))
                tick()
            return episodes

    # The first plays alone, to be timed. Nothing says that a user's agent or device can share.
    can_share = isinstance(entrant, str | Tracker | TrackingRule) and "receiver" not in options
    first, rest = play_some(seeds[:1]), seeds[1:]
    size = max(1, -(-len(rest) // (4 * count_workers(workers) if can_share else 1)))
    parts = thread_map(play_some, [rest[i : i + size] for i in range(0, len(rest), size)], workers)
    objective, ee, actions, seconds = map(
        np.array, zip(*first, *itertools.chain(*parts), strict=True)
    )
    return Plays(objective, ee, actions, usual_seconds(sample, seconds), env_id, dict(options))


def interface_for(entrant: Entrant, env: gym.Env[Any, Any]) -> Interface:
    return interface_of(
        entrant, list(every_interface(env.get_wrapper_attr("config"), ENV_IDS, NOTES))
    )


def usual_seconds(agent: Predictor, seconds: FloatArray) -> float:
    """Of one decision, from [episodes, steps], of which the first episode was played alone."""
    if isinstance(agent, TrackingRule) and agent.plans_ahead:  # A median would miss the planning.
        return float(seconds.mean(axis=1).min())
    return float(np.median(seconds[0]))


def seated(entrant: Entrant, env: gym.Env[Any, Any]) -> Predictor:
    """The agent for this environment. Our own kinds may be tied to another one."""
    match entrant:
        case str():
            return TrackingRule(env, entrant)
        case TrackingRule():
            return TrackingRule(env, entrant.name, entrant.seed, workers=1, **entrant.options)
        case _OnKnownGains():
            return replace(entrant, seat=TrackingSeat(env))
        case Tracker():
            return Tracker(entrant.network, env, switching=entrant.switching)
    return entrant


def play_episode(agent: Predictor, env: gym.Env[Any, Any], observation: Any) -> _Episode:
    state, is_over = None, False
    episode = _Episode([], [], [], [])
    while not is_over:
        breathe()
        start, is_first = time.perf_counter(), np.array([not episode.ee])
        action, state = act(agent, observation, state=state, episode_start=is_first)
        episode.seconds.append(time.perf_counter() - start)
        observation, reward, _, is_over, info = env.step(action)
        episode.objective.append(float(reward))
        episode.ee.append(info["ee"])
        episode.actions.append(np.array(action, env.action_space.dtype))
    return episode
