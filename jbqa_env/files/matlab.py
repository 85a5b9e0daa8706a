"""MATLAB files up to v7, and the cells and structs that Octave's text files have too."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.io

from jbqa_env.files.variables import Variable, check_size, parsing


def list_variables(path: Path) -> list[Variable]:
    with parsing(path), path.open("rb") as file:
        with suppress(TypeError):  # which `whosmat` raises over a MATLAB string or table
            for name, shape, kind in scipy.io.whosmat(file):  # `loadmat` inflates them all.
                check_size(
                    f"{name} in {path.name}", shape if all(shape) and kind != "sparse" else ()
                )
        contents = scipy.io.loadmat(file)
    return [
        variable
        for name, value in contents.items()
        if not name.startswith("__")
        for variable in describe(name, value)
    ]


def describe(name: str, value: object) -> Iterator[Variable]:
    """The variables in a value as `scipy.io.loadmat` gives it."""
    if not isinstance(value, np.ndarray):  # Octave's special matrices are the text of their type.
        kind = value if isinstance(value, str) else "sparse"
        yield Variable.other(name, getattr(value, "shape", ()), kind)
    elif value.dtype.names:
        for field in value.dtype.names:
            content = value[field].item() if value.size == 1 else value[field]
            yield from describe(f"{name}/{field}", content)
    elif value.dtype.hasobject:
        cells = [list(describe(name, cell)) for cell in value.flat]
        yield from Variable.of_cells(name, value.shape, cells)
    else:
        yield Variable.of(name, value, may_lack_last_axis=True)
