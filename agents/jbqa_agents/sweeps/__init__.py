"""From a user's method to a figure: every method, at every point of a grid of settings."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from jbqa_agents.evaluation.comparison import TrainingOverlapWarning
from jbqa_agents.evaluation.contestants import Contestant, for_policy
from jbqa_agents.evaluation.loading import load_contestant
from jbqa_agents.one_step.policy import Policy
from jbqa_agents.sweeps.result import Point, SweepResult
from jbqa_env import ProblemSource, open_source
from jbqa_env.base.checks import one_of, real_number, refuse_swapped, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.system.config import FIELDS
from jbqa_env.system.problem import fingerprint
from jbqa_oracle import Solution
from jbqa_oracle.methods import METHODS, Solvers, checked_solvers
from jbqa_oracle.own_solvers import MethodError
from jbqa_oracle.studies.cache import Columns
from jbqa_oracle.studies.labels import Job, blocks, columns_of, joined, problems_of, run_jobs

__all__ = ["SweepResult", "sweep"]


def sweep(
    grid: Mapping[str, Iterable[Any]],
    policies: Mapping[str, Any] | None = None,
    *,
    solvers: Solvers = ("fmp", "search", "rhc"),
    samples: int = 200,
    seed: int = 0,
    cache: PathLike | None = None,
    best_of: int = 1,
    polish: float = 0.0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
    **options: Any,
) -> SweepResult:
    """Score solvers and policies on the same draws of users and paths, at each point of a grid.

    Args:
        grid: a setting and its values. A second setting gives a panel for each of its values.
            The values may be a dict, whose keys then label them.
        policies: by name; each a `Policy`, anything with `predict`, a function from `Problem` to
            `Allocation`, or a name as on the command line. A list is one method's training seeds.
        solvers: method names, or {method: its options}.
        cache: a folder for the solvers' results, so that no later run has to find them again.
        best_of, polish: as `Policy.allocate` takes `samples` and `polish`.
        scheduler: the address of a Dask scheduler, whose workers then run the solvers.
        options: the other settings, and the channels, as for `open_source`.
    """
    refuse_swapped(grid, Policy, "sweep(grid, policies)")
    axes, runs = _checked_grid(grid, options), _checked_runs(policies or {})
    samples, seed = whole_number("samples", samples, 1), whole_number("seed", seed, 0, 2**53)
    effort = whole_number("best_of", best_of, 1), real_number("polish", polish, 0, 1e5)
    labels_of = {name: list(values) for name, values in axes.items()}
    points = [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]

    with ExitStack() as stack:
        sources, tables, seats = [], [], []
        for point in points:
            with _naming(f"At {_in_words(point)}"):
                settings = {name: axes[name][label] for name, label in point.items()}
                sources.append(source := open_source(**options | settings))
                stack.callback(source.close)
                source.check_rows(samples)
                tables.append(
                    checked_solvers(solvers, source.config) if solvers or not runs else {}
                )
            if taken := runs.keys() & tables[-1].keys():
                raise ValueError(
                    f"The name {taken.pop()!r} is taken by a solver. Rename the policy."
                )
            seats.append({name: _seated(name, runs[name], point, source, effort) for name in runs})

        done, total = 0, samples * len(points) * (len(tables[0]) + sum(map(len, runs.values())))

        def advance(rows: int) -> None:
            nonlocal done
            progress(done := done + rows, total)

        jobs = [
            Job(source, method, own, f" at {_in_words(point)}")
            for point, source, table in zip(points, sources, tables, strict=True)
            for method, own in table.items()
        ]
        where = {"cache": cache, "workers": workers, "scheduler": scheduler}
        labels = iter(run_jobs(jobs, samples, seed, progress=advance, **where))  # type: ignore[arg-type]
        results = []
        for point, source, table, seat in zip(points, sources, tables, seats, strict=True):
            solved = {method: [next(labels)] for method in table}
            played = _play(seat, runs, point, source, samples, seed, advance)
            peers = [name for name in table if METHODS[name].receiver == "codebook"]
            results.append(Point.of(point, played | solved, peers or list(table or played)))
    return SweepResult(labels_of, results, tuple(tables[0]))


def _checked_grid(
    grid: Mapping[str, Iterable[Any]], fixed: Mapping[str, Any]
) -> dict[str, dict[Any, Any]]:
    """Each setting's values, by their labels."""
    if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
        raise ValueError('Vary one setting or two, as in {"snr_db": [-10, 0, 10]}.')
    axes = {}
    for name, values in grid.items():
        if one_of("setting to vary:", name, (*FIELDS, "channels")) in fixed:
            raise ValueError(f"{name} is both varied and fixed. Give it once.")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise ValueError(f"{name} needs a list of values, not {values!r}.")
        pairs = list(
            values.items()
            if isinstance(values, Mapping)
            else map(_labeled, values, itertools.count(1))
        )
        axes[name] = dict(pairs)
        if not pairs or len(axes[name]) < len(pairs):
            raise ValueError(f"{name} needs one or more different values, not {values!r:.200}.")
    if "snr_db" in axes and fixed.get("snr_range") is not None:
        raise ValueError("snr_db is varied, so leave out snr_range.")
    return axes


def _labeled(value: Any, number: int) -> tuple[Any, Any]:
    """A number or a text stands for itself, and what is too long to print for its place."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | float | str | None):
        return value, value
    name = getattr(value, "__name__", getattr(value, "name", ""))  # of a function or a path
    return name if name and "<" not in name else f"#{number}", value


def _checked_runs(policies: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(policies, Mapping):
        raise ValueError('Give each policy a name, as in {"mine": policy}.')
    runs = {}
    for name, given in policies.items():
        runs[str(name)] = list(
            map(load_contestant, given if isinstance(given, list | tuple) else [given])
        )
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
    with _naming(f"{name} does not fit {_in_words(point)}"):
        return [for_policy(run, source.config, *effort) for run in runs]


def _play(
    seats: Mapping[str, list[Contestant]],
    runs: Mapping[str, list[Any]],
    point: Mapping[str, Any],
    source: ProblemSource,
    samples: int,
    seed: int,
    advance: Callable[[int], None],
) -> dict[str, list[Columns]]:
    """Each policy's scores under each of its training seeds."""
    parts = {name: [list[Columns]() for _ in seated] for name, seated in seats.items()}
    prints: list[int] = []
    for rows in blocks(source, samples) if seats else ():
        problems = problems_of(source, seed, rows)
        prints += (fingerprint(problem.channel.astype(np.complex64)) for problem in problems)
        for name, seated in seats.items():
            for contestant, own in zip(seated, parts[name], strict=True):
                try:
                    decisions = contestant.decide_rows(rows, problems, 1, name)
                except MethodError as error:
                    error.place = f" at {_in_words(point)}"
                    raise
                solutions = [
                    Solution.of(p, d.allocation) for p, d in zip(problems, decisions, strict=True)
                ]
                own.append(columns_of(problems, solutions))
                advance(len(rows))
    for name, trained in runs.items():
        if any(
            np.isin(np.array(prints, np.uint64), getattr(run, "seen", ())).any()
            for run in trained
            if isinstance(run, Policy)
        ):
            message = f"{name} was trained on some of these channels. Sweep with another seed."
            warnings.warn(message, TrainingOverlapWarning, stacklevel=3)
    return {name: list(map(joined, own)) for name, own in parts.items()}


def _in_words(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
