"""An array in a file, described before it is read."""

import itertools
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from jbqa_env.base.arrays import Array, ComplexArray

MAX_VALUES = 10**9  # of an array that is held in memory
MAX_LAZY_VALUES = 10**10

# Reads a slice of each axis. That of a lazy variable can be pickled, so it is no closure.
Reader = Callable[[tuple[slice, ...]], Array]

_REAL_WORDS, _IMAGINARY_WORDS = ("real", "re", "r"), ("imaginary", "imag", "im", "i")


class FileError(ValueError):
    """A file cannot be read as what it is needed for."""


class Handle(Protocol):
    """A file that stays open between reads, and opens again if it is read after `close`."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Variable:
    name: str  # empty where the file holds just one array
    shape: tuple[int, ...]  # as its author sees it
    kind: str  # "complex", "real", or what else it is
    read: Reader
    is_lazy: bool = False  # whether a part can be read without the rest
    is_compressed: bool = False
    cells: Sequence["Variable"] = ()  # those that it was stacked from, or could not be
    axes: str | None = None  # where the file itself says
    settings: Mapping[str, Any] | None = None  # under which the file says that it was made
    unpaired: bool = False  # a table whose columns are real and imaginary parts in some order
    advice: str = ""  # why its axes cannot be inferred
    may_be_reversed: bool = False  # whether MATLAB's h5write could have written it
    identity: Hashable = None  # shared by links to one array
    readings: tuple[str, ...] = ()  # axes to offer with the advice
    may_lack_last_axis: bool = False  # MATLAB and Octave drop those of length one.
    handle: Handle | None = None

    @classmethod
    def of_type(
        cls, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], read: Reader, **facts: Any
    ) -> Self:
        """A variable of any dtype. One with real and imaginary fields reads as complex."""
        fields = dtype.names or ()
        parts = {part_of(field): field for field in fields}
        if len(fields) == 2 and parts.keys() == {("", 0), ("", 1)}:
            joined = partial(_read_compound, read, parts["", 0], parts["", 1])
            return cls(name, shape, "complex", joined, **facts)
        kinds = {"c": "complex", "O": "objects", "b": "logical", "V": "records"}
        kind = "real" if dtype.kind in "fiu" else kinds.get(dtype.kind, "text")
        return cls(name, shape, kind, read, **facts)

    @classmethod
    def of(cls, name: str, values: Array, **facts: Any) -> Self:
        return cls.of_type(name, values.shape, values.dtype, values.__getitem__, **facts)

    @classmethod
    def other(cls, name: str, shape: tuple[int, ...], kind: str, **facts: Any) -> Self:
        """One that can be listed, but holds no numbers to read."""
        return cls(name, shape, kind, lambda _: np.empty(0), **facts)

    @classmethod
    def stacked(cls, name: str, shape: tuple[int, ...], cells: Sequence["Variable"]) -> Self:
        """MATLAB's cells, in row-major order, as one array whose first axes choose the cell."""
        if not cells or not all(cell.is_numeric for cell in cells):
            kinds = {cell.kind for cell in cells if "cells" in cell.kind}
            return cls.other(name, shape, min(kinds, default="cell"))
        if len(shapes := {cell.shape for cell in cells}) > 1:
            listed = " and ".join(map(str, sorted(shapes)[:2]))
            kind = f"cells of unequal shapes, such as {listed}: pad them with zeros"
            return cls.other(name, shape, kind, cells=cells)
        whole = (*(size for size in shape if size != 1), *cells[0].shape)
        kind = "complex" if any(cell.kind == "complex" for cell in cells) else "real"
        return cls(
            name,
            whole,
            kind,
            lambda at: np.reshape([c.load() for c in cells], whole)[at],
            cells=cells,
            handle=cells[0].handle,
        )

    @classmethod
    def of_cells(
        cls, name: str, shape: tuple[int, ...], cells: Sequence[Sequence["Variable"]]
    ) -> Iterator[Self]:
        """`stacked`, for cells that may be structs: a variable for each of their fields."""
        by_name: dict[str, list[Variable]] = {}
        for member in itertools.chain.from_iterable(cells):
            by_name.setdefault(member.name, []).append(member)
        for field, members in (by_name or {name: []}).items():
            if members and len(members) != len(cells):
                yield cls.other(field, shape, "missing from some cells")
            else:
                yield cls.stacked(field, shape, members)

    def load(self) -> Array:
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("real", "complex")

    def __str__(self) -> str:
        return f"{self.name or 'one array'} {self.shape} {self.kind}"


def join_parts(real: Array, imaginary: Array) -> ComplexArray:
    joined = real.astype(np.result_type(real, imaginary, np.complex64))
    joined.imag = imaginary
    return joined


def _read_compound(read: Reader, real: str, imaginary: str, index: tuple[slice, ...]) -> Array:
    values = read(index)
    return join_parts(values[real], values[imaginary])


def part_of(name: str) -> tuple[str, int] | None:
    """("h", 0) for a name like H_re, Re(H) or realH, and ("h", 1) for its imaginary twin."""
    words = [w.lower() for w in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W\d_]+", name)]
    if len(words) == 1 and (glued := re.fullmatch(r"(h)(real|re|r|imag|im|i)", words[0])):
        words = list(glued.groups())
    # Long markers first, so that the "i" of Re(h_i) is not taken for one.
    for marker in sorted(_REAL_WORDS + _IMAGINARY_WORDS, key=len, reverse=True):
        if marker in words:
            words.remove(marker)
            return " ".join(word for word in words if word != "part"), int(
                marker in _IMAGINARY_WORDS
            )
    return None


def check_size(label: str, shape: tuple[int, ...], limit: int = MAX_VALUES) -> None:
    if (size := math.prod(shape)) > limit:
        advice = ", or save it as .npy or HDF5, which solvers and environments read in parts"
        raise FileError(
            f"{label} has shape {shape}: {size:,} values, over the limit of {limit:,}. "
            f"Split it into several files{advice * (size <= MAX_LAZY_VALUES)}."
        )
    if size == 0:
        raise FileError(f"{label} has shape {shape}, so it is empty.")


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn whatever a library raises over a broken file into one clear error."""
    try:
        yield
    except (FileError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        raise FileError(
            f"{path} is truncated or damaged ({error or type(error).__name__}). "
            "Copy or save it again."
        ) from error


class Pinned:
    """A file that is read bit by bit, and so has to stay the one that was opened."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._stamp = self._present_stamp()

    def check(self) -> None:
        if self._present_stamp() != self._stamp:
            raise FileError(f"{self.path} has changed since it was opened. Open it again.")

    def _present_stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns
