"""Kernels mean what their Python means, although they take a shorter way through Numba."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from jbqa_env.runtime.compiler import kernel
from jbqa_env.runtime.lane_arrays import reshaped, scalar_zeros


@kernel
def copy_element(source, target, i, j):
    target[j, i] = source[i, j, -1]


@kernel
def sum_ranges(start, stop):
    total = 0
    for i in range(stop):
        total += i
    for i in range(start, stop):
        total += 100 * i
    for i in range(stop, start, -2):
        total += 10_000 * i
    return total


@kernel
def count_up(rows, columns):
    matrix = scalar_zeros((rows, columns), np.int64)
    flat = reshaped(matrix, (matrix.size,))
    for i in range(len(flat)):
        flat[i] += i
    return matrix


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kinds", [(np.int8, float), (complex, np.complex64), (bool, bool)])
def test_indexing_equals_numpys(kinds, order):
    source = np.arange(1, 25).reshape(2, 3, 4).astype(kinds[0], order=order)
    for i, j in [(0, 0), (1, 2), (-1, 1), (0, -3), (-2, -1)]:
        compiled, plain = (np.zeros((3, 2), kinds[1], order) for _ in range(2))
        copy_element(source, compiled, i, j)
        copy_element.py_func(source, plain, i, j)
        assert plain.any() and np.array_equal(compiled, plain)


@pytest.mark.parametrize("span", [(0, 0), (2, 7), (7, 2), (-5, -1), (-3, 4)])
def test_ranges_equal_pythons(span):
    assert sum_ranges(*span) == sum_ranges.py_func(*span)


@pytest.mark.parametrize("shape", [(3, 5), (0, 2)])
def test_new_arrays_are_zero_and_contiguous(shape):
    assert np.array_equal(count_up(*shape), np.arange(np.prod(shape)).reshape(shape))


def test_other_programs_keep_numbas_way_of_passing_tuples():
    class Theirs(NamedTuple):
        count: int
        weight: float

    model = numba.core.datamodel.default_manager[numba.typeof(Theirs(1, 2.0))]
    assert type(model) is numba.core.datamodel.models.TupleModel
