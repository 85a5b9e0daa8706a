"""MATLAB files up to v7."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io

from jbqa_env.config import SystemConfig
from jbqa_env.readers import deepmimo
from jbqa_env.readers.variables import Variable, check_size, parsing


def list_variables(path: Path, config: SystemConfig) -> list[Variable]:
    with parsing(path), path.open("rb") as file:
        # A header does not say whether a variable is complex, so they all have to be loaded.
        for name, shape, kind in _headers(file):
            if all(shape) and kind != "sparse":
                check_size(f"{name} in {path.name}", shape)
        contents = scipy.io.loadmat(file)
    return [
        variable
        for name, value in contents.items()
        if not name.startswith("__")
        for variable in _describe(name, value, config)
    ]


def _headers(file: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return list(scipy.io.whosmat(file))
    except TypeError:  # It cannot list a string, table or other object, which `loadmat` can skip.
        return []


def _describe(name: str, value: object, config: SystemConfig) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        yield Variable(name, getattr(value, "shape", ()), "sparse", lambda: np.empty(0))
    elif deepmimo.holds_paths(value):
        yield deepmimo.describe(name, value, config)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _describe(f"{name}/{field}", value[field].item(), config)
    elif value.dtype.hasobject:
        yield Variable(name, value.shape, "struct" if value.dtype.names else "cell", lambda: value)
    else:
        yield Variable.of(name, value)
