"""Labeling the rows of a dataset, in parts that survive an interruption."""

import contextlib
import hashlib
import itertools
import json
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_datasets import extension
from jbqa_datasets.checkpoint import Checkpoint, unfinished_seed
from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.labeling import NewRows, OldRows
from jbqa_datasets.layout import ALTERNATIVES, Column, LabelKind, columns, row_bytes
from jbqa_datasets.origins import Part, part_numbers, parts_of, with_parts
from jbqa_datasets.writing import (
    Piece,
    attributes_of,
    check_disk,
    copied,
    only_cleanup_is_left,
    write,
)
from jbqa_env import Allocation, ProblemSource, SystemConfig
from jbqa_env.base.arrays import IntArray
from jbqa_env.base.checks import NoEffectWarning, refuse_swapped, warn, whole_number
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike, check_free
from jbqa_env.base.seeds import given_or_fresh
from jbqa_env.base.spelling import option
from jbqa_env.system.config import config_of
from jbqa_env.version import build
from jbqa_oracle.runner.columns import check_one_kind
from jbqa_oracle.runner.jobs import Job, Runner
from jbqa_oracle.runner.keys import CODE, advise_versions, system_key, unversioned
from jbqa_oracle.runner.lineup import lineup
from jbqa_oracle.runner.methods import Method, SolverMethod
from jbqa_oracle.runner.problems import BLOCK_ROWS
from jbqa_oracle.runner.provenance import provenance
from jbqa_oracle.solvers import METHODS, Solvers, check_name

MAX_ROWS = 10**9
MAX_ALTERNATIVES = 1024

_WORKING_COPIES = 10  # of a stored row's size, while it is drawn and labeled


def generate(
    path: PathLike,
    source: ProblemSource | SystemConfig | Dataset | PathLike,
    samples: int | None = None,
    *,
    solvers: Solvers | None = None,
    policies: Mapping[str, Any] | None = None,
    alternatives: int | None = None,
    seed: int | None = None,
    channels: Any = None,
    best_of: int = 1,
    polish: float = 0.0,
    trust: bool = False,
    cache: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], object] = lambda rows: None,
) -> Dataset:
    """Draw channels, solve them, and write both to an HDF5 dataset.

    After an interruption, the same call resumes. Rows that depend on a function of your own are
    kept for that only if the function has a `version`.

    Args:
        path: The file to write. It must not exist.
        source: What `open_source` returns, or a `SystemConfig` for the paper's channel model. It
            may also be a dataset or its path, whose rows and labels are then copied. Only the
            missing rows and solvers are computed. The result equals a single run with that seed.
        samples: The number of rows in the new file. By default, a dataset gets no new rows.
        solvers: The names of the solvers that label each row, or {name: its options}. By default,
            they are FMP and `search`. A dataset's own solvers always stay.
        policies: Further methods to label with, as in `compare`. Training seeds are numbered from
            0.
        alternatives: Also store so many of each row's best distinct actions, with their rewards.
        seed: By default, a fresh one, which the dataset records and a resumed run keeps.
        channels: For more rows of a dataset that was not drawn from the paper's model: its
            channels as `open_source` takes them, or what that returns.
        best_of, polish, trust, cache, workers, scheduler: As in `compare`.
        progress: Is called with the number of rows in each part that is finished.

    Returns:
        The open `Dataset`.

    Example:
        >>> data = jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="search", seed=0)
        >>> more = jbqa.generate("more.h5", data, 6, solvers="rhc", alternatives=5)
        >>> more.methods, more["alternatives/bits"].shape
        (('search', 'rhc'), (6, 5, 8))
    """
    refuse_swapped(path, ProblemSource | SystemConfig | Dataset, "generate(path, source, samples)")
    if workers is not None and scheduler is not None:
        warn("workers has no effect, because the cluster does the labeling.", NoEffectWarning)
    runner = Runner(cache=cache, workers=workers, scheduler=scheduler, is_timed=False)
    if alternatives is not None:
        alternatives = whole_number("alternatives", alternatives, 0, MAX_ALTERNATIVES)

    def labelers(solvers: Solvers, seed: int) -> list[Method]:
        agents, named = lineup(
            policies, solvers, seed=seed, best_of=best_of, polish=polish, trust=trust
        )
        return _labelers([*named, *agents], config)

    with contextlib.ExitStack() as opened:
        if isinstance(source, str | os.PathLike):
            source = opened.enter_context(open_dataset(source))
        elif not isinstance(source, Dataset | ProblemSource):
            source = ProblemSource(config_of(source))
        config = source.config
        if isinstance(source, Dataset):
            _check_seed(source, seed)
            plan = _extending(source, samples, solvers, labelers, alternatives, channels, opened)
        else:
            if channels is not None:
                raise ValueError("Only a dataset takes channels. Use open_source(channels=...).")
            opened.callback(source.close)
            seed = given_or_fresh(unfinished_seed(Path(path)) if seed is None else seed)
            count = whole_number("samples", samples, 1, MAX_ROWS)
            methods = labelers(("fmp", "search") if solvers is None else solvers, seed)
            plan = _fresh(NewRows(source, seed, 0, count, alternatives or 0), methods)
        _carry_out(plan, Checkpoint(Path(path), plan.key), runner, cache is not None, progress)
    return open_dataset(path, objective=config.objective)


