"""HDF5, which includes MATLAB's v7.3 and this project's datasets."""

import dataclasses
import errno
import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.channels.readers.formats import is_hdf5, read_start
from jbqa_env.channels.readers.variables import ChannelFileError, Pinned, Variable, parsing
from jbqa_env.system.config import SystemConfig

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)  # The last is the kernel's own.
_MOST_VISITS = 4  # to a group, however many links lead there


def open_hdf5(path: Path, locking: bool | None = None) -> h5py.File:
    """Open for reading, or say plainly why that cannot be done."""
    start = read_start(path, 12)
    if not is_hdf5(path):
        raise ChannelFileError(f"{path} is not an HDF5 file: it begins with {start!r}.")
    with parsing(path):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            # Either the file system has none, or this process has it open without one.
            lacks_locks = error.errno in _NO_LOCKS or "locking flag" in str(error)
            if lacks_locks and locking is None:
                return open_hdf5(path, locking=False)
            if "already open" in str(error):
                raise ChannelFileError(
                    f"{path} is open for writing. Wait for that program to close it. If it was "
                    f"killed, run: h5clear -s {path}"
                ) from None
            if "lock" in str(error).replace("block", ""):
                raise ChannelFileError(
                    f"{path} cannot be locked, so a program has it open for writing. Close it "
                    "there, or set HDF5_USE_FILE_LOCKING=FALSE to read it as it stands."
                ) from None
            raise


def list_variables(path: Path, config: SystemConfig) -> list[Variable]:
    is_matlab = read_start(path, 6) == b"MATLAB"
    with open_hdf5(path) as file, parsing(path):
        if {"format_version", "config"} <= file.attrs.keys() and "channel" in file:
            channel = _describe(file, "channel", is_matlab=False)
            size = json.loads(file.attrs["config"]).get("n_user_antennas", 1)
            return [dataclasses.replace(channel, axes="sample,antenna,user", n_user_antennas=size)]
        return list(_walk(file, file, "", is_matlab, Counter()))


def _walk(
    file: h5py.File, group: h5py.Group, prefix: str, is_matlab: bool, visits: Counter[Any]
) -> Iterator[Variable]:
    """Every array below a group. h5py's own `visit` would pass over soft and external links."""
    visits[group.id] += 1
    for key in sorted(key for key in group if not key.startswith("#")):
        name, node = prefix + key, _target(group, key)
        if node is None:
            yield Variable.other(name, (), _broken(group, group.get(key, getlink=True)))
        elif isinstance(node, h5py.Group) and visits[node.id] < _MOST_VISITS:
            yield from _walk(file, node, f"{name}/", is_matlab, visits)
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            yield _describe(file, name, is_matlab)


def _target(group: h5py.Group, key: str) -> Any:
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):
        if isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise
        return None


def _broken(group: h5py.Group, link: Any) -> str:
    if isinstance(link, h5py.SoftLink):
        return f"a link to {link.path}, which is missing"
    if (target := Path(group.file.filename).parent / link.filename).exists():
        open_hdf5(target).close()  # If that file is locked or damaged, this says so.
    return f"a link to {link.path} in {link.filename}, which is missing"


def _describe(file: h5py.File, name: str, is_matlab: bool) -> Variable:
    node = file[name]  # which may be in another file
    # MATLAB stores its axes in reverse, and its text and objects as integers.
    is_matlab = is_matlab or "MATLAB_class" in node.attrs
    shape = node.shape[::-1] if is_matlab else node.shape
    matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
    if "MATLAB_empty" in node.attrs:
        return Variable.other(name, (0,), "empty")
    if is_matlab and h5py.check_ref_dtype(node.dtype):  # cells, or a field of an array of structs
        targets = [node.file[reference] for reference in node[()].T.flat]
        cells = [
            _describe(each.file, each.name, True)
            for each in targets
            if isinstance(each, h5py.Dataset)
        ]
        return Variable.stacked(name, shape, cells if len(cells) == len(targets) else [])
    if not matlab_class.startswith(_MATLAB_NUMBERS):
        return Variable.other(name, shape, matlab_class)
    path = Path(node.file.filename)
    return Variable.of_type(
        name,
        shape,
        node.dtype,
        _Reader(Path(file.filename).absolute(), name, Pinned(path), is_matlab),
        is_compressed=node.compression is not None,
        is_lazy=True,
        may_be_reversed=not is_matlab and node.dtype.kind in "fiu",  # It writes no complex type.
        identity=f"{path.resolve()}:{h5py.h5o.get_info(node.id).addr}",
    )


@dataclasses.dataclass
class _Reader:
    """Parts of one array. A file stays open between parts, but no handle crosses a fork."""

    path: Path
    name: str
    holder: Pinned  # the file that links lead to
    is_reversed: bool
    opened: dict[int, h5py.Dataset] = dataclasses.field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reader, (self.path, self.name, self.holder, self.is_reversed)

    def __call__(self, index: tuple[slice, ...]) -> Array:
        self.holder.check()
        with parsing(self.path):
            if os.getpid() not in self.opened:
                self.opened[os.getpid()] = open_hdf5(self.path)[self.name]
            node = self.opened[os.getpid()]
            return np.asarray(node[index[::-1]].T if self.is_reversed else node[index])
