"""Playing methods on series, block by block, here or on a cluster, and keeping what is finished."""

import functools
import hashlib
import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike, check_writable
from jbqa_env.base.spelling import option
from jbqa_env.runtime.cluster import is_worker, map_on_cluster
from jbqa_env.runtime.cores import Cores, Nature, Work
from jbqa_env.runtime.threads import count_workers
from jbqa_env.version import build
from jbqa_oracle.own_solvers import MethodError, OwnSolver
from jbqa_oracle.runner.columns import Columns, as_records, joined
from jbqa_oracle.runner.keys import advise_versions, logger, unversioned
from jbqa_oracle.runner.methods import Method, SolverMethod
from jbqa_oracle.runner.parts import Parts
from jbqa_oracle.runner.series import Block, Player, Series
from jbqa_oracle.solvers import adopt, solvers_to_send

Progress = Callable[[int, int], object]  # called with the work done so far, and the total

_Played = tuple[Array | None, float]  # a block's records, and the time of a decision

_TIMED_ROWS, _TIMED_SECONDS = 9, 0.5  # at most
_WARMING_ROWS = 16  # of a batch. They are enough to load the kernels of a large one.


class Store(Protocol):
    """Finished rows, as records with fields such as "search/bits"."""

    def read(self, count: int) -> Iterable[tuple[range, Array]]: ...

    def save(self, rows: range, records: Array) -> None: ...


class Job(NamedTuple):
    """Methods whose results on a series are kept together."""

    series: Series
    methods: Sequence[Method]
    store: Store | None = None


class _Task(NamedTuple):
    """What is done with one block."""

    methods: Sequence[Method]
    block: Block
    place: str
    is_timed: bool
    is_kept: bool  # If not, only its time is wanted.
    batch_rows: int