@dataclass
class _Plan:
    """The work for one file.

    Attributes:
        key: all that the file depends on.
        jobs: each with the rows of the file that it gives.
        kept: the columns of `old` that are copied.
    """

    config: SystemConfig
    key: dict[str, Any]
    settings: dict[str, Any]
    jobs: list[tuple[Job, IntArray | range]]
    old: Dataset | None = None
    kept: list[str] = field(default_factory=list)


def _fresh(series: NewRows, methods: list[Method]) -> _Plan:
    if not methods:
        raise ValueError(f"Name at least one solver: {', '.join(METHODS)}.")
    key = series.key()
    key = {"jbqa": build(), "rows": series.count} | key | _record_of(methods, key["versions"])
    jobs: list[tuple[Job, IntArray | range]] = [(Job(series, methods), range(series.count))]
    return _Plan(series.config, key, attributes_of(series.config, key), jobs)


def _extending(
    old: Dataset,
    samples: int | None,
    solvers: Solvers | None,
    labelers: Callable[[Solvers, int], list[Method]],
    alternatives: int | None,
    channels: Any,
    opened: contextlib.ExitStack,
) -> _Plan:
    count = len(old) if samples is None else whole_number("samples", samples, 1, MAX_ROWS)
    if count < len(old):
        raise ValueError(
            f"{option('samples')} counts all rows of the new file, and {old.name} has {len(old)} "
            f"already. Give at least that many, or in Python keep fewer with select."
        )
    has_new_rows, parts = count > len(old), old.parts
    alternatives = old.alternatives if alternatives is None else alternatives
    methods = labelers(extension.solvers_for(old, solvers, has_new_rows), parts[0]["seed"])
    key = system_key(old.config)
    key |= {"jbqa": build(), "rows": count, ALTERNATIVES: alternatives}
    key["the old dataset's hash"] = _hash_of(old)

    new_rows = None
    if has_new_rows:
        source, first = extension.source_of(old, channels)
        opened.callback(source.close)
        new_rows = NewRows(source, parts[-1]["seed"], first, first + count - len(old), alternatives)
        key |= new_rows.key()
    record = _record_of(methods, key["versions"] if methods or has_new_rows else {})
    key |= extension.merged_labelers(old, record, has_new_rows)

    added = [method for method in methods if method.name not in old.methods]
    is_outdated = bool(added) or alternatives != old.alternatives  # of the old alternatives
    kept = [n for n in old.columns if not (is_outdated and n.startswith(f"{ALTERNATIVES}/"))]
    jobs: list[tuple[Job, IntArray | range]] = []
    if added or (is_outdated and alternatives):
        seeds = np.array([part["seed"] for part in parts])[part_numbers(parts)]
        for seed in np.unique(seeds).tolist():
            rows = np.flatnonzero(seeds == seed)
            series = OldRows(opened.enter_context(old.select(rows)), alternatives)
            jobs.append((Job(series, _with_seed(added, seed)), rows))
    by_this = dict.fromkeys(key["solvers"], build())
    parts = [part | {"labeled_by": by_this | part["labeled_by"]} for part in parts]
    settings = attributes_of(old.config, old.settings | key)
    if new_rows is not None:
        jobs.append((Job(new_rows, _with_seed(methods, new_rows.seed)), range(len(old), count)))
        parts = _continued(parts, parts_of(settings | {"rows": new_rows.count})[0])
    return _Plan(old.config, key, with_parts(settings, parts), jobs, old, kept)


def _hash_of(data: Dataset) -> str:
    """Of its record and its first channels."""
    record = json.dumps(data.provenance, sort_keys=True).encode()
    return hashlib.sha256(record + data.column("channel", slice(32)).tobytes()).hexdigest()[:16]


def _continued(parts: list[Part], more: Part) -> list[Part]:
    """The parts with more rows of the last one's series, which join it unless they differ."""
    if parts[-1] | {"rows": more["rows"]} != more:
        return [*parts, more]
    return [*parts[:-1], more | {"rows": parts[-1]["rows"] + more["rows"]}]


