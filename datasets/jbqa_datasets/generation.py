"""Writing a dataset, in parts that survive an interruption."""

import errno
import json
import os
import shutil
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jbqa_datasets.checkpoint import Checkpoint, unfinished_seed
from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.layout import LabelKind, columns, row_dtype
from jbqa_env import Allocation, ProblemSource, SystemConfig, __version__
from jbqa_env.base.checks import NoEffectWarning, refuse_swapped, warn, whole_number
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike, check_free, replacing
from jbqa_env.base.seeds import given_or_fresh
from jbqa_env.base.spelling import option
from jbqa_env.version import FORMAT_VERSION, build
from jbqa_oracle.runner.columns import Columns, check_one_kind
from jbqa_oracle.runner.jobs import Job, Runner
from jbqa_oracle.runner.keys import CODE, advise_versions, unversioned
from jbqa_oracle.runner.lineup import lineup
from jbqa_oracle.runner.methods import Method
from jbqa_oracle.runner.parts import Parts
from jbqa_oracle.runner.problems import BLOCK_ROWS, Drawn, ProblemBlock
from jbqa_oracle.runner.provenance import provenance
from jbqa_oracle.solvers import METHODS, Solvers, check_name

MAX_ROWS = 10**9

_WORKING_COPIES = 10  # of a stored row's size, while it is drawn and labeled


def generate(
    path: PathLike,
    source: ProblemSource | SystemConfig,
    samples: int,
    *,
    solvers: Solvers = ("fmp", "search"),
    policies: Mapping[str, Any] | None = None,
    seed: int | None = None,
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
        source: What `open_source` returns, or a `SystemConfig` for the paper's channel model.
        samples: The number of rows.
        solvers: The names of the solvers that label each row, or {name: its options}.
        policies: Further methods to label with, as in `compare`. Training seeds are numbered from
            0.
        seed: By default, a fresh one, which the dataset records and a resumed run keeps.
        best_of, polish, trust, cache, workers, scheduler: As in `compare`.
        progress: Is called with the number of rows in each part that is finished.

    Returns:
        The open `Dataset`.

    Example:
        >>> data = jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="search", seed=0)
        >>> data.column("search/bits").shape
        (4, 8)
    """
    refuse_swapped(path, ProblemSource | SystemConfig, "generate(path, source, samples)")
    source = ProblemSource(source) if isinstance(source, SystemConfig) else source
    if workers is not None and scheduler is not None:
        warn("workers has no effect, because the cluster does the labeling.", NoEffectWarning)
    runner = Runner(cache=cache, workers=workers, scheduler=scheduler, is_timed=False)
    seed = given_or_fresh(unfinished_seed(Path(path)) if seed is None else seed)
    series = _Rows(source, seed, whole_number("samples", samples, 1, MAX_ROWS))
    agents, named = lineup(
        policies, solvers, seed=seed, best_of=best_of, polish=polish, trust=trust
    )
    methods = _labelers([*named, *agents], source.config)
    checkpoint = Checkpoint(Path(path), _key_of(series, methods))
    settings = _settings(source.config, checkpoint.key)

    if not _only_cleanup_is_left(checkpoint, settings):
        check_free(path)
        _check_size(source.config, checkpoint)
    if cache is None and (series.count > BLOCK_ROWS or checkpoint.folder.exists()):
        advise_versions(unversioned(checkpoint.key["versions"]))  # A short run need not resume.
    parts = runner.store_for(series, methods) or checkpoint.parts
    try:
        with checkpoint.held() as lease:
            if not _only_cleanup_is_left(checkpoint, settings):
                check_free(path)
                for _, rows, _ in runner.play([Job(series, methods, parts)], [0.0]):
                    progress(len(rows))
                    if lease.compromise:
                        raise ValueError(f"Another process is writing {path}, so this one stops.")
                _assemble(source.config, parts, checkpoint, settings)
            checkpoint.remove()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        advice = "Finished rows are kept. Make room, and run the same command again."
        raise OSError(error.errno, f"The disk is full while writing {path}. {advice}") from None
    finally:
        source.close()
    return open_dataset(path, objective=source.config.objective)


class _Block(ProblemBlock):
    def columns(self) -> Columns:
        problems = self.problems
        own = {
            "channel": np.array([each.channel for each in problems], np.complex64),
            "snr_db": np.array([each.config.snr_db for each in problems], float),
            "noise_power": np.array([each.noise_power for each in problems]),
            "codebook": np.array([each.codebook for each in problems]),
        }
        if problems[0].is_estimated:
            own["estimate"] = np.array([each.estimate for each in problems], np.complex64)
        return own


class _Rows(Drawn):
    """A series whose problems are kept beside their labels."""

    def key(self) -> dict[str, Any]:
        return super().key() | {"has_problems": True}

    def block(self, rows: range) -> ProblemBlock:
        return _Block(rows, super().block(rows).make)


def _labelers(methods: list[Method], config: SystemConfig) -> list[Method]:
    """The methods, each checked, and under a name that its columns can have."""
    if not methods:
        raise ValueError(f"Name at least one solver: {', '.join(METHODS)}.")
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


def _key_of(series: _Rows, methods: list[Method]) -> dict[str, Any]:
    """All that the file depends on. A policy is marked as code, which nobody can run from there."""
    key = series.key()
    record = provenance(methods, versions=key["versions"])
    policies = {name: runs[0] | {CODE: "policy"} for name, runs in record["policies"].items()}
    made = {"solvers": record["solvers"] | policies, "versions": record["versions"]}
    return {"jbqa": build(), "rows": series.count} | key | made


def _settings(config: SystemConfig, key: Mapping[str, Any]) -> dict[str, Any]:
    """What makes this dataset the one it is. These become the file's attributes."""
    settings = {
        "format_version": FORMAT_VERSION,
        "jbqa_version": __version__,
        "jbqa_build": build(),
        "config": json.loads(config.to_json()),
    }
    names = ["seed", "rows", "solvers", "snr_range", "channel_source", "channel_digest"]
    return settings | {name: key[name] for name in (*names, "versions") if key[name] != {}}


