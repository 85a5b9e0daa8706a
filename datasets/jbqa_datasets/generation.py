"""Writing a dataset, in parts that survive an interruption."""

import errno
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py

from jbqa_datasets.checkpoint import PART_ROWS, Checkpoint
from jbqa_datasets.cluster import label_on_cluster
from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.labeling import Recipe, label
from jbqa_datasets.layout import columns, row_dtype
from jbqa_env import Allocation, ProblemSource, SystemConfig
from jbqa_env.base.arrays import Array
from jbqa_env.base.checks import NoEffectWarning, refuse_swapped, warn, whole_number
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike, check_free, commit
from jbqa_env.runtime.threads import count_workers
from jbqa_oracle.methods import Solvers, checked_solvers, own_solvers

MAX_ROWS = 10**9

# Parts grow to this size, for as long as one is labeled in this time.
_PART_BYTES, _SHORT_SECONDS = 2**23, 0.2
_WORKING_COPIES = 10  # of a stored row's size, while it is drawn and labeled


def generate(
    path: PathLike,
    source: ProblemSource | SystemConfig,
    samples: int,
    *,
    solvers: Solvers = ("fmp", "search"),
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], object] = lambda rows: None,
) -> Dataset:
    """Draw and label `samples` problems. After any interruption, the same call resumes.

    Args:
        source: what `jbqa_env.open_source` returns, or a config for the channel model.
        solvers: method names, or {method: its options}.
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
    seed = whole_number("seed", seed, 0, 2**53)
    table = checked_solvers(solvers, source.config)
    recipe = Recipe(source.config, seed, table, own=own_solvers(table))
    checkpoint = Checkpoint(Path(path), _settings(recipe, source, samples))

    if not _only_cleanup_is_left(checkpoint):
        check_free(path)
        _check_size(recipe, checkpoint)
    try:
        with checkpoint.held():
            if not _only_cleanup_is_left(checkpoint):
                check_free(path)
                for rows in checkpoint.parts():
                    progress(len(rows))
                gaps = list(checkpoint.gaps())
                for rows, records in _labeled(recipe, source, gaps, workers, scheduler):
                    checkpoint.save(rows, records)
                    progress(len(rows))
                _assemble(recipe, checkpoint)
            checkpoint.remove()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        advice = "Finished rows are kept. Make room, and run the same command again."
        raise OSError(error.errno, f"The disk is full while writing {path}. {advice}") from None
    finally:
        source.close()
    return open_dataset(path, objective=source.config.objective)


def _settings(recipe: Recipe, source: ProblemSource, samples: int) -> dict[str, Any]:
    """What makes this dataset the one it is. These become the file's attributes."""
    settings = {
        "format_version": recipe.config.format_version,
        "jbqa_version": recipe.version,
        "config": recipe.config.to_dict(),
        "seed": recipe.seed,
        "rows": samples,
        "solvers": recipe.solvers,
        **source.provenance(),
    }
    return dict(json.loads(json.dumps(settings, default=_plain)))


def _check_size(recipe: Recipe, checkpoint: Checkpoint) -> None:
    """Refuse rows that memory cannot hold, or a large file that the disk cannot."""
    row, count = row_dtype(recipe.config, recipe.solvers).itemsize, checkpoint.settings["rows"]
    check_memory(_WORKING_COPIES * row, "Labeling one row", "Lower n_subcarriers.")
    needed = row * (count + sum(map(len, checkpoint.gaps())))  # the file, and the parts to come
    folder = next(each for each in checkpoint.folder.absolute().parents if each.exists())
    if needed > 2**30 and needed > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"{count:,} rows need {needed / 1e9:,.1f} GB of disk while they are written, but "
            f"{free / 1e9:,.1f} GB are free. Lower --samples or --n-subcarriers, or make room."
        )


def _plain(value: Any) -> Any:
    """A NumPy number or an options dataclass, as JSON can hold it."""
    if isinstance(value, Allocation):
        raise ValueError(
            "An allocation suits one problem, so a dataset takes none. Leave out start."
        )
    return value.item() if hasattr(value, "item") else vars(value)


def _only_cleanup_is_left(checkpoint: Checkpoint) -> bool:
    """Whether a run with these settings was killed between its last rename and tidying up."""
    if not (checkpoint.output.is_file() and checkpoint.folder.is_dir()):
        return False
    try:
        with open_dataset(checkpoint.output) as data:
            return data.settings == checkpoint.settings
    except ValueError:
        return False


def _labeled(
    recipe: Recipe, source: ProblemSource, gaps: list[range], workers: int, scheduler: str | None
) -> Iterator[tuple[range, Array]]:
    row = row_dtype(recipe.config, recipe.solvers).itemsize
    size = min(PART_ROWS, max(_PART_BYTES // row, min(workers, _PART_BYTES * 8 // row), 1))
    if scheduler is not None:
        parts = (gap[i : i + size] for gap in gaps for i in range(0, len(gap), size))
        drawn = ((rows, *source.rows(recipe.seed, rows)) for rows in parts)
        yield from label_on_cluster(recipe, drawn, scheduler)
        return
    for gap in gaps:
        while rows := gap[:size]:
            start, gap = time.monotonic(), gap[size:]
            records = label(recipe, *source.rows(recipe.seed, rows), workers, rows.start)
            if time.monotonic() - start < _SHORT_SECONDS and 2 * records.nbytes <= _PART_BYTES:
                size = max(size, 2 * PART_ROWS * (len(rows) // PART_ROWS))
            yield rows, records


def _assemble(recipe: Recipe, checkpoint: Checkpoint) -> None:
    """Copy the parts into contiguous columns, which are the fastest to read in shuffled order."""
    draft, count = checkpoint.folder / "draft", checkpoint.settings["rows"]
    checkpoint.lease.check()
    layout = columns(recipe.config, recipe.solvers)
    size = row_dtype(recipe.config, recipe.solvers).itemsize
    try:
        _check_room(draft, count * size + 2**17)
        # The lease covers this file, and HDF5's own lock fails on some network file systems.
        with h5py.File(draft, "w", locking=False) as file:
            file.attrs.update(_attributes(checkpoint.settings))
            stored = {}
            for name, (shape, dtype, units) in layout.items():
                stored[name] = file.create_dataset(name, (count, *shape), dtype, track_times=False)
                stored[name].attrs["units"] = units
            for rows in checkpoint.parts():
                records = checkpoint.load(rows)
                for name, column in stored.items():
                    column[rows.start : rows.stop] = records[name]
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
