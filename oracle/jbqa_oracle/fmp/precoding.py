"""FMP's compiled blocks for users with several antennas.

The matrix transforms have a T-by-T matrix Φ_k for each user. Turning V_k by a unitary matrix
changes nothing that is sent, and makes Φ_k diagonal. In that basis they are the scalar transforms
of the user's streams, so only the turning and the precoder step are new.
"""

import math

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_oracle.fmp.algebra import solve_in_place
from jbqa_oracle.fmp.state import Model, State

_MOST_STEPS = 50  # of iterations that end much sooner


@kernel
def decouple(state: State, heard: ComplexArray, solved: ComplexArray) -> None:
    """Turn each precoder so that Φ_k is diagonal. `heard` is GᵀA, and `solved` is C⁻¹ times it."""
    size = state.directions.shape[1]
    metric, columns = np.empty((size, size), np.complex128), np.empty((size, size), np.complex128)
    for first in range(0, len(state.powers), size):
        for t, u in np.ndindex(size, size):
            metric[u, t] = _inner(heard, first + u, solved, first + t)
            columns[u, t] = math.sqrt(state.powers[first + t]) * state.directions[first + t, u]
        for _ in range(_MOST_STEPS):
            if not _rotate_pairs(metric, columns):
                break
        _store(columns, state, first)


@kernel
def update_precoders(
    model: Model,
    state: State,
    heard: ComplexArray,
    omega: ComplexArray,
    pulls: ComplexArray,
    eta: float,
) -> None:
    """V_k = (A_kᴴΩA_k + (η·P_k + μ_k)·I)⁻¹·A_kᴴ·pulls_k, with the least μ_k that is feasible."""
    size = state.directions.shape[1]
    blocks, weighted = np.empty((5, size, size), np.complex128), np.zeros_like(heard)
    hessian, target = blocks[0], blocks[1]
    for m, i in np.ndindex(omega.shape):
        for j in range(heard.shape[1]):
            weighted[m, j] += omega[m, i] * heard[i, j]
    for first in range(0, len(state.powers), size):
        for t, u in np.ndindex(size, size):
            hessian[u, t] = _inner(heard, first + u, weighted, first + t)
            target[u, t] = _inner(heard, first + u, pulls, first + t)
        _solve_within_limit(blocks, eta * model.max_power * model.shares[first])
        _store(blocks[2], state, first)


@subroutine
def steer(gains: ComplexArray, directions: ComplexArray, out: ComplexArray) -> None:
    """The gains [S, J] of streams that are sent in these directions, [J, T]."""
    size = directions.shape[1]
    for s, j in np.ndindex(out.shape):
        out[s, j] = 0
        for u in range(size):
            out[s, j] += gains[s, j - j % size + u] * directions[j, u]


@subroutine
def _solve_within_limit(blocks: ComplexArray, price: float) -> None:
    """blocks[2] = (blocks[0] + (price + μ)·I)⁻¹·blocks[1]. Newton's method finds μ from below."""
    hessian = blocks[0]
    target = blocks[1]
    solution = blocks[2]
    again = blocks[3]
    shifted = blocks[4]
    trace = 0.0
    for t in range(len(hessian)):
        trace += hessian[t, t].real
    shift, power = max(price, 1e-13 * trace, math.sqrt(_dot(target, target)) - trace, 1e-100), 0.0
    for _ in range(_MOST_STEPS):
        _solve_shifted(hessian, shift, target, shifted, solution)
        power = _dot(solution, solution)
        if power <= 1 + 1e-12:
            break
        _solve_shifted(hessian, shift, solution, shifted, again)
        shift += (math.sqrt(power) - 1) * power / _dot(solution, again)
    for t, u in np.ndindex(solution.shape):
        solution[u, t] /= math.sqrt(max(power, 1.0))


@subroutine
def _solve_shifted(
    matrix: ComplexArray, shift: float, sides: ComplexArray, work: ComplexArray, out: ComplexArray
) -> None:
    for t, u in np.ndindex(matrix.shape):
        work[t, u], out[t, u] = matrix[t, u] + shift * (t == u), sides[t, u]
    solve_in_place(work, out)


@subroutine
def _rotate_pairs(metric: ComplexArray, columns: ComplexArray) -> bool:
    """Jacobi rotations toward columns that are orthogonal in `metric`. False if they are."""
    has_turned = False
    for t in range(len(columns)):
        for i in range(t):
            first, second, overlap = 0.0, 0.0, 0j
            for u, v in np.ndindex(metric.shape):
                first += (np.conj(columns[u, i]) * metric[u, v] * columns[v, i]).real
                second += (np.conj(columns[u, t]) * metric[u, v] * columns[v, t]).real
                overlap += np.conj(columns[u, i]) * metric[u, v] * columns[v, t]
            if abs(overlap) <= 1e-14 * abs(first + second) + 1e-100:
                continue
            gap, has_turned = (first - second) / 2, True
            tangent = overlap / (gap + math.copysign(math.hypot(gap, abs(overlap)), gap))
            cosine = 1 / math.hypot(1.0, abs(tangent))
            for u in range(len(columns)):
                x, y = columns[u, i], columns[u, t]
                columns[u, i] = cosine * (x + np.conj(tangent) * y)
                columns[u, t] = cosine * (y - tangent * x)
    return has_turned


@subroutine
def _store(columns: ComplexArray, state: State, first: int) -> None:
    """Make a precoder the state's. A stream that dies keeps its direction."""
    for t in range(len(columns)):
        power = _inner(columns, t, columns, t).real
        state.powers[first + t] = power if power > 1e-100 else 0.0
        for u in range(len(columns) if power > 1e-100 else 0):
            state.directions[first + t, u] = columns[u, t] / math.sqrt(power)


@subroutine
def _inner(left: ComplexArray, i: int, right: ComplexArray, j: int) -> complex:
    """left[:, i]ᴴ·right[:, j]."""
    total = 0j
    for m in range(len(left)):
        total += np.conj(left[m, i]) * right[m, j]
    return total


@subroutine
def _dot(left: ComplexArray, right: ComplexArray) -> float:
    total = 0.0
    for t in range(len(left)):
        total += _inner(left, t, right, t).real
    return total
