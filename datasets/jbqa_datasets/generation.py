"""Writing a dataset, in parts that survive an interruption."""

import errno
import json
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py

from jbqa_datasets.checkpoint import Checkpoint, unfinished_seed
from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.layout import LabelKind, columns, row_dtype
from jbqa_env import Allocation, ProblemSource, SystemConfig, __version__
from jbqa_env.base.checks import NoEffectWarning, refuse_swapped, warn, whole_number
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike, check_free, commit
from jbqa_env.base.seeds import given_or_fresh
from jbqa_env.base.spelling import option
from jbqa_env.runtime.threads import count_workers
from jbqa_env.version import FORMAT_VERSION, build
from jbqa_oracle.methods import Solvers, checked_solvers
from jbqa_oracle.studies.jobs import PART_ROWS, Job, gaps_between, label_gaps
from jbqa_oracle.studies.keys import advise_versions, key_of, series_of, unversioned
from jbqa_oracle.studies.labels import Recipe, check_one_kind

MAX_ROWS = 10**9

_WORKING_COPIES = 10  # of a stored row's size, while it is drawn and labeled


def generate(
    path: PathLike,
    source: ProblemSource | SystemConfig,
    samples: int,
    *,
    solvers: Solvers = ("fmp", "search"),
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], object] = lambda rows: None,
) -> Dataset:
    """Draw and label `samples` problems. After any interruption, the same call resumes.

    Rows that a function of your own had a part in are kept only if it has a `version`.

    Args:
        source: what `jbqa_env.open_source` returns, or a config for the channel model.
        solvers: method names, or {method: its options}.
        seed: by default a fresh one, which the dataset's `settings` record and a resumed run keeps.
        workers: threads; by default, one per core.
        scheduler: the address of a Dask scheduler, whose workers then do the labeling.
        progress: called with the number of rows in each part that is finished.
    """
    refuse_swapped(path, ProblemSource | SystemConfig, "generate(path, source, samples)")
    source = ProblemSource(source) if isinstance(source, SystemConfig) else source
    if workers is not None and scheduler is not None:
        warn("workers has no effect, because the cluster does the labeling.", NoEffectWarning)
    samples, workers = whole_number("samples", samples, 1, MAX_ROWS), count_workers(workers)
    source.check_rows(samples)
    seed = given_or_fresh(unfinished_seed(Path(path)) if seed is None else seed)
    table = checked_solvers(solvers, source.config)
    if any(isinstance(v, Allocation) for options in table.values() for v in options.values()):
        raise ValueError(
            "An allocation suits one problem, so a dataset takes none. Leave out start."
        )
    recipe = Recipe(source.config, seed, table)
    key = key_of(series_of(source, seed), source.config, table)
    checkpoint = Checkpoint(Path(path), {"jbqa": build(), "rows": samples} | key)
    settings = _settings(source.config, checkpoint.key)

    if not _only_cleanup_is_left(checkpoint, settings):
        check_free(path)
        _check_size(recipe, checkpoint)
    if samples > PART_ROWS or checkpoint.folder.exists():  # A short run has nothing to resume.
        advise_versions(unversioned(key["versions"]))
    try:
        with checkpoint.held():
            if not _only_cleanup_is_left(checkpoint, settings):
                check_free(path)
                finished = [rows for rows, _ in checkpoint.parts.read(samples)]
                for rows in finished:
                    progress(len(rows))
                missing = [gaps_between(finished, samples)]
                for _, rows, records in label_gaps(
                    [Job(source, recipe)], missing, workers, scheduler
                ):
                    checkpoint.lease.check()
                    checkpoint.parts.save(rows, records)
                    progress(len(rows))
                _assemble(recipe, checkpoint, settings)
            checkpoint.remove()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        advice = "Finished rows are kept. Make room, and run the same command again."
        raise OSError(error.errno, f"The disk is full while writing {path}. {advice}") from None
    finally:
        source.close()
    return open_dataset(path, objective=source.config.objective)


def _settings(config: SystemConfig, key: Mapping[str, Any]) -> dict[str, Any]:
    """What makes this dataset the one it is. These become the file's attributes."""
    stored = json.loads(config.to_json())
    settings = {
        "format_version": FORMAT_VERSION,
        "jbqa_version": __version__,
        "config": stored,
    }
    names = ["seed", "rows", "solvers", "snr_range", "channel_source", "channel_digest"]
    return settings | {name: key[name] for name in (*names, "versions") if key[name] != {}}


def _check_size(recipe: Recipe, checkpoint: Checkpoint) -> None:
    """Refuse rows that memory cannot hold, or a large file that the disk cannot."""
    row, count = row_dtype(recipe.config, recipe.solvers).itemsize, checkpoint.key["rows"]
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


def _assemble(recipe: Recipe, checkpoint: Checkpoint, settings: Mapping[str, Any]) -> None:
    """Copy the parts into contiguous columns, which are the fastest to read in shuffled order."""
    draft, count = checkpoint.folder / "draft", settings["rows"]
    checkpoint.lease.check()
    sample = next(checkpoint.parts.read(count))[1].dtype
    fields = sample.names or ()
    kinds = {
        method: LabelKind.of(method, {name.removeprefix(f"{method}/") for name in fields})
        for method in recipe.solvers
    }
    try:
        _check_room(draft, count * sample.itemsize + 2**17)
        # The lease covers this file, and HDF5's own lock fails on some network file systems.
        with h5py.File(draft, "w", locking=False) as file:
            file.attrs.update(_attributes(settings))
            stored, copied = {}, 0
            for name, (shape, dtype, units) in columns(recipe.config, kinds, kinds).items():
                stored[name] = file.create_dataset(name, (count, *shape), dtype, track_times=False)
                stored[name].attrs["units"] = units
            for rows, records in checkpoint.parts.read(count):
                check_one_kind("A solver", [fields, records.dtype.names or ()])
                copied += len(rows)
                for name, column in stored.items():
                    column[rows.start : rows.stop] = records[name]
        if copied < count:
            raise ValueError(f"Rows have gone from {checkpoint.folder}. Run the same call again.")
        commit(draft, check_free(checkpoint.output))
    finally:
        draft.unlink(missing_ok=True)


def _attributes(settings: Mapping[str, Any]) -> dict[str, int | str]:
    return {k: v if isinstance(v, int | str) else json.dumps(v) for k, v in settings.items()}


def _check_room(path: Path, size: int) -> None:
    """Meet a full disk here and not inside HDF5, which can crash on one."""
    if hasattr(os, "posix_fallocate"):
        with path.open("wb") as probe:
            os.posix_fallocate(probe.fileno(), 0, size)
