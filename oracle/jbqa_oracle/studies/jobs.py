"""Labeling the rows that are still missing, part by part, here or on a cluster."""

import hashlib
import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jbqa_env import ProblemSource, SystemConfig
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.runtime.cluster import is_worker, map_on_cluster
from jbqa_env.runtime.threads import count_workers
from jbqa_env.version import build
from jbqa_oracle.methods import adopt, find_method, solvers_to_send
from jbqa_oracle.own_solvers import MethodError, OwnSolver
from jbqa_oracle.studies.keys import advise_versions, key_of, series_of, unversioned
from jbqa_oracle.studies.labels import Columns, Recipe, joined, label
from jbqa_oracle.studies.parts import Parts

PART_ROWS = 64  # More where so few take longer to save than to label, and fewer of large rows.
# Parts grow until their channels have this size, for as long as one is labeled in this time.
_PART_BYTES, _SHORT_SECONDS = 2**23, 0.2


class Job(NamedTuple):
    source: ProblemSource
    recipe: Recipe
    place: str = ""  # as in `MethodError`

    @classmethod
    def of(
        cls,
        source: ProblemSource,
        seed: int,
        method: str,
        options: Mapping[str, Any],
        place: str = "",
    ) -> "Job":
        """One solver at one point of a sweep."""
        find_method(method, source.config, options)
        return cls(source, Recipe(source.config, seed, {method: dict(options)}, False), place)


def run_jobs(
    jobs: Sequence[Job],
    samples: int,
    *,
    cache: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], object] = lambda rows: None,
) -> list[Columns]:
    """Each job's labels of the first problems in its source's numbered series.

    Args:
        progress: called with the number of rows in each part that is found or finished.
    """
    check_rows_fit([job.source.config for job in jobs], samples)
    stores = _stores(jobs, cache)
    found = [dict(store.read(samples)) if store else {} for store in stores]
    for rows in (rows for parts in found for rows in parts):
        progress(len(rows))
    missing = [gaps_between(parts, samples) for parts in found]
    for index, rows, records in label_gaps(jobs, missing, workers, scheduler):
        found[index][rows] = records
        if store := stores[index]:
            store.save(rows, records)
        progress(len(rows))
    for store in filter(None, stores):
        store.remove("draft-*")  # those of a run that was killed
    return [
        joined(
            "".join(job.recipe.solvers),
            [_unpacked(parts[r]) for r in sorted(parts, key=lambda rows: rows.start)],
        )
        for job, parts in zip(jobs, found, strict=True)
    ]


def check_rows_fit(configs: Iterable[SystemConfig], samples: int) -> None:
    """Refuse to keep more labels than memory can hold: one set for each of these systems."""
    size = samples * sum(32 * (2 * c.n_streams + 2 * c.n_chains + 12) for c in configs)
    check_memory(size, f"The scores of {samples:,} channels", f"Lower {option('samples')}.")


def gaps_between(parts: Iterable[range], count: int) -> list[range]:
    """The stretches of rows below `count` that are in none of these parts, which are in order."""
    ends = [0, *(end for rows in parts for end in (rows.start, rows.stop)), count]
    return [range(*gap) for gap in zip(ends[::2], ends[1::2], strict=True) if gap[0] < gap[1]]


def part_size(config: SystemConfig, workers: int = 1) -> int:
    fitting = _PART_BYTES // (8 * math.prod(config.channel_shape))
    return min(PART_ROWS, max(fitting, min(workers, 8 * fitting), 1))


def label_gaps(
    jobs: Sequence[Job], gaps: Sequence[list[range]], workers: int | None, scheduler: str | None
) -> Iterator[tuple[int, range, Array]]:
    """Each job's missing rows: the job's index, and the rows and records of a part."""
    if scheduler is not None:
        yield from label_on_cluster(jobs, gaps, scheduler)
        return
    for index, job in enumerate(jobs):
        size = part_size(job.source.config, count_workers(workers))
        for gap in gaps[index]:
            while rows := gap[:size]:
                start, gap = time.monotonic(), gap[size:]
                channels, snr_db = job.source.rows(job.recipe.seed, rows)
                records = _label(job.recipe, job.place, channels, snr_db, workers, rows.start)
                if time.monotonic() - start < _SHORT_SECONDS and channels.nbytes <= _PART_BYTES:
                    size = max(size, 2 * PART_ROWS * (len(rows) // PART_ROWS))
                yield index, rows, records


def label_on_cluster(
    jobs: Sequence[Job], gaps: Sequence[list[range]], scheduler: str
) -> Iterator[tuple[int, range, Array]]:
    """The same on Dask, in the order that the parts finish."""

    def tasks() -> Iterator[tuple[tuple[int, range], tuple[Any, ...]]]:
        for index, (source, recipe, place) in enumerate(jobs):
            size, own = part_size(source.config), solvers_to_send(recipe.solvers)
            for rows in (
                gap[i : i + size] for gap in gaps[index] for i in range(0, len(gap), size)
            ):
                drawn = source.rows(recipe.seed, rows)
                yield (index, rows), (recipe, place, *drawn, 1, rows.start, own)

    for (index, rows), records in map_on_cluster(_label, tasks(), scheduler):
        yield index, rows, records


def _label(
    recipe: Recipe,
    place: str,
    channels: ComplexArray,
    snr_db: FloatArray,
    workers: int | None,
    first: int,
    own: Sequence[OwnSolver] = (),
) -> Array:
    if own and is_worker():
        adopt(own)
    try:
        return label(recipe, channels, snr_db, workers, first)
    except MethodError as error:
        error.place = place
        raise


def _stores(jobs: Sequence[Job], cache: PathLike | None) -> list[Parts | None]:
    """Each job's folder in the cache, unless its results cannot be kept."""
    if cache is None:
        return [None] * len(jobs)
    if Path(cache).is_file():
        raise ValueError(f"{option('cache')} must be a folder, but {cache} is a file.")
    stores, roles, taken = list[Parts | None](), list[str](), set[str]()
    series: dict[int, dict[str, Any]] = {}  # Hashing a file of channels takes a while.
    for source, recipe, _ in jobs:
        if id(source) not in series:
            series[id(source)] = series_of(source, recipe.seed) | {"jbqa": build()}
        key = key_of(series[id(source)], source.config, recipe.solvers)
        name = hashlib.blake2b(json.dumps(key, sort_keys=True).encode(), digest_size=10).hexdigest()
        roles += (lacking := unversioned(key["versions"]))
        # Two points with one key may still differ, in functions that share a name and a version.
        stores.append(None if lacking or name in taken else Parts(Path(cache) / name, key))
        taken.add(name)
    advise_versions(roles)
    return stores


def _unpacked(records: Array) -> Columns:
    return {name.rpartition("/")[2]: records[name] for name in records.dtype.names or ()}
