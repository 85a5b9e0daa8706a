"""FMP's inner loop compiled. It mirrors `reference`, with closed forms for CVXPY."""

import math
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_oracle.fmp.algebra import project, solve_in_place, weighted_gram
from jbqa_oracle.fmp.precoding import decouple, steer, update_precoders
from jbqa_oracle.fmp.state import MAX_DOUBLINGS, Duals, Model, State


class Terms(NamedTuple):
    """Products that the blocks share. Each block says which it refreshes."""

    steered: ComplexArray  # [S, K] A: the streams' gains on each codeword
    gains: ComplexArray  # [M, K] GᵀA
    heard: ComplexArray  # [M, K] the same of the users' antennas, where they have several
    covariance: ComplexArray  # [M, M] of the chains' inputs
    psi: ComplexArray  # [M, M] Σ_k filter_k·filter_kᴴ
    omega: ComplexArray  # [M, M] F_α·Ψ·F_α + F_α·F_β·diag Ψ
    alpha: FloatArray  # [M]
    signal: FloatArray  # [M] Σ_k √(p_k(1 + φ_k))·Re(conj(filter_mk)·gain_mk)
    ones: FloatArray  # [K]
    bit_vectors: FloatArray  # [3, M] scratch
    pulls: ComplexArray  # [M, K] scratch
    hessian: FloatArray  # [M, M] scratch
    sides: FloatArray  # [M, 2] scratch
    mixed: ComplexArray  # [M] scratch


@kernel
def inner_loop(
    model: Model, state: State, duals: Duals, max_inner: int, tolerance: float
) -> FloatArray:
    """Block coordinate ascent on the augmented Lagrangian 𝒥."""
    terms = allocate(model, state)
    history, last = np.empty((max_inner, 2)), math.inf
    rate = _turn_and_receive(model, state, terms)
    for iteration in range(max_inner):
        eta = model.kappa * rate / consumed_power(model, state.powers, state.bits)
        if model.n_user_antennas > 1:
            _update_precoders(model, state, terms, eta)
        else:
            update_powers(model, state, terms, eta)
        update_bits(model, state, terms, eta)
        update_selection(model, state, terms, duals)
        update_twin(state, duals)
        rate = _turn_and_receive(model, state, terms)

        consumed = consumed_power(model, state.powers, state.bits)
        penalty, history[iteration, 1] = _penalty_and_violation(state, duals)
        history[iteration, 0] = rate / math.log(2) / consumed**model.kappa
        value = rate - eta * consumed - penalty
        if abs(value - last) <= tolerance * rate:
            return history[: iteration + 1]
        last = value
    return history


@array_maker
def allocate(model: Model, state: State) -> Terms:
    n_chains, n_users = state.filters.shape
    square, grid = (n_chains, n_chains), (n_chains, n_users)
    return Terms(
        model.gains.copy(),
        np.empty(grid, np.complex128),
        np.empty(grid, np.complex128),
        np.empty(square, np.complex128),
        np.empty(square, np.complex128),
        np.empty(square, np.complex128),
        np.empty(n_chains),
        np.empty(n_chains),
        np.ones(n_users),
        np.empty((3, n_chains)),
        np.empty(grid, np.complex128),
        np.empty(square),
        np.empty((n_chains, 2)),
        np.empty(n_chains, np.complex128),
    )


@subroutine
def consumed_power(model: Model, powers: FloatArray, bits: FloatArray) -> float:
    sent = 0.0
    for k in range(len(powers)):
        sent += model.shares[k] * powers[k]
    total = model.fixed_power + model.max_power * sent
    for resolution in bits:
        total += model.adc_scale * math.exp(math.log(2) * resolution)
    return float(total)


@array_maker
def _turn_and_receive(model: Model, state: State, terms: Terms) -> float:
    """`update_receivers`, in the basis in which each user's streams do not interfere."""
    if model.n_user_antennas > 1:
        terms.heard[:] = 0
        for s, m in np.ndindex(state.selection.shape):
            for k in range(len(state.powers)):
                terms.heard[m, k] += state.selection[s, m] * model.gains[s, k]
        steer(model.gains, state.directions, terms.steered)
        _solve_covariance(model, state, terms, terms.heard)
        decouple(state, terms.heard, state.filters)
        steer(model.gains, state.directions, terms.steered)
    return update_receivers(model, state, terms)


@array_maker
def _update_precoders(model: Model, state: State, terms: Terms, eta: float) -> None:
    """What `update_powers` does for one antenna. Refreshes A and GᵀA."""
    for m, k in np.ndindex(terms.pulls.shape):
        terms.pulls[m, k] = terms.alpha[m] * math.sqrt(1 + state.phi[k]) * state.filters[m, k]
    update_precoders(model, state, terms.heard, terms.omega, terms.pulls, eta)
    steer(model.gains, state.directions, terms.steered)
    steer(terms.heard, state.directions, terms.gains)


