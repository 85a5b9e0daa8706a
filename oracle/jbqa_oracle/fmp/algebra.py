"""Small dense algebra for FMP's kernels. At these sizes, a BLAS call costs more than the work."""

import numpy as np

from jbqa_env.base.arrays import Array, FloatArray
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.elementary import scaled


@subroutine
def weighted_gram(rows: Array, first: int, weights: FloatArray, out: Array) -> None:
    """out = A·diag(weights)·Aᴴ, where A has the columns of `rows` from `first` on."""
    for i in range(len(rows)):
        for j in range(i + 1):
            total, left, right = 0j, rows[i, first:], rows[j, first:]
            for k in range(len(weights)):
                total += scaled(left[k] * np.conj(right[k]), weights[k])
            out[i, j], out[j, i] = total, np.conj(total)


@subroutine
def solve_in_place(matrix: Array, columns: Array) -> None:
    """columns = matrix⁻¹·columns, for a positive definite matrix, which is overwritten."""
    size, count = columns.shape
    for i in range(size):
        inverse = 1.0 / matrix[i, i].real
        for j in range(i + 1, size):
            matrix[i, j] *= inverse
        for k in range(count):
            columns[i, k] *= inverse
        for m in range(i + 1, size):
            multiplier = matrix[m, i]
            for j in range(i + 1, size):
                matrix[m, j] -= multiplier * matrix[i, j]
            for k in range(count):
                columns[m, k] -= multiplier * columns[i, k]
    for done in range(size):
        i = size - 1 - done
        for m in range(i):
            multiplier = matrix[m, i]
            for k in range(count):
                columns[m, k] -= multiplier * columns[i, k]


@subroutine
def project(
    point: FloatArray, low: FloatArray, high: FloatArray, budget: float, out: FloatArray
) -> None:
    """The nearest point with entries in [low, high] and a sum of at most `budget`."""
    below = above = 0.0
    for m in range(len(point)):
        above = max(above, point[m] - low[m])
    if _shift_and_clip(point, below, low, high, out) <= budget:
        return
    for _ in range(60):
        middle = 0.5 * (below + above)
        if _shift_and_clip(point, middle, low, high, out) > budget:
            below = middle
        else:
            above = middle
    _shift_and_clip(point, above, low, high, out)


@subroutine
def _shift_and_clip(
    point: FloatArray, shift: float, low: FloatArray, high: FloatArray, out: FloatArray
) -> float:
    total = 0.0
    for m in range(len(point)):
        out[m] = min(max(point[m] - shift, low[m]), high[m])
        total += out[m]
    return total
