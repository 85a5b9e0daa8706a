"""Labeling the rows of a dataset, in parts that survive an interruption."""

import contextlib
import functools
import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_datasets.checkpoint import Checkpoint, unfinished_seed
from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.layout import ALTERNATIVES, Column, LabelKind, columns, row_bytes
from jbqa_datasets.measuring import Measuring
from jbqa_datasets.planning import Plan, Wishes, plan_extension, plan_fresh
from jbqa_datasets.writing import (
    Piece,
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
from jbqa_env.hardware.bench import (
    Bench,
    Receivers,
    check_quantizer,
    is_hardware,
    is_simulated,
    name_of,
    open_bench,
    receiver_record,
)
from jbqa_env.runtime.threads import count_workers
from jbqa_env.system.config import config_of
from jbqa_oracle.runner.columns import check_one_kind
from jbqa_oracle.runner.jobs import Job, Runner
from jbqa_oracle.runner.keys import advise_versions, unversioned
from jbqa_oracle.runner.lineup import lineup
from jbqa_oracle.runner.measuring import check_measurable
from jbqa_oracle.runner.methods import Method
from jbqa_oracle.runner.parts import Parts
from jbqa_oracle.runner.problems import BLOCK_ROWS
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
    receiver: Receivers = "model",
    receiver_options: Mapping[str, Any] | None = None,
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
        receiver, receiver_options: As in `compare`. Each label and each alternative is then
            measured too, in further columns. For another receiver, a dataset is measured anew.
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

    with contextlib.ExitStack() as opened:
        if isinstance(source, str | os.PathLike):
            source = opened.enter_context(open_dataset(source))
        elif not isinstance(source, Dataset | ProblemSource):
            source = ProblemSource(config_of(source))
        config = source.config.used_with(receiver=is_hardware(receiver))

        def line_up(solvers: Solvers, seed: int) -> list[Method]:
            effort: dict[str, Any] = {"best_of": best_of, "polish": polish}
            agents, named = lineup(policies, solvers, seed=seed, trust=trust, **effort)
            return _labelers([*named, *agents], config)

        count = len(source) if samples is None and isinstance(source, Dataset) else samples
        record = receiver_record(receiver, receiver_options) if is_hardware(receiver) else {}
        wishes = Wishes(
            whole_number("samples", count, 1, MAX_ROWS), solvers, line_up, alternatives, record
        )
        if isinstance(source, Dataset):
            _check_seed(source, seed)
            if record:
                check_quantizer(source.config, source.name)
            plan = plan_extension(source, wishes, channels, opened)
        elif channels is not None:
            raise ValueError("Only a dataset takes channels. Use open_source(channels=...).")
        else:
            opened.callback(source.close)
            seed = given_or_fresh(unfinished_seed(Path(path)) if seed is None else seed)
            plan = plan_fresh(replace(source, config=config), seed, wishes)

        checkpoint = Checkpoint(Path(path), plan.key)
        _check_before_work(plan, checkpoint, cache is not None)
        if bench := _bench_for(plan, receiver, receiver_options, count_workers(workers)):
            opened.callback(bench.close)
        label = functools.partial(_label, plan, checkpoint, runner, bench, progress)
        write(checkpoint, plan.settings, label)
    return open_dataset(path, objective=config.objective)


def _check_before_work(plan: Plan, checkpoint: Checkpoint, is_cached: bool) -> None:
    if not only_cleanup_is_left(checkpoint, plan.settings):
        check_free(checkpoint.output)
        _check_size(plan, checkpoint)
    is_long = sum(len(work.rows) for work in plan.work) > BLOCK_ROWS
    if not is_cached and (is_long or checkpoint.folder.exists()):
        advise_versions(unversioned(plan.key["versions"]))  # A short run need not resume.


def _bench_for(
    plan: Plan, receiver: Receivers, options: Mapping[str, Any] | None, workers: int
) -> Bench | None:
    """An old dataset's simulation is used again. An address from a file is never connected to."""
    for work in plan.work:
        check_measurable(method for method in work.methods if method.name in work.measured)
    if not is_hardware(receiver) and not options and any(work.measured for work in plan.work):
        receiver, options = plan.key["receiver"], plan.key["receiver_options"]
        if not is_simulated(receiver):
            raise ValueError(
                f"The old dataset was measured through {name_of(plan.key)}, so its new labels need "
                f"that too. Give it again as {option('receiver')}."
            )
    return open_bench(receiver, plan.config, options, workers)


def _label(
    plan: Plan,
    checkpoint: Checkpoint,
    runner: Runner,
    bench: Bench | None,
    progress: Callable[[int], object],
    check_lease: Callable[[], None],
) -> tuple[dict[str, Column], Iterator[Piece]]:
    """Do the work, and return the file's columns and all of its pieces."""
    jobs, meters, stores = [], [], []
    for index, work in enumerate(plan.work):
        store = runner.store_for(work.series, work.methods) or checkpoint.parts(index)
        jobs.append(Job(work.series, work.methods, store))
        stores.append((store, work.rows))
        if bench is not None:
            stores.append((parts := checkpoint.parts(index, "-measured"), work.rows))
            meters.append(
                Measuring(
                    bench, work.series, work.seed, work.measured, plan.key[ALTERNATIVES], parts
                )
            )
    if bench is not None:
        bench.announce(sum(meter.bursts_left for meter in meters))
    if copied_rows := plan.settings["rows"] - sum(len(work.rows) for work in plan.work):
        progress(copied_rows)

    fields: list[set[frozenset[str]]] = [set() for _ in jobs]
    for index, rows, records in runner.play(jobs, [0.0] * len(jobs)):
        fields[index].add(frozenset(records.dtype.names or ()))
        check_one_kind("A solver", list(fields[index]))
        for count in meters[index].complete(rows, records) if meters else [len(rows)]:
            progress(count)
            check_lease()
    found = {name for own in fields for names in own for name in names}
    old = () if plan.old is None else copied(plan.old, plan.kept)
    pieces = itertools.chain(old, *(_pieces(*store, runner.workers) for store in stores))
    return _layout(plan, found | {*plan.kept}), pieces


def _pieces(store: Parts, places: IntArray | range, workers: int) -> Iterator[Piece]:
    for rows, records in store.read(len(places), workers):
        values = {name: records[name] for name in records.dtype.names or ()}
        yield Piece(np.asarray(places[rows.start : rows.stop]), values)


def _layout(plan: Plan, found: set[str]) -> dict[str, Column]:
    """The file's columns. Those that were `found` tell what kind of labels each method gives."""
    kinds = {
        method: LabelKind.of(method, {name.removeprefix(f"{method}/") for name in found})
        for method in plan.settings["solvers"]
    }
    return columns(plan.config, kinds, kinds, plan.key[ALTERNATIVES], "receiver" in plan.key)


def _check_seed(old: Dataset, seed: int | None) -> None:
    if seed is not None and seed != old.settings["seed"]:
        raise ValueError(
            f"{old.name} has the seed {old.settings['seed']}, not {seed}. Leave {option('seed')} "
            "out, or generate another dataset and join the two."
        )


def _check_size(plan: Plan, checkpoint: Checkpoint) -> None:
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
