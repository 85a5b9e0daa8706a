"""HDF5, which includes MATLAB's v7.3 and Octave's -hdf5."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.files.formats import read_start
from jbqa_env.files.hdf5_storage import checked_dataset, decoding, open_hdf5
from jbqa_env.files.variables import Pinned, Variable, parsing

__all__ = ["list_variables", "open_hdf5"]

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_OCTAVE_NUMBERS = re.compile(r"(float )?(complex |u?int\d+ )?(matrix|scalar)")
_MISSING = "_FillValue", "missing_value"
_MOST_VISITS = 4  # to a group or a cell, however many links lead there


def list_variables(path: Path) -> list[Variable]:
    is_matlab = read_start(path, 6) == b"MATLAB"
    with open_hdf5(path) as file, parsing(path):
        return list(_Walk(_OpenFile(path.resolve()), is_matlab).members(file, "", ""))


class _Walk:
    """Lists the arrays of one file. h5py's own `visit` would pass over soft and external links.

    A node has a `name` for the user, and a `place` by which it is found again. Inside MATLAB's
    cells that is None, and a reference serves: h5py searches the whole file for such a node's path.
    """

    def __init__(self, file: "_OpenFile", is_matlab: bool) -> None:
        self._file, self._is_matlab, self._visits = file, is_matlab, Counter[Any]()
        self._holders: dict[str, Pinned] = {}

    def members(self, group: h5py.Group, prefix: str, place: str | None) -> Iterator[Variable]:
        for key in sorted(key for key in group if not key.startswith("#")):
            if (node := _target(group, key)) is None:
                yield Variable.other(prefix + key, (), _broken(group, group.get(key, getlink=True)))
            else:
                yield from self.node(
                    node, prefix + key, None if place is None else f"{place}/{key}"
                )

    def node(self, node: Any, name: str, place: str | None) -> Iterator[Variable]:
        if isinstance(node, h5py.Group):
            if not self._may_visit(node):
                return
            if "MATLAB_sparse" in node.attrs:
                yield Variable.other(name, (), "sparse")
            elif "OCTAVE_NEW_FORMAT" in node.attrs and {"type", "value"} <= node.keys():
                yield from self._octave(node, name, f"{place}/value")
            else:
                yield from self.members(node, f"{name}/", place)
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            if self._is_matlab or "MATLAB_class" in node.attrs:
                yield from self._matlab(node, name, place)
            else:
                yield self._array(node, name, place, is_reversed=False)

    def _matlab(self, node: h5py.Dataset, name: str, place: str | None) -> Iterator[Variable]:
        """It stores its axes in reverse, and its text and objects as integers."""
        kind = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
        if "MATLAB_empty" in node.attrs:
            yield Variable.other(name, (0,), "empty")
        elif h5py.check_ref_dtype(node.dtype):  # cells, or a field of an array of structs
            file, references = node.file, node[()].T.flat if self._may_visit(node) else ()
            cells = [list(self.node(file[each], name, None)) for each in references]
            yield from Variable.of_cells(name, node.shape[::-1], cells)
        elif kind.startswith(_MATLAB_NUMBERS):
            yield self._array(node, name, place, is_reversed=True)
        else:
            yield Variable.other(name, node.shape[::-1], kind)

    def _octave(self, group: h5py.Group, name: str, place: str) -> Iterator[Variable]:
        """Each variable is a group of its type and its value, whose axes are in reverse."""
        kind, value = np.bytes_(group["type"][()]).decode().rstrip("\0"), group["value"]
        if kind in ("struct", "scalar struct"):
            yield from self.members(value, f"{name}/", place)
        elif kind == "cell" and isinstance(value, h5py.Group):
            shape = tuple(value["dims"][()].tolist()[::-1])
            keys = sorted((key for key in value if key != "dims"), key=lambda key: int(key[1:]))
            order = np.arange(math.prod(shape)).reshape(shape, order="F").flat
            cells = [list(self.node(value[keys[i]], name, f"{place}/{keys[i]}")) for i in order]
            yield from Variable.of_cells(name, shape, cells)
        elif not _OCTAVE_NUMBERS.fullmatch(kind):
            yield Variable.other(name, (), kind)
        elif value.ndim == 1:  # It holds only the sizes. An array has at least two axes.
            yield Variable.other(name, (0,), "empty")
        else:
            yield self._array(value, name, place, is_reversed=True)

    def _array(
        self, node: h5py.Dataset, name: str, place: str | None, is_reversed: bool
    ) -> Variable:
        file_name = node.file.filename  # It may be another file, behind a link.
        if file_name not in self._holders:
            self._holders[file_name] = Pinned(Path(file_name).resolve())
        holder, file = self._holders[file_name], self._file
        if place is None and holder.path != file.path:
            file = file.neighbor(holder.path)
        reader = _Reader(file.path, node.ref if place is None else place, holder, is_reversed, file)
        return Variable.of_type(
            name,
            node.shape[::-1] if is_reversed else node.shape,
            node.dtype,
            reader,
            is_compressed=node.compression is not None,
            is_lazy=True,
            # MATLAB's h5write has no complex type.
            may_be_reversed=not is_reversed and node.dtype.kind in "fiu",
            may_lack_last_axis=is_reversed,
            identity=f"{holder.path}:{h5py.h5o.get_info(node.id).addr}",
            handle=self._file,
        )

    def _may_visit(self, node: Any) -> bool:
        self._visits[node.id] += 1
        return self._visits[node.id] <= _MOST_VISITS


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


class _OpenFile:
    """A file that stays open between reads. No handle crosses a fork, or goes into a pickle."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[int, h5py.File] = {}
        self._datasets: dict[tuple[int, Any], tuple[h5py.Dataset, list[Pinned]]] = {}
        self._neighbors: dict[Path, _OpenFile] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _OpenFile, (self.path,)

    def neighbor(self, path: Path) -> "_OpenFile":
        """Another file, which closes with this one."""
        return self._neighbors.setdefault(path, _OpenFile(path))

    def dataset(self, place: Any) -> h5py.Dataset:
        if (key := (process := os.getpid(), place)) not in self._datasets:
            if process not in self._files:
                self._files[process] = open_hdf5(self.path)
            node, others = checked_dataset(self._files[process][place])
            self._datasets[key] = node, list(map(Pinned, others))
        node, pinned = self._datasets[key]
        for other in pinned:
            other.check()
        return node

    def close(self) -> None:
        self._datasets.clear()
        if (file := self._files.pop(os.getpid(), None)) is not None:
            file.close()
        for other in self._neighbors.values():
            other.close()