def _check_size(config: SystemConfig, checkpoint: Checkpoint) -> None:
    """Refuse rows that memory cannot hold, or a large file that the disk cannot."""
    row = row_dtype(config, checkpoint.key["solvers"].keys() & METHODS.keys()).itemsize
    count = checkpoint.key["rows"]
    check_memory(_WORKING_COPIES * row, "Labeling one row", f"Lower {option('n_subcarriers')}.")
    written = sum(path.stat().st_size for path in checkpoint.folder.glob("rows-*"))
    needed = 2 * row * count - written  # the file, and the parts to come
    folder = next(each for each in checkpoint.folder.absolute().parents if each.exists())
    if needed > 2**30 and needed > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"{count:,} rows need {needed / 1e9:,.1f} GB of disk while they are written, but "
            f"{free / 1e9:,.1f} GB are free. Lower {option('samples')} or "
            f"{option('n_subcarriers')}, or make room."
        )


def _only_cleanup_is_left(checkpoint: Checkpoint, settings: Mapping[str, Any]) -> bool:
    """Whether a run with these settings was killed between its last rename and tidying up."""
    if not (checkpoint.output.is_file() and checkpoint.folder.is_dir()):
        return False
    try:
        with open_dataset(checkpoint.output) as data:
            return data.settings == settings and not unversioned(checkpoint.key["versions"])
    except ValueError:
        return False


def _assemble(
    config: SystemConfig, parts: Parts, checkpoint: Checkpoint, settings: Mapping[str, Any]
) -> None:
    """Copy the parts into contiguous columns, which are the fastest to read in shuffled order."""
    count = settings["rows"]
    sample = next(parts.read(count))[1].dtype
    fields = sample.names or ()
    kinds = {
        method: LabelKind.of(method, {name.removeprefix(f"{method}/") for name in fields})
        for method in settings["solvers"]
    }
    with replacing(checkpoint.output, drafts=checkpoint.folder) as draft:
        _check_room(draft, count * sample.itemsize + 2**17)
        # The lease covers this file, and HDF5's own lock fails on some network file systems.
        with h5py.File(draft, "w", locking=False) as file:
            file.attrs.update(_attributes(settings))
            stored, copied = {}, 0
            for name, (shape, dtype, units) in columns(config, kinds, kinds).items():
                stored[name] = file.create_dataset(name, (count, *shape), dtype, track_times=False)
                stored[name].attrs["units"] = units
            for rows, records in parts.read(count):
                check_one_kind("A solver", [fields, records.dtype.names or ()])
                copied += len(rows)
                for name, column in stored.items():
                    column[rows.start : rows.stop] = records[name]
        if copied < count:
            raise ValueError(f"Rows have gone from {parts.folder}. Run the same call again.")
        check_free(checkpoint.output)


def _attributes(settings: Mapping[str, Any]) -> dict[str, int | str]:
    return {k: v if isinstance(v, int | str) else json.dumps(v) for k, v in settings.items()}


def _check_room(path: Path, size: int) -> None:
    """Meet a full disk here and not inside HDF5, which can crash on one."""
    if hasattr(os, "posix_fallocate"):
        with path.open("wb") as probe:
            os.posix_fallocate(probe.fileno(), 0, size)
