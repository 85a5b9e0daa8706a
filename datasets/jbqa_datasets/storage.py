"""A dataset's file, as it is read: its attributes, and its columns as memory maps."""

import json
import mmap
import os
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.files.hdf5_storage import checked_dataset
from jbqa_env.version import FORMAT_VERSION

_JSON_ATTRIBUTES = ("config", "solvers", "snr_range")
_OPTIONAL_JSON_ATTRIBUTES = ("versions", "parts", "receiver_options")
_PLAIN_ATTRIBUTES = ("seed", "jbqa_version", "channel_source", "channel_digest")


class OpenColumns:
    """The columns of one file. They outlast its name, but not a change to its content."""

    def __init__(self, path: Path, file: h5py.File, names: Iterable[str]) -> None:
        self._path, self._descriptor = path, os.open(path, os.O_RDONLY)
        self._file, self._release = file, weakref.finalize(self, os.close, self._descriptor)
        self._stamp = self._present_stamp()
        content = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_READ)
        self._columns = {name: _mapped(content, file, file[name]) for name in names}
        if all(isinstance(view, np.ndarray) for view in self._columns.values()):
            file.close()

    def close(self) -> None:
        self._columns.clear()  # The map ends with its last view.
        self._file.close()
        self._release()

    def checked(self) -> dict[str, Any]:
        if self._present_stamp() != self._stamp:
            raise ValueError(f"{self._path} has changed since it was opened. Open it again.")
        return self._columns

    def _present_stamp(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns


def read_attributes(file: h5py.File, path: PathLike) -> dict[str, Any]:
    stored = {k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()}
    version = stored.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(
            f"{path} is HDF5, but not a JBQA dataset. To label the channels in it, generate one "
            f"with {option('channels', str(path))}."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format_version {version}, newer than the {FORMAT_VERSION} that this "
            "version of jbqa reads. Upgrade jbqa."
        )
    try:
        parsed = {name: json.loads(stored[name]) for name in _JSON_ATTRIBUTES}
        parsed |= {name: stored[name] for name in _PLAIN_ATTRIBUTES}
        parsed |= {n: json.loads(stored[n]) for n in _OPTIONAL_JSON_ATTRIBUTES if n in stored}
        if str(stored.get("receiver")).startswith("["):  # several devices
            parsed["receiver"] = json.loads(stored["receiver"])
        return stored | parsed | {"rows": len(file["channel"])}
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: cannot read its settings ({error}).") from None


def _mapped(content: mmap.mmap, file: h5py.File, column: h5py.Dataset) -> Any:
    """The column as a memory map, which reads a row far faster, unless it has been repacked."""
    offset, size = column.id.get_offset(), column.size * column.dtype.itemsize
    if offset is None or column.id.get_storage_size() != size or column.file != file:
        return checked_dataset(column)[0]
    return np.ndarray(column.shape, column.dtype, content, offset)
