"""Writing a dataset's file from pieces, so that it appears complete or not at all."""

import errno
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from jbqa_datasets.checkpoint import Checkpoint
from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.layout import TOLERANCE, Column, row_bytes
from jbqa_env import SystemConfig, __version__
from jbqa_env.base.arrays import Array, IntArray
from jbqa_env.base.outputs import check_free, replacing
from jbqa_env.control.power import earned
from jbqa_env.version import FORMAT_VERSION, build
from jbqa_oracle.runner.keys import unversioned

_FROM_THE_KEY = ("seed", "rows", "solvers", "snr_range", "channel_source", "channel_digest")


class Piece(NamedTuple):
    """Some columns of some rows."""

    rows: IntArray  # of the new file, in ascending order
    columns: Mapping[str, Array]


def attributes_of(config: SystemConfig, key: Mapping[str, Any]) -> dict[str, Any]:
    """What makes this dataset the one it is."""
    settings = {
        "format_version": FORMAT_VERSION,
        "jbqa_version": __version__,
        "jbqa_build": build(),
        "config": json.loads(config.to_json()),
    }
    settings |= {name: key[name] for name in _FROM_THE_KEY}
    settings |= {name: key[name] for name in ("receiver", "receiver_options") if name in key}
    return settings | {name: key[name] for name in ("versions", "alternatives") if key.get(name)}


def copied(data: Dataset, names: Iterable[str], first: int = 0) -> Iterator[Piece]:
    """These columns of a dataset, for the new file's rows from `first` on.

    Rewards that today's power control would not give are corrected, so that the new file has none.
    """
    for rows, block in data.blocks():
        columns = {name: block.column(name) for name in names}
        if not data.has_current_rewards():
            stack = block.problems().stack
            for method in (each for each in data.methods if f"{each}/reward" in columns):
                chains = columns[f"{method}/codewords"], columns[f"{method}/bits"]
                stored, right = columns[f"{method}/reward"], earned(stack, *chains).objective
                np.copyto(stored, right, where=~np.isclose(stored, right, TOLERANCE, 0))
        yield Piece(first + np.array(rows), columns)


def write(
    checkpoint: Checkpoint,
    settings: Mapping[str, Any],
    prepare: Callable[[Callable[[], None]], tuple[Mapping[str, Column], Iterable[Piece]]],
) -> None:
    """Be the file's only writer, have `prepare` do the work, and store its columns and pieces.

    `prepare` is given a function to call now and then, which raises if another writer took over.
    """
    path = checkpoint.output
    with _explaining_a_full_disk(path), checkpoint.held() as lease:

        def check_lease() -> None:
            if lease.compromise:
                raise ValueError(f"Another process is writing {path}, so this one stops.")

        if not only_cleanup_is_left(checkpoint, settings):
            check_free(path)
            _assemble(checkpoint, settings, *prepare(check_lease))
        checkpoint.remove()


def check_disk(checkpoint: Checkpoint, count: int, size: int, advice: str) -> None:
    """Refuse at once if a large file and the parts to come, of `size` bytes in all, cannot fit."""
    needed = size - sum(path.stat().st_size for path in checkpoint.folder.glob("rows-*"))
    folder = next(each for each in checkpoint.folder.absolute().parents if each.exists())
    if needed > 2**30 and needed > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"{count:,} rows need {needed / 1e9:,.1f} GB of disk while they are written, but "
            f"{free / 1e9:,.1f} GB are free. {advice}"
        )


def only_cleanup_is_left(checkpoint: Checkpoint, settings: Mapping[str, Any]) -> bool:
    """Whether a run with these settings was killed between its last rename and tidying up."""
    if not (checkpoint.output.is_file() and checkpoint.folder.is_dir()):
        return False
    try:
        with open_dataset(checkpoint.output) as data:
            return data.settings == settings and not unversioned(checkpoint.key.get("versions", {}))
    except ValueError:
        return False


@contextmanager
def _explaining_a_full_disk(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        advice = "Finished rows are kept. Make room, and run the same command again."
        raise OSError(error.errno, f"The disk is full while writing {path}. {advice}") from None


def _assemble(
    checkpoint: Checkpoint,
    settings: Mapping[str, Any],
    layout: Mapping[str, Column],
    pieces: Iterable[Piece],
) -> None:
    """Copy the pieces into contiguous columns, which are the fastest to read in shuffled order."""
    count, filled = settings["rows"], dict.fromkeys(layout, 0)
    with replacing(checkpoint.output, drafts=checkpoint.folder) as draft:
        _check_room(draft, count * row_bytes(layout) + 2**17)
        # The lease covers this file, and HDF5's own lock fails on some network file systems.
        with h5py.File(draft, "w", locking=False) as file:
            file.attrs.update(_attributes(settings))
            stored = {name: _create(file, name, count, each) for name, each in layout.items()}
            for rows, columns in pieces:
                is_run = rows[-1] - rows[0] + 1 == len(rows)
                place = slice(rows[0], rows[-1] + 1) if is_run else rows
                for name in (each for each in columns if each in stored):
                    stored[name][place] = columns[name]
                    filled[name] += len(rows)
        if set(filled.values()) != {count}:
            raise ValueError(f"Rows have gone from {checkpoint.folder}. Run the same call again.")
        check_free(checkpoint.output)


def _create(file: h5py.File, name: str, count: int, column: Column) -> h5py.Dataset:
    created = file.create_dataset(name, (count, *column.shape), column.dtype, track_times=False)
    created.attrs["units"] = column.units
    created[0] = np.zeros(column.shape, column.dtype)  # This fixes its place in the file.
    return created


def _attributes(settings: Mapping[str, Any]) -> dict[str, int | str]:
    return {k: v if isinstance(v, int | str) else json.dumps(v) for k, v in settings.items()}


def _check_room(path: Path, size: int) -> None:
    """Meet a full disk here and not inside HDF5, which can crash on one."""
    if hasattr(os, "posix_fallocate"):
        with path.open("wb") as probe:
            os.posix_fallocate(probe.fileno(), 0, size)
