"""From a user's method to a figure: every method, at every point of a grid of settings."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from jbqa_agents.evaluation.contestants import Contestant, for_policy
from jbqa_agents.evaluation.loading import load_contestant
from jbqa_agents.evaluation.provenance import provenance
from jbqa_agents.evaluation.scores import ScoreTable, best_among
from jbqa_agents.one_step.policy import Policy
from jbqa_agents.overlap import refuse_training_rows, seen_by
from jbqa_agents.sweeps.grid import check_noise_is_chosen, checked_grid, in_words
from jbqa_agents.sweeps.result import Point, SweepResult
from jbqa_env import Problem, ProblemSource, open_source
from jbqa_env.base.arrays import ComplexArray
from jbqa_env.base.checks import real_number, refuse_swapped, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.seeds import given_or_test
from jbqa_oracle.methods import Solvers, checked_solvers
from jbqa_oracle.own_solvers import MethodError
from jbqa_oracle.studies.jobs import Job, check_rows_fit, part_size, run_jobs
from jbqa_oracle.studies.keys import settings_of, versions_of
from jbqa_oracle.studies.labels import Columns, joined, problems_of

__all__ = ["SweepResult", "sweep"]


def sweep(
    grid: Mapping[str, Iterable[Any]],
    policies: Mapping[str, Any] | None = None,
    *,
    solvers: Solvers = ("fmp", "search", "rhc"),
    samples: int = 200,
    seed: int | None = None,
    cache: PathLike | None = None,
    best_of: int = 1,
    polish: float = 0.0,
    trust: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
    **options: Any,
) -> SweepResult:
    """Score solvers and policies on the same draws of users and paths, at each point of a grid.

    Args:
        grid: a setting and its values. A second setting gives a panel for each of its values.
            The values may be a dict, whose keys then label them. Under a name that is no setting,
            each value is a dict of settings, to vary several at once.
        policies: by name; each a `Policy`, anything with `predict`, a function from `Problem` to
            `Allocation`, or a name as on the command line. A list is one method's training seeds.
        solvers: method names, or {method: its options}.
        seed: by default, a fixed series of test channels that no dataset or trainer draws.
        cache: a folder for the solvers' results, so that no later run has to find them again.
            Those that a function of your own has a part in are kept only if it has a `version`.
        best_of, polish: as `Policy.allocate` takes `samples` and `polish`.
        trust: whether a `.zip` model may run code from its files, such as classes of its own.
        scheduler: the address of a Dask scheduler, whose workers then run the solvers.
        options: the other settings, and the channels, as for `open_source`.
    """
    refuse_swapped(grid, Policy, "sweep(grid, policies)")
    axes, runs = checked_grid(grid, options), _checked_runs(policies or {}, trust)
    samples, seed = whole_number("samples", samples, 1), given_or_test(seed)
    effort = whole_number("best_of", best_of, 1), real_number("polish", polish, 0, 1e5)
    labels_of = {name: list(values) for name, values in axes.items()}
    points = [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]

    seen = {name: np.concatenate(list(map(seen_by, own))) for name, own in runs.items()}

    with ExitStack() as stack:
        sources, tables, seats = [], [], []
        for point in points:
            with _naming(f"At {in_words(point)}"):
                settings = {k: v for name in point for k, v in axes[name][point[name]].items()}
                sources.append(source := open_source(**options | settings))
                stack.callback(source.close)
                check_rows_fit([source.config] * len(points) * max(len(runs), 1), samples)
                source.check_rows(samples)
                for name in runs:
                    refuse_training_rows(name, seen[name], _channels_in(source, seed, samples))
                tables.append(
                    checked_solvers(solvers, source.config) if solvers or not runs else {}
                )
            if taken := runs.keys() & tables[-1].keys():
                raise ValueError(
                    f"The name {taken.pop()!r} is taken by a solver. Rename the policy."
                )
            seats.append({name: _seated(name, runs[name], point, source, effort) for name in runs})

        check_noise_is_chosen(sources)
        done, total = 0, samples * len(points) * (len(tables[0]) + sum(map(len, runs.values())))

        def advance(rows: int) -> None:
            nonlocal done
            progress(done := done + rows, total)

        jobs = [
            Job.of(source, seed, method, own, f" at {in_words(point)}")
            for point, source, table in zip(points, sources, tables, strict=True)
            for method, own in table.items()
        ]
        labels = iter(
            run_jobs(
                jobs, samples, cache=cache, workers=workers, scheduler=scheduler, progress=advance
            )
        )
        results, systems = [], []
        for point, source, table, seat in zip(points, sources, tables, seats, strict=True):
            problems = functools.partial(_problems_in, source, seed)
            lines = _play(seat, point, problems, samples, part_size(source.config), advance)
            lines |= {method: [next(labels)] for method in table}
            results.append(
                Point(point, ScoreTable(source.config, lines, best_among(lines, table), problems))
            )
            channels = {"channels": getattr(source.pool, "name", source.function) or "model"}
            systems.append(
                {
                    "point": point,
                    "config": settings_of(source.config),
                    "snr_range": source.snr_range,
                }
                | channels
                | {"versions": versions_of(source.config, table)}
            )
    facts = {
        "seed": seed,
        "samples": samples,
        "solvers": tables[0],
        "best_of": best_of,
        "polish": polish,
    }
    return SweepResult(
        labels_of, results, tuple(tables[0]), provenance(runs, **facts, points=systems)
    )


def _problems_in(source: ProblemSource, seed: int, rows: range) -> list[Problem]:
    return problems_of(source.config, *source.rows(seed, rows))


def _channels_in(source: ProblemSource, seed: int, count: int) -> Iterator[ComplexArray]:
    size = part_size(source.config)
    for first in range(0, count, size):
        yield from source.rows(seed, range(first, min(first + size, count)))[0]


def _checked_runs(policies: Mapping[str, Any], trust: bool) -> dict[str, list[Any]]:
    if not isinstance(policies, Mapping):
        raise ValueError('Give each policy a name, as in {"mine": policy}.')
    runs = {}
    for name, given in policies.items():
        runs[str(name)] = [
            load_contestant(each, trust)
            for each in (given if isinstance(given, list | tuple) else [given])
        ]
        if not runs[str(name)]:
            raise ValueError(f"The list of {name} is empty.")
    return runs


def _seated(
    name: str,
    runs: list[Any],
    point: Mapping[str, Any],
    source: ProblemSource,
    effort: tuple[int, float],
) -> list[Contestant]:
    with _naming(f"{name} does not fit {in_words(point)}"):
        return [for_policy(run, source.config, *effort) for run in runs]


def _play(
    seats: Mapping[str, list[Contestant]],
    point: Mapping[str, Any],
    problems_in: Callable[[range], list[Problem]],
    samples: int,
    size: int,
    advance: Callable[[int], None],
) -> dict[str, list[Columns]]:
    """Each policy's scores under each of its training seeds."""
    parts = {name: [list[Columns]() for _ in seated] for name, seated in seats.items()}
    for first in range(0, samples if seats else 0, size):
        problems = problems_in(rows := range(first, min(first + size, samples)))
        for name, seated in seats.items():
            for contestant, own in zip(seated, parts[name], strict=True):
                try:
                    own.append(contestant.play(name, rows, problems))
                except MethodError as error:
                    error.place = f" at {in_words(point)}"
                    raise
                advance(len(rows))
    return {name: [joined(name, run) for run in own] for name, own in parts.items()}


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