def _carry_out(
    plan: _Plan,
    checkpoint: Checkpoint,
    runner: Runner,
    is_cached: bool,
    progress: Callable[[int], object],
) -> None:
    work = sum(job.series.count for job, _ in plan.jobs)
    if not only_cleanup_is_left(checkpoint, plan.settings):
        check_free(checkpoint.output)
        _check_size(plan, checkpoint)
    if not is_cached and (work > BLOCK_ROWS or checkpoint.folder.exists()):
        advise_versions(unversioned(plan.key["versions"]))  # A short run need not resume.
    jobs = [
        job._replace(store=runner.store_for(job.series, job.methods) or checkpoint.parts(index))
        for index, (job, _) in enumerate(plan.jobs)
    ]

    def label(check_lease: Callable[[], None]) -> tuple[dict[str, Column], Iterator[Piece]]:
        if copied_rows := plan.settings["rows"] - work:
            progress(copied_rows)
        fields: list[set[frozenset[str]]] = [set() for _ in jobs]
        for index, rows, records in runner.play(jobs, [0.0] * len(jobs)):
            fields[index].add(frozenset(records.dtype.names or ()))
            check_one_kind("A solver", list(fields[index]))
            progress(len(rows))
            check_lease()
        found = {name for own in fields for names in own for name in names}
        pieces = [_pieces(job, rows) for job, (_, rows) in zip(jobs, plan.jobs, strict=True)]
        old = () if plan.old is None else copied(plan.old, plan.kept)
        return _layout(plan, found | {*plan.kept}), itertools.chain(old, *pieces)

    write(checkpoint, plan.settings, label)


def _pieces(job: Job, places: IntArray | range) -> Iterator[Piece]:
    assert job.store is not None
    for rows, records in job.store.read(job.series.count):
        values = {name: records[name] for name in records.dtype.names or ()}
        yield Piece(np.asarray(places[rows.start : rows.stop]), values)


def _layout(plan: _Plan, found: set[str]) -> dict[str, Column]:
    """The file's columns. Those that were `found` tell what kind of labels each method gives."""
    kinds = {
        method: LabelKind.of(method, {name.removeprefix(f"{method}/") for name in found})
        for method in plan.settings["solvers"]
    }
    return columns(plan.config, kinds, kinds, plan.key[ALTERNATIVES])


def _check_seed(old: Dataset, seed: int | None) -> None:
    if seed is not None and seed != old.settings["seed"]:
        raise ValueError(
            f"{old.name} has the seed {old.settings['seed']}, not {seed}. Leave {option('seed')} "
            "out, or generate another dataset and join the two."
        )


def _check_size(plan: _Plan, checkpoint: Checkpoint) -> None:
    """Refuse rows that memory cannot hold, or a large file that the disk cannot."""
    known = plan.key["solvers"].keys() & METHODS.keys()
    row = row_bytes(columns(plan.config, known, None, plan.key[ALTERNATIVES]))
    check_memory(_WORKING_COPIES * row, "Labeling one row", f"Lower {option('n_subcarriers')}.")
    count = plan.key["rows"]
    drawn = count - (0 if plan.old is None else len(plan.old))  # They are in the parts too.
    advice = f"Lower {option('samples')} or {option('n_subcarriers')}, or make room."
    check_disk(checkpoint, count, row * (count + drawn), advice)


def _labelers(methods: list[Method], config: SystemConfig) -> list[Method]:
    """The methods, each checked, and under a name that its columns can have."""
    runs, numbers, labelers = Counter(each.name for each in methods), Counter[str](), []
    for method in methods:
        method.decider(config)
        if any(isinstance(v, Allocation) for v in getattr(method, "options", {}).values()):
            raise ValueError(
                "An allocation suits one problem, so a dataset takes none. Leave out start."
            )
        if method.name != method.given:
            check_name(method.name.replace(", ", " "))
        suffix = f" {numbers[method.name]}" if runs[method.name] > 1 else ""
        labelers.append(replace(method, name=method.name + suffix))
        numbers[method.name] += 1
    return labelers


def _with_seed(methods: list[Method], seed: int) -> list[Method]:
    return [replace(m, seed=seed) if isinstance(m, SolverMethod) else m for m in methods]


def _record_of(methods: list[Method], versions: Mapping[str, Any]) -> dict[str, Any]:
    """The `solvers` and `versions`. A policy is marked as code, which nobody can run from there."""
    record = provenance(methods, versions=versions)
    policies = {name: runs[0] | {CODE: "policy"} for name, runs in record["policies"].items()}
    return {"solvers": record["solvers"] | policies, "versions": record["versions"]}
