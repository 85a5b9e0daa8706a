"""Playing agents and rules on the same episodes."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jbqa_datasets.minari_export import with_absolute_paths
from jbqa_env.base.checks import one_of, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.seeds import given_or_test
from jbqa_env.interface.kinds import TRACKING, TRAFFIC
from jbqa_oracle.runner.episodes import Episodes
from jbqa_oracle.runner.jobs import Progress, Runner
from jbqa_oracle.runner.keys import system_key
from jbqa_oracle.runner.lineup import lineup
from jbqa_oracle.runner.methods import Method, RuleMethod
from jbqa_oracle.runner.provenance import provenance
from jbqa_oracle.runner.scores import ScoreTable
from jbqa_oracle.solvers import Solvers, solver_table
from jbqa_oracle.tracking.rules import TRACKING_RULES
from jbqa_oracle.traffic.rules import TRAFFIC_RULES
from jbqa_studies.episodes.report import EpisodeReport, at_speed

_SWEEP_PART = 5  # Each further speed gets one episode in so many.
_RULES: dict[str, Mapping[str, Any]] = {TRACKING.name: TRACKING_RULES, TRAFFIC.name: TRAFFIC_RULES}


def compare_episodes(
    env_id: str,
    policies: Mapping[str, Any] | None = None,
    *,
    rules: Solvers | None = None,
    episodes: int = 100,
    seed: int | None = None,
    speeds: Sequence[float] = (),
    delay_prices: Sequence[float] = (),
    best_of: int = 1,
    polish: float = 0.0,
    trust: bool = False,
    cache: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda done, total: None,
    **settings: Any,
) -> EpisodeReport:
    """Play agents and rules on the same episodes of an environment.

    Args:
        env_id: The id of any of JBQA's environments.
        policies: Agents by name, as in `compare`. An agent's `observation_space` and `action_space`
            choose the form of its observations and actions. At each step, a function is given the
            problem as the base station knows it.
        rules: Their names, or {name: its options}. In tracking, they are all of `TRACKING_RULES` by
            default, and shares are relative to "genie". With traffic, they are all of
            `TRAFFIC_RULES`, and the reference is "foresight". For single channels, they are
            solvers, and the reference is "search". The reference always plays.
        episodes: The number of episodes for each method.
        seed: The episodes have the seeds `seed`, `seed` + 1 and so on. By default, they are a fixed
            series of test episodes that no trainer draws.
        speeds: Further speeds in m/s, for a plot against speed. Each gets a fifth as many episodes.
        delay_prices: With traffic, further values of `delay_price`, for the plot of power against
            delay. Each gets all episodes, and the rules are tuned for it.
        best_of, polish, trust, cache, workers, scheduler: As in `compare`.
        progress: As in `compare`.
        settings: The environment's keywords, as for `gym.make`.

    Returns:
        An `EpisodeReport`, with each method's scores in each episode.

    Example:
        >>> report = jbqa.compare_episodes("JBQA-v0", rules="leverage", episodes=4)
        >>> list(report.summary())
        ['search', 'leverage']
    """
    count, seed = whole_number("episodes", episodes, 1), given_or_test(seed)
    if len(speeds) and settings.get("channels") is not None:
        raise ValueError("Frames from a file have their own motion, so there are no other speeds.")
    runner = Runner(cache=cache, workers=workers, scheduler=scheduler, progress=progress)
    settings, stream = with_absolute_paths(settings), functools.partial(_stream_of, seed)
    main = Episodes(env_id, settings, stream, count)
    few, by_speed, by_price = min(count, max(2, count // _SWEEP_PART)), {}, {}
    for speed in speeds:
        changed = settings | at_speed(main.setting.interface.kind, speed)
        by_speed[float(speed)] = Episodes(env_id, changed, stream, few, f" at speed={speed}")
    for price in delay_prices:
        changed, place = settings | {"delay_price": price}, f" at delay_price={price}"
        by_price[float(price)] = Episodes(env_id, changed, stream, count, place)

    effort: dict[str, Any] = {"best_of": best_of, "polish": polish}
    methods = lineup(policies, trust=trust, **effort)[0]
    named = _rules(main, rules)
    if taken := {each.name for each in methods} & {each.name for each in named}:
        raise ValueError(f"The name {taken.pop()!r} is taken by a rule. Rename the policy.")
    methods += named
    all_series = main, *by_speed.values(), *by_price.values()
    jobs = [runner.plan(series, each) for series in all_series for each in methods]
    facts = {"env_id": main.setting.env_id, "options": main.setting.options, "seed": seed}
    record = provenance(methods, **system_key(main.config), **facts, episodes=count, **effort)

    runs = runner.run(jobs)
    tables = {each: ScoreTable(main.config, runs[each], [named[0].name]) for each in runs}
    played = {each.name: main.setting.for_method(each) for each in reversed(methods)}
    further = ({x: tables[series] for x, series in each.items()} for each in (by_speed, by_price))
    return EpisodeReport(tables[main], runner.notes, record, played, *further)


def compare_trackers(
    policies: Mapping[str, Any] | None = None,
    *,
    rules: str | Iterable[str] | None = None,
    **options: Any,
) -> EpisodeReport:
    """Play agents and rules on the same episodes of JBQA-Tracking-v1.

    Args:
        policies: Agents by name, as in `compare_episodes`.
        rules: The names of tracking rules. By default, all play.
        options: The other keywords of `compare_episodes`.

    Returns:
        An `EpisodeReport`, whose shares are relative to the rule "genie".

    Example:
        >>> jbqa.compare_trackers(rules="hold", episodes=2, n_steps=5).plays["hold"].ee.shape
        (2, 5)
    """
    return compare_episodes(TRACKING.ids["indices"], policies, rules=rules, **options)


def _stream_of(seed: int, row: int) -> np.random.Generator:
    """That of `env.reset(seed=seed + row)`."""
    return np.random.default_rng(seed + row)


def _rules(series: Episodes, rules: Solvers | None) -> list[Method]:
    """Those of the environment's kind, with the reference first."""
    if (table := _RULES.get(series.setting.interface.kind.name)) is None:
        wanted = solver_table(("fmp", "rhc") if rules is None else rules)
        return lineup(None, {"search": {}} | wanted)[1]
    known = list(table)
    wanted = {known[0]: {}} | solver_table(known if rules is None else rules)
    names = sorted((one_of("rule", name, known) for name in wanted), key=known.index)
    return [RuleMethod(name, name, wanted[name]) for name in names]