@subroutine
def _solve_covariance(model: Model, state: State, terms: Terms, sides: ComplexArray) -> None:
    """filters = C⁻¹·sides. Refreshes GᵀA and α."""
    _combine(state, terms)
    _refresh_covariance(state, terms)
    _refresh_alpha(model, state.bits, terms)
    for m in range(len(sides)):
        terms.covariance[m, m] *= 1 / terms.alpha[m]
        for k in range(sides.shape[1]):
            state.filters[m, k] = sides[m, k]
    solve_in_place(terms.covariance, state.filters)


@subroutine
def update_receivers(model: Model, state: State, terms: Terms) -> float:
    """D, u, φ and λ at their joint optimum. Refreshes all terms, and returns the sum rate."""
    n_chains, n_users = state.filters.shape
    _solve_covariance(model, state, terms, terms.gains)
    rate = 0.0
    for k in range(n_users):
        captured = 0.0
        for m in range(n_chains):
            captured += state.powers[k] * (np.conj(terms.gains[m, k]) * state.filters[m, k]).real
        state.phi[k] = captured / (1 - captured)
        rate += math.log1p(state.phi[k])
        amplitude = math.sqrt(state.powers[k] * (1 + state.phi[k]))
        for m in range(n_chains):
            state.filters[m, k] *= amplitude / terms.alpha[m]
    weighted_gram(state.filters, terms.ones, terms.psi)
    _refresh_omega(terms)
    return rate


@subroutine
def update_powers(model: Model, state: State, terms: Terms, eta: float) -> None:
    n_chains, n_users = state.filters.shape
    for k in range(n_users):
        benefit, harm = 0.0, eta * model.max_power * model.shares[k]
        for m in range(n_chains):
            gain = terms.gains[m, k]
            benefit += terms.alpha[m] * (np.conj(state.filters[m, k]) * gain).real
            row = 0.5 * terms.omega[m, m] * gain
            for j in range(m):
                row += terms.omega[m, j] * terms.gains[j, k]
            harm += 2 * (np.conj(gain) * row).real
        power = (1 + state.phi[k]) * (max(benefit, 0.0) / max(harm, 1e-300)) ** 2
        # A user on its way out would go subnormal, which slows arithmetic a hundredfold.
        state.powers[k] = min(power, 1.0) if power > 1e-100 else 0.0


@subroutine
def bit_gradient(model: Model, state: State, terms: Terms, eta: float, out: FloatArray) -> None:
    """ω = ∂𝒥/∂b. Refreshes the covariance and the signal."""
    n_chains, n_users = state.filters.shape
    _refresh_covariance(state, terms)
    for m in range(n_chains):
        terms.signal[m] = 0.0
        for k in range(n_users):
            match = (np.conj(state.filters[m, k]) * terms.gains[m, k]).real
            terms.signal[m] += math.sqrt(state.powers[k] * (1 + state.phi[k])) * match
        by_alpha = 2 * terms.signal[m] - _coupling(terms, m, m)
        for j in range(n_chains):
            by_alpha -= 2 * _coupling(terms, m, j) * terms.alpha[j] * (j != m)
        segment = _segment(model, state.bits[m])
        beta_slope = (1 - terms.alpha[m]) * (model.log_beta[segment + 1] - model.log_beta[segment])
        out[m] = -by_alpha * beta_slope - eta * model.adc_scale * math.log(2) * 2 ** state.bits[m]


@subroutine
def update_bits(model: Model, state: State, terms: Terms, eta: float) -> None:
    """The surrogate's maximizer is a projected gradient step. Refreshes α and Ω."""
    if model.min_bits.sum() == model.max_bits.sum():
        return
    gradient, stepped, trial = terms.bit_vectors[0], terms.bit_vectors[1], terms.bit_vectors[2]
    bit_gradient(model, state, terms, eta, gradient)
    before = _net_rate(model, state, terms, eta, state.bits)
    for doublings in range(MAX_DOUBLINGS):
        for m in range(len(trial)):
            stepped[m] = state.bits[m] + gradient[m] / (2 * model.proximal * 2**doublings)
        project(stepped, model.min_bits, model.max_bits, model.budget, trial)
        if _net_rate(model, state, terms, eta, trial) >= before - 1e-9:
            for m in range(len(trial)):
                state.bits[m] = trial[m]
            break
    _refresh_alpha(model, state.bits, terms)
    _refresh_omega(terms)