class _Reader:
    """Parts of one array. `holder` is the file that links lead to."""

    def __init__(
        self,
        path: Path,
        place: Any,
        holder: Pinned,
        is_reversed: bool,
        file: _OpenFile | None = None,
    ) -> None:
        self._file, self._place = file or _OpenFile(path), place
        self._holder, self._is_reversed = holder, is_reversed

    def __call__(self, index: tuple[slice, ...]) -> Array:
        self._holder.check()
        with parsing(self._file.path):
            node = self._file.dataset(self._place)
            with decoding(node):
                values = node[index[::-1]].T if self._is_reversed else node[index]
            return _unpacked(np.asarray(values), node)


def _unpacked(values: Array, node: h5py.Dataset) -> Array:
    """What stored numbers mean under netCDF's conventions. A missing one becomes NaN."""
    if node.attrs.keys().isdisjoint(("scale_factor", "add_offset", "_Unsigned", *_MISSING)):
        return values
    if names := values.dtype.names:
        return np.rec.fromarrays([_unpacked(values[name], node) for name in names], names=names)  # type: ignore[call-overload, no-any-return]
    marks = np.hstack([np.ravel(np.asarray(node.attrs.get(n, ())).tolist()) for n in _MISSING])
    is_missing = np.isin(values, marks)
    if node.attrs.get("_Unsigned") in ("true", b"true"):
        values = values.view(values.dtype.str.replace("i", "u"))
    scale, offset = node.attrs.get("scale_factor", 1.0), node.attrs.get("add_offset", 0.0)
    return np.where(is_missing, np.nan, values * scale + offset)