class Runner:
    """Checks, plays, times and resumes.

    Args:
        cache: a folder for finished rows. Those that a user's code has a part in need its version.
        scheduler: the address of a Dask scheduler, whose workers run the methods that `is_shared`.

    Attributes:
        notes: what a reader of the results should be told.
    """

    def __init__(
        self,
        *,
        cache: PathLike | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress = lambda done, total: None,
        is_timed: bool = True,
    ) -> None:
        if cache is not None and Path(cache).is_file():
            raise ValueError(f"{option('cache')} must be a folder, but {cache} is a file.")
        if cache is not None:
            check_writable(cache)
        self._cache, self._scheduler, self._progress = cache, scheduler, progress
        self.workers, self._is_timed = count_workers(workers), is_timed
        self._done = self._total = self._bytes = 0
        self._keys: dict[Series, dict[str, Any] | None] = {}  # Hashing a file takes a while.
        self._folders, self._unversioned, self._advised = set[str](), list[str](), set[str]()
        self.notes: list[str] = []

    def plan(self, series: Series, method: Method, store: Store | None = None) -> Job:
        """A job, once all that can be refused has been checked. `store` replaces the cache."""
        config = series.config
        self._bytes += series.count * 32 * (2 * config.n_streams + 2 * config.n_chains + 12)
        what = f"The scores of {series.count:,} channels"
        check_memory(self._bytes, what, f"Lower {option('samples')}.")
        for note in series.check(method):
            self.note(note)
        self.expect(series.count)
        return Job(series, [method], store or self.store_for(series, [method]))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            logger.warning(text)

    def expect(self, rows: int) -> None:
        """Add to the work that progress is measured against."""
        self._total += rows

    def advance(self, rows: int) -> None:
        self._done += rows
        self._progress(self._done, self._total)

    def store_for(self, series: Series, methods: Sequence[Method]) -> Parts | None:
        """Their folder in the cache, unless their results cannot be kept."""
        if self._cache is None:
            return None
        if series not in self._keys:
            self._keys[series] = series.key()
        if (key := self._keys[series]) is None:
            return None
        versions = key["versions"] | {r: v for m in methods for r, v in m.versions().items()}
        records = {method.name: [method.record(), method.file] for method in methods}
        key = {**key, "versions": versions, "methods": records, "jbqa": build()}
        name = hashlib.blake2b(json.dumps(key, sort_keys=True).encode(), digest_size=10).hexdigest()
        self._unversioned += (lacking := unversioned(versions))
        # Two jobs with one key may still differ, in functions that share a name and a version.
        if lacking or name in self._folders:
            return None
        self._folders.add(name)
        return Parts(Path(self._cache) / name, key)

    def run(self, jobs: Sequence[Job]) -> dict[Series, dict[str, list[Columns]]]:
        """By series and name, the columns of each training seed. The jobs are those of `plan`."""
        parts: list[dict[int, Columns]] = [{} for _ in jobs]
        seconds = [math.nan] * len(jobs)
        for index, rows, records in self.play(jobs, seconds):
            fields = records.dtype.names or ()
            parts[index][rows.start] = {each.rpartition("/")[2]: records[each] for each in fields}
        results: dict[Series, dict[str, list[Columns]]] = {}
        for (series, (method,), _), own, duration in zip(jobs, parts, seconds, strict=True):
            columns = joined(method.name, [own[first] for first in sorted(own)])
            columns["seconds"] = np.full(series.count, duration)
            columns["batched"] = np.full(series.count, series.batch_rows(method) > 0)
            results.setdefault(series, {}).setdefault(method.name, []).append(columns)
        return results

    def play(self, jobs: Sequence[Job], seconds: list[float]) -> Iterator[tuple[int, range, Array]]:
        """Each part of each job, once it is found or finished: the job's index, rows and records.

        Args:
            seconds: filled with the time of each job's decisions. Times are never taken from a
                store, so that all of a result's are from one run.
        """
        advise_versions(role for role in self._unversioned if role not in self._advised)
        self._advised.update(self._unversioned)
        gaps, reused = [], 0
        for index, (series, _, store) in enumerate(jobs):
            found = []
            for rows, records in store.read(series.count) if store else ():
                found.append(rows)
                self.advance(len(rows))
                yield index, rows, records
            gaps.append(_gaps_between(found, series.count))
            reused += sum(map(len, found)) if isinstance(store, Parts) else 0
        if reused:
            total = sum(job.series.count for job in jobs)
            logger.warning(f"Reusing {reused:,} of {total:,} rows from an earlier run.")
        for (index, rows), (played, duration) in self._play_gaps(jobs, gaps):
            if rows.start == 0:
                seconds[index] = duration
            if played is not None:
                self.advance(len(rows))
                yield index, rows, played

    def _play_gaps(
        self, jobs: Sequence[Job], gaps: Sequence[list[range]]
    ) -> Iterator[tuple[tuple[int, range], _Played]]:
        is_sent = [bool(self._scheduler) and all(m.is_shared() for m in j.methods) for j in jobs]
        if self._scheduler and any(is_sent):
            calls = (
                ((index, task.block.rows), (task, 1, _solvers_in(job)))
                for index, job in enumerate(jobs)
                for task in (self._tasks_to_send(job, gaps[index]) if is_sent[index] else ())
            )
            for (index, rows), played in map_on_cluster(_perform, calls, self._scheduler):
                _keep(jobs[index], rows, played)
                yield (index, rows), played
        with Cores(self.workers) as cores:
            for index, job in enumerate(jobs):
                for rows, played in () if is_sent[index] else self._play(job, gaps[index], cores):
                    yield (index, rows), played

    def _play(self, job: Job, gaps: list[range], cores: Cores) -> Iterator[tuple[range, _Played]]:
        size = _first_rows(job, cores.count)
        for task in self._timing_tasks(job, gaps, size):
            yield task.block.rows, _perform(task, cores.count)
        work = Work(
            lambda rows: functools.partial(_perform, self._task(job, rows)),
            size,
            job.series.most_rows - job.series.most_rows % (_batch_rows(job) or 1),
            _nature_of(job),
            functools.partial(_keep, job),
        )
        yield from cores.map(work, gaps)

    def _tasks_to_send(self, job: Job, gaps: list[range]) -> Iterator[_Task]:
        size = _first_rows(job, 1)
        yield from self._timing_tasks(job, gaps, size)
        for gap in gaps:
            yield from (self._task(job, gap[i : i + size]) for i in range(0, len(gap), size))

    def _timing_tasks(self, job: Job, gaps: list[range], size: int) -> Iterator[_Task]:
        """One that only finds the time, if the first rows are finished already."""
        if self._is_timed and not (gaps and gaps[0].start == 0):
            first = range(min(job.series.count, size, _batch_rows(job) or _TIMED_ROWS))
            yield self._task(job, first)._replace(is_kept=False)

    def _task(self, job: Job, rows: range) -> _Task:
        series, is_timed = job.series, self._is_timed and rows.start == 0
        block = series.block(rows)
        return _Task(job.methods, block, series.place, is_timed, True, _batch_rows(job))


