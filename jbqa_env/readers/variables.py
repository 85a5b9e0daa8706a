"""An array in a file, described before it is loaded."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from jbqa_env.arrays import Array, ComplexArray

MAX_VALUES = 10**9

_REAL_WORDS, _IMAGINARY_WORDS = ("real", "re", "r"), ("imaginary", "imag", "im", "i")


class ChannelFileError(ValueError):
    """A file cannot be read as channels."""


@dataclass(frozen=True)
class Variable:
    name: str  # empty where the file holds just one array
    shape: tuple[int, ...]  # as its author sees it
    kind: str  # "complex", "real", or what else it is
    load: Callable[[], Array]
    axes: str | None = None  # where the file itself says
    unpaired: bool = False  # a table whose columns are real and imaginary parts in some order

    @classmethod
    def lazy(
        cls, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Array]
    ) -> Self:
        """A variable of any dtype. One with real and imaginary fields loads as complex."""
        fields = dtype.names or ()
        parts = {part_of(field): field for field in fields}
        if len(fields) == 2 and parts.keys() == {("", 0), ("", 1)}:

            def load_compound() -> Array:
                values = load()
                return join_parts(values[parts["", 0]], values[parts["", 1]])

            return cls(name, shape, "complex", load_compound)
        kinds = {"c": "complex", "O": "objects", "b": "logical", "V": "records"}
        return cls(
            name, shape, "real" if dtype.kind in "fiu" else kinds.get(dtype.kind, "text"), load
        )

    @classmethod
    def of(cls, name: str, values: Array) -> Self:
        return cls.lazy(name, values.shape, values.dtype, lambda: values)

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("real", "complex")

    def __str__(self) -> str:
        return f"{self.name or 'one array'} {self.shape} {self.kind}"


def join_parts(real: Array, imaginary: Array) -> ComplexArray:
    joined = real.astype(np.result_type(real, imaginary, np.complex64))
    joined.imag = imaginary
    return joined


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


def check_size(label: str, shape: tuple[int, ...]) -> None:
    if (size := math.prod(shape)) > MAX_VALUES:
        raise ChannelFileError(
            f"{label} has shape {shape}: {size:,} values, over the limit of {MAX_VALUES:,}. "
            "Split it into several files."
        )
    if size == 0:
        raise ChannelFileError(f"{label} has shape {shape}, so it is empty.")


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn whatever a library raises over a broken file into one clear error."""
    try:
        yield
    except (ChannelFileError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        raise ChannelFileError(
            f"{path} is truncated or damaged ({error or type(error).__name__}). "
            "Copy or save it again."
        ) from error
