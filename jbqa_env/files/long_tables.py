"""Tables whose rows say, in columns of indices, where in an array they belong."""

import math
import re
from collections.abc import Collection, Mapping

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.files.cells import Grid
from jbqa_env.files.variables import FileError

_SUFFIX = "s?([ _-]?(id|index|idx|no|num|number))?"


def index_columns(grid: Grid, words: Mapping[str, str]) -> dict[int, str]:
    """The axis of each column of indices. `words` has a pattern of column names for each axis."""
    return {
        column: axis
        for column, name in enumerate(grid.header)
        for axis, pattern in words.items()
        if re.fullmatch(f"({pattern}){_SUFFIX}", name) and not grid.written_complex[column]
    }


def in_index_order(grid: Grid, indices: Collection[int], values: Array, file_name: str) -> Array:
    """An axis for each column of indices, and one more if a row has several values."""
    found = [np.unique(grid.values[:, j].real, return_inverse=True) for j in indices]
    shape = tuple(len(labels) for labels, _ in found)
    if math.prod(shape) == len(values):
        places = np.ravel_multi_index([ranks for _, ranks in found], shape)
        if np.bincount(places).max() == 1:
            return values[places.argsort()].reshape(
                shape + values.shape[1:] * (values.shape[1] > 1)
            )
    raise FileError(
        f"{file_name} has {len(values)} rows, but needs exactly one for each of the "
        f"{math.prod(shape)} combinations of {' and '.join(grid.header[j] for j in indices)}."
    )
