"""Which rows a user means."""

import numbers
from collections.abc import Sequence

import numpy as np

from jbqa_env.base.arrays import Array, IntArray, from_tensors
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.base.seeds import MAX_SEED

Rows = int | slice | Sequence[int] | Array


class RowOutOfRangeError(IndexError, ValueError):
    """It ends an iteration, and it is also what all other bad input raises."""


def checked_rows(rows: Rows, count: int, name: str) -> int | IntArray:
    """One row or an array of rows, from 0 up, in the dataset `name`. A slice is cut to fit."""
    if isinstance(rows, slice):
        return np.arange(*rows.indices(count))
    if type(rows) is int and 0 <= rows < count:
        return rows
    given = np.asarray(from_tensors(rows))
    if given.dtype == bool and given.shape == (count,):
        return np.flatnonzero(given)
    if given.ndim > 1 or (given.size and given.dtype.kind not in "iu"):
        raise ValueError(
            f"Give rows as whole numbers, a slice, or a mask of the {count} rows of {name}, and "
            f"not as {given.dtype} of shape {given.shape}."
        )
    if (outside := given[(given < -count) | (given >= count)]).size:
        raise RowOutOfRangeError(f"{name} has {count} rows, so there is no row {outside[0]}.")
    chosen = given.astype(np.int64) % count
    return chosen if given.ndim else int(chosen)


def split_rows(count: int, test: float, seed: int, name: str) -> tuple[IntArray, IntArray]:
    """The training rows and the test rows, each in ascending order."""
    if isinstance(test, numbers.Integral):
        size = whole_number("test", test, 0)
    else:
        size = round(count * real_number("test", test, 0, 1))
    if not 0 < size < count:
        raise ValueError(
            f"With test={test}, the {'training' if size else 'test'} split of the {count} rows of "
            f"{name} would be empty. Each side needs at least one row."
        )
    order = np.random.default_rng(whole_number("seed", seed, 0, MAX_SEED)).permutation(count)
    return np.sort(order[size:]), np.sort(order[:size])