@subroutine
def update_selection(model: Model, state: State, terms: Terms, duals: Duals) -> None:
    """G, a row at a time. With one constraint, each row is two linear solves. Refreshes GᵀA."""
    selection, rho, hessian, sides = state.selection, duals.penalty, terms.hessian, terms.sides
    (n_codewords, n_users), n_chains = model.gains.shape, len(state.bits)
    column_sums = terms.bit_vectors[0]
    for m in range(n_chains):
        column_sums[m] = selection[:, m].sum()
        for k in range(n_users):
            amplitude = math.sqrt(state.powers[k] * (1 + state.phi[k]))
            terms.pulls[m, k] = terms.alpha[m] * amplitude * np.conj(state.filters[m, k])

    for s in range(n_codewords):
        _add_row(state, terms, s, -1.0, column_sums)
        received = 1.0
        for k in range(n_users):
            received += state.powers[k] * (
                terms.steered[s, k].real ** 2 + terms.steered[s, k].imag ** 2
            )
        for m in range(n_chains):
            signal, mixed = 0.0, 0j
            for k in range(n_users):
                signal += (terms.steered[s, k] * terms.pulls[m, k]).real
                mixed += state.powers[k] * (terms.steered[s, k] * np.conj(terms.gains[m, k]))
            sides[m, 0], terms.mixed[m] = signal, mixed
        for m in range(n_chains):
            for j in range(n_chains):
                sides[m, 0] -= (terms.mixed[j] * terms.omega[j, m]).real
                hessian[m, j] = 2 * rho * received * terms.omega[m, j].real
            twin = state.twin[s, m]
            multipliers = duals.copy[s, m] + (1 - twin) * duals.binary[s, m] + duals.column[m]
            hessian[m, m] += 2 + (1 - twin) ** 2
            sides[m, 0] = rho * (2 * sides[m, 0] - multipliers) + twin + 1 - column_sums[m]
            sides[m, 1] = 1.0
        solve_in_place(hessian, sides)
        multiplier = max(sides[:, 0].sum() - 1, 0.0) / sides[:, 1].sum()
        for m in range(n_chains):
            selection[s, m] = sides[m, 0] - multiplier * sides[m, 1]
        _add_row(state, terms, s, 1.0, column_sums)


@subroutine
def update_twin(state: State, duals: Duals) -> None:
    for s, m in np.ndindex(state.twin.shape):
        g, rho = state.selection[s, m], duals.penalty
        free = (g + rho * duals.copy[s, m] + g * (g + rho * duals.binary[s, m])) / (1 + g * g)
        state.twin[s, m] = min(max(float(free), 0.0), 1.0)


@subroutine
def _penalty_and_violation(state: State, duals: Duals) -> tuple[float, float]:
    rho, squares, largest = duals.penalty, 0.0, 0.0
    for m in range(len(state.bits)):
        column = -1.0
        for s in range(len(state.twin)):
            g, twin = state.selection[s, m], state.twin[s, m]
            squares += (g - twin + rho * duals.copy[s, m]) ** 2
            squares += (g * (1 - twin) + rho * duals.binary[s, m]) ** 2
            largest = max(largest, abs(g - twin), abs(g * (1 - twin)))
            column += g
        squares += (column + rho * duals.column[m]) ** 2
        largest = max(largest, abs(column))
    return squares / (2 * rho), largest


@subroutine
def _net_rate(model: Model, state: State, terms: Terms, eta: float, bits: FloatArray) -> float:
    """The part of 𝒥 that depends on the bits. Sets α to theirs."""
    _refresh_alpha(model, bits, terms)
    total = -eta * consumed_power(model, state.powers, bits)
    for m in range(len(bits)):
        total += terms.alpha[m] * (2 * terms.signal[m] - _coupling(terms, m, m))
        for j in range(m):
            total -= 2 * terms.alpha[m] * terms.alpha[j] * _coupling(terms, m, j)
    return total


@subroutine
def _coupling(terms: Terms, m: int, j: int) -> float:
    return float((terms.covariance[m, j] * terms.psi[j, m]).real)


@subroutine
def _combine(state: State, terms: Terms) -> None:
    terms.gains[:] = 0
    for s in range(len(terms.steered)):
        _add_row(state, terms, s, 1.0, terms.bit_vectors[0])


@subroutine
def _add_row(state: State, terms: Terms, s: int, sign: float, column_sums: FloatArray) -> None:
    """Add row s of G to GᵀA and to the column sums, or take it out."""
    for m in range(len(column_sums)):
        weight = sign * state.selection[s, m]
        column_sums[m] += weight
        for k in range(terms.steered.shape[1]):
            terms.gains[m, k] += weight * terms.steered[s, k]


@subroutine
def _refresh_covariance(state: State, terms: Terms) -> None:
    weighted_gram(terms.gains, state.powers, terms.covariance)
    for s in range(len(state.selection)):
        for m in range(len(state.bits)):
            for j in range(len(state.bits)):
                terms.covariance[m, j] += state.selection[s, m] * state.selection[s, j]


@subroutine
def _refresh_alpha(model: Model, bits: FloatArray, terms: Terms) -> None:
    for m in range(len(bits)):
        segment = _segment(model, bits[m])
        low, high = model.log_beta[segment], model.log_beta[segment + 1]
        terms.alpha[m] = 1 - math.exp(low + (bits[m] - segment) * (high - low))


@subroutine
def _refresh_omega(terms: Terms) -> None:
    for m, j in np.ndindex(terms.omega.shape):
        terms.omega[m, j] = terms.alpha[m] * (1.0 if j == m else terms.alpha[j]) * terms.psi[m, j]


@subroutine
def _segment(model: Model, bits: float) -> int:
    return min(int(bits), len(model.log_beta) - 2)