def _batch_rows(job: Job) -> int:
    return max(map(job.series.batch_rows, job.methods), default=0)


def _first_rows(job: Job, workers: int) -> int:
    """The size of its first block. A proof may take minutes, so each is kept once it is done."""
    proves = any(method.proves_bound() for method in job.methods)
    return _batch_rows(job) or (workers if proves else job.series.block_rows(workers))


def _nature_of(job: Job) -> Nature:
    natures = {method.nature() for method in job.methods} | {job.series.nature}
    if "local" in natures or job.series.config.objective is not None:
        return "local"
    return "portable" if "portable" in natures else "compiled"


def _keep(job: Job, rows: range, played: _Played) -> None:
    if job.store is not None and played[0] is not None:
        job.store.save(rows, played[0])


def _gaps_between(parts: Iterable[range], count: int) -> list[range]:
    """The stretches of rows below `count` that are in none of these parts, which are in order."""
    ends = [0, *(end for rows in parts for end in (rows.start, rows.stop)), count]
    return [range(*gap) for gap in zip(ends[::2], ends[1::2], strict=True) if gap[0] < gap[1]]


def _solvers_in(job: Job) -> list[OwnSolver]:
    return solvers_to_send([each.given for each in job.methods if isinstance(each, SolverMethod)])


def _perform(task: _Task, workers: int, solvers: Sequence[OwnSolver] = ()) -> _Played:
    """A cluster's worker is sent the user's solvers too."""
    if solvers and is_worker():
        adopt(solvers)
    columns: Columns = {}
    seconds = math.nan
    try:
        for method in task.methods:
            with task.block.player(method) as play:
                parts, rest = list[Columns](), task.block.rows
                if task.is_timed:
                    timer = _time_in_batches if task.batch_rows else _time_alone
                    parts, seconds = timer(play, rest)
                    rest = rest[sum(len(part["objective"]) for part in parts) :]
                if task.is_kept and rest:
                    parts.append(play(rest, workers if method.is_shared() else 1))
            for part in parts:
                part.pop("seconds", None)
            columns |= {f"{method.name}/{k}": v for k, v in joined(method.name, parts).items()}
    except MethodError as error:
        error.place = task.place
        raise
    if not task.is_kept:
        return None, seconds
    return as_records(task.block.columns(columns, workers) | columns), seconds


def _time_alone(play: Player, rows: range) -> tuple[list[Columns], float]:
    """The first few rows, played one at a time, and the median time of a decision in them.

    The very first may have to load its kernels, so its time counts only if it is the only one.
    """
    parts = [play(rows[:1], 1)]
    start = time.monotonic()
    for row in rows[1:_TIMED_ROWS]:
        parts.append(play(range(row, row + 1), 1))
        if time.monotonic() - start > _TIMED_SECONDS:
            break
    return parts, float(np.median([part["seconds"] for part in parts[1:] or parts]))


def _time_in_batches(play: Player, rows: range) -> tuple[list[Columns], float]:
    """The same for a batched method, after a small batch in which it has warmed up."""
    play(rows[:_WARMING_ROWS], 1)
    part = play(rows, 1)
    return [part], float(np.median(part["seconds"]))
