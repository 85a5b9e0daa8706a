"""Running solvers on numbered channels, in parts that a cache can keep."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jbqa_env import Problem, ProblemSource, __version__
from jbqa_env.base.arrays import Array
from jbqa_env.base.outputs import PathLike
from jbqa_env.runtime.cluster import check_version, map_on_cluster
from jbqa_env.system.consumption import power_breakdown
from jbqa_oracle.fingerprints import fingerprint
from jbqa_oracle.methods import find_method, own_solvers, register_solver, solve_many
from jbqa_oracle.own_solvers import MethodError, OwnSolver
from jbqa_oracle.solution import Solution
from jbqa_oracle.studies.cache import Cache, Columns

_PART_ROWS, _PART_VALUES = 32, 2**21  # at most


@dataclass(frozen=True)
class Job:
    """One solver at one point."""

    source: ProblemSource
    method: str
    options: Mapping[str, Any] = field(default_factory=dict)
    place: str = ""  # as in `MethodError`


def run_jobs(
    jobs: Sequence[Job],
    samples: int,
    seed: int,
    *,
    cache: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], object] = lambda rows: None,
) -> list[Columns]:
    """Each job's `columns_of` on the first problems of its source's numbered series.

    Args:
        progress: called with the number of rows in each part that is found or finished.
    """
    for job in jobs:
        find_method(job.method, job.source.config, job.options)
    store, parts = Cache(cache), dict[tuple[int, range], Columns]()
    keys = [_key(job, seed) for job in jobs]

    def missing() -> Iterator[tuple[tuple[int, range], tuple[Any, ...]]]:
        for index, job in enumerate(jobs):
            for rows in blocks(job.source, samples):
                if (found := store.load(keys[index], rows)) is not None:
                    parts[index, rows] = found
                    progress(len(rows))
                    continue
                solver = job.method, job.options, own_solvers([job.method])
                setting = seed, rows.start, job.place, 1 if scheduler else workers, __version__
                yield (index, rows), (problems_of(job.source, seed, rows), *solver, *setting)

    solved = ((tag, _solve(*arguments)) for tag, arguments in missing())
    with ExitStack() as stack:
        for solver in own_solvers({job.method for job in jobs}):
            stack.enter_context(solver.running())
        for (index, rows), columns in (
            map_on_cluster(_solve, missing(), scheduler) if scheduler else solved
        ):
            parts[index, rows] = store.save(keys[index], rows, columns)
            progress(len(rows))
    return [
        joined([parts[index, rows] for rows in blocks(job.source, samples)])
        for index, job in enumerate(jobs)
    ]


def blocks(source: ProblemSource, samples: int) -> list[range]:
    size = int(np.clip(_PART_VALUES // np.prod(source.config.channel_shape), 2, _PART_ROWS))
    return [range(samples)[first : first + size] for first in range(0, samples, size)]


def problems_of(source: ProblemSource, seed: int, rows: range) -> list[Problem]:
    channels, snr_db = source.rows(seed, rows)
    return Problem.many(channels, source.config, snr_db)


def columns_of(problems: Sequence[Problem], solutions: Sequence[Solution]) -> Columns:
    """An array for each score, with a row for each solution."""
    names = ("objective", "ee", "sum_rate", "rates", "outage")
    columns: dict[str, Array] = {n: np.array([getattr(s, n) for s in solutions]) for n in names}
    pairs = zip(problems, solutions, strict=True)
    watts = [sum(power_breakdown(s.allocation, p.config).values()) for p, s in pairs]
    bits = [solution.allocation.bits for solution in solutions]
    return columns | {"total_power": np.array(watts), "bits": np.array(bits)}


def joined(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _key(job: Job, seed: int) -> dict[str, Any]:
    """All that a job's results depend on."""
    return {
        "version": __version__,
        "config": job.source.config.to_dict(),
        "objective": fingerprint(job.source.config.objective),
        **job.source.provenance(),
        "seed": seed,
        "method": job.method,
        "options": {
            name: value if isinstance(value, str | int | float) else fingerprint(value)
            for name, value in job.options.items()
        },
        "code": [solver.digest for solver in own_solvers([job.method])],
    }


def _solve(
    problems: list[Problem],
    method: str,
    options: Mapping[str, Any],
    own: Sequence[OwnSolver],
    seed: int,
    first: int,
    place: str,
    workers: int | None,
    version: str,
) -> Columns:
    check_version(version)
    for solver in own:
        register_solver(solver.name, solver)
    try:
        return columns_of(problems, solve_many(problems, method, seed, workers=workers, **options))
    except MethodError as error:
        error.place = place
        raise error.shifted(first) from error.__cause__
