"""FMP's inner loop compiled. It mirrors `reference`, with closed forms for CVXPY."""

import math
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_env.runtime.elementary import scaled
from jbqa_oracle.fmp.algebra import project, solve_in_place, weighted_gram
from jbqa_oracle.fmp.precoding import decouple, steer, update_precoders
from jbqa_oracle.fmp.state import MAX_DOUBLINGS, Duals, Model, State
from jbqa_oracle.fmp.weights import reweigh


class Terms(NamedTuple):
    """Products that the blocks share. Each block says which it refreshes."""

    steered: ComplexArray  # [S, F·K] A: the streams' gains on each codeword
    gains: ComplexArray  # [M, F·K] GᵀA
    heard: ComplexArray  # [M, K] the same of the users' antennas, where they have several
    covariance: ComplexArray  # [F, M, M] of the chains' inputs
    psi: ComplexArray  # [F, M, M] Σ_k filter_k·filter_kᴴ
    omega: ComplexArray  # [F, M, M] F_α·Ψ·F_α + F_α·F_β·(the band's mean of diag Ψ)
    coupling: FloatArray  # [M, M] the band's mean of Re(covariance_mj·Ψ_jm)
    distortion: FloatArray  # [M] the product of the band's means of covariance_mm and Ψ_mm
    rates: FloatArray  # [K]
    alpha: FloatArray  # [M]
    signal: FloatArray  # [M] Σ_k √(p_k(1 + φ_k))·Re(conj(filter_mk)·gain_mk)
    ones: FloatArray  # [K]
    bit_vectors: FloatArray  # [3, M] scratch
    pulls: ComplexArray  # [M, F·K] scratch
    solved: ComplexArray  # [M, K] scratch
    noise: ComplexArray  # [M, M] scratch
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
    (n_chains, n_columns), n_users = state.filters.shape, len(state.powers)
    square, grid = (n_chains, n_chains), (n_chains, n_columns)
    squares = np.empty((3, n_columns // n_users, *square), np.complex128)
    return Terms(
        model.gains.copy(),
        np.empty(grid, np.complex128),
        np.empty(grid, np.complex128),
        squares[0],
        squares[1],
        squares[2],
        np.empty(square),
        np.empty(n_chains),
        np.empty(n_users),
        np.empty(n_chains),
        np.empty(n_chains),
        np.ones(n_users),
        np.empty((3, n_chains)),
        np.empty(grid, np.complex128),
        np.empty((n_chains, n_users), np.complex128),
        np.empty(square, np.complex128),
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
        total += _between(model.log_watts, resolution)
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
    update_precoders(model, state, terms.heard, terms.omega[0], terms.pulls, eta)
    steer(model.gains, state.directions, terms.steered)
    steer(terms.heard, state.directions, terms.gains)


@subroutine
def _solve_covariance(model: Model, state: State, terms: Terms, sides: ComplexArray) -> None:
    """filters = C⁻¹·sides. Refreshes GᵀA and α."""
    _combine(state, terms)
    _refresh_covariance(model, state, terms)
    _refresh_alpha(model, state.bits, terms)
    (n_chains, n_users), band = terms.solved.shape, terms.covariance
    for m in range(n_chains):
        excess = (1 / terms.alpha[m] - 1) * _mean_diagonal(band, m)
        for f in range(len(band)):
            band[f, m, m] += excess
    for f in range(len(band)):
        for m in range(n_chains):
            for k in range(n_users):
                terms.solved[m, k] = sides[m, f * n_users + k]
        solve_in_place(band[f], terms.solved)
        for m in range(n_chains):
            for k in range(n_users):
                state.filters[m, f * n_users + k] = terms.solved[m, k]


@subroutine
def update_receivers(model: Model, state: State, terms: Terms) -> float:
    """D, u, φ and λ at their joint optimum. Refreshes all terms, and returns the sum rate.

    Under another objective, it returns the fair sum.
    """
    (n_chains, n_users), n_subcarriers = terms.solved.shape, len(terms.psi)
    _solve_covariance(model, state, terms, terms.gains)
    rate = 0.0
    for k in range(n_users):
        terms.rates[k] = 0.0
        for j in range(k, len(state.phi), n_users):
            captured = 0.0
            for m in range(n_chains):
                captured += (
                    state.powers[k] * (np.conj(terms.gains[m, j]) * state.filters[m, j]).real
                )
            state.phi[j] = captured / (1 - captured)
            terms.rates[k] += math.log1p(state.phi[j]) / n_subcarriers
        rate += terms.rates[k]
    if len(model.floors):
        rate = reweigh(model, terms.rates, state.weights)
    for k in range(n_users):
        for j in range(k, len(state.phi), n_users):
            if len(model.floors):
                state.phi[j] = state.weights[k] * (1 + state.phi[j]) - 1
            amplitude = math.sqrt(state.powers[k] * (1 + state.phi[j]))
            for m in range(n_chains):
                state.filters[m, j] = scaled(state.filters[m, j], amplitude / terms.alpha[m])
    for f in range(n_subcarriers):
        weighted_gram(state.filters, f * n_users, terms.ones, terms.psi[f])
    _refresh_omega(terms)
    return rate


@subroutine
def update_powers(model: Model, state: State, terms: Terms, eta: float) -> None:
    n_chains, n_users = terms.solved.shape
    for k in range(n_users):
        benefit, harm = 0.0, len(terms.omega) * eta * model.max_power * model.shares[k]
        for f in range(len(terms.omega)):
            omega, column, match = terms.omega[f], f * n_users + k, 0.0
            for m in range(n_chains):
                gain = terms.gains[m, column]
                match += terms.alpha[m] * (np.conj(state.filters[m, column]) * gain).real
                row = 0.5 * omega[m, m] * gain
                for j in range(m):
                    row += omega[m, j] * terms.gains[j, column]
                harm += 2 * (np.conj(gain) * row).real
            benefit += math.sqrt(1 + state.phi[column]) * match
        power = (max(benefit, 0.0) / max(harm, 1e-300)) ** 2
        # A user on its way out would go subnormal, which slows arithmetic a hundredfold.
        state.powers[k] = min(power, 1.0) if power > 1e-100 else 0.0


@subroutine
def bit_gradient(model: Model, state: State, terms: Terms, eta: float, out: FloatArray) -> None:
    """ω = ∂𝒥/∂b. Refreshes the covariance, the couplings and the signal."""
    _refresh_covariance(model, state, terms)
    _refresh_couplings(state, terms)
    for m in range(len(out)):
        by_alpha = 2 * terms.signal[m] - (1 - 2 * terms.alpha[m]) * terms.distortion[m]
        for j in range(len(out)):
            by_alpha -= 2 * terms.coupling[m, j] * terms.alpha[j]
        bits = state.bits[m]
        out[m] = -by_alpha * _slope(model.log_beta, bits) - eta * _slope(model.log_watts, bits)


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
    (n_chains, n_users), n_subcarriers = terms.solved.shape, len(terms.omega)
    column_sums = terms.bit_vectors[0]
    for m in range(n_chains):
        column_sums[m] = selection[:, m].sum()
    for k in range(n_users):
        for j in range(k, len(state.phi), n_users):
            amplitude = math.sqrt(state.powers[k] * (1 + state.phi[j]))
            for m in range(n_chains):
                terms.pulls[m, j] = terms.alpha[m] * amplitude * np.conj(state.filters[m, j])

    for s in range(len(selection)):
        _add_row(state, terms, s, -1.0, column_sums)
        for m in range(n_chains):
            sides[m, 0] = 0.0
            for j in range(n_chains):
                hessian[m, j] = 0.0
        for f in range(n_subcarriers):
            _add_row_terms(model, state, terms, s, f, 2 * rho / n_subcarriers)
        for m in range(n_chains):
            twin = state.twin[s, m]
            multipliers = duals.copy[s, m] + (1 - twin) * duals.binary[s, m] + duals.column[m]
            hessian[m, m] += 2 + (1 - twin) ** 2
            sides[m, 0] = sides[m, 0] - rho * multipliers + twin + 1 - column_sums[m]
            sides[m, 1] = 1.0
        solve_in_place(hessian, sides)
        multiplier = max(sides[:, 0].sum() - 1, 0.0) / sides[:, 1].sum()
        for m in range(n_chains):
            selection[s, m] = sides[m, 0] - multiplier * sides[m, 1]
        _add_row(state, terms, s, 1.0, column_sums)


@subroutine
def _add_row_terms(model: Model, state: State, terms: Terms, s: int, f: int, scale: float) -> None:
    """Add one subcarrier's part of the quadratic in row s to `hessian` and `sides`."""
    n_chains, n_users = terms.solved.shape
    first, omega, received = f * n_users, terms.omega[f], 1.0
    own = terms.steered[s, first:]
    for k in range(n_users):
        received += state.powers[k] * (own[k].real ** 2 + own[k].imag ** 2)
    for m in range(n_chains):
        signal, mixed, pulls, gains = 0.0, 0j, terms.pulls[m, first:], terms.gains[m, first:]
        for k in range(n_users):
            signal += (own[k] * pulls[k]).real
            mixed += scaled(own[k] * np.conj(gains[k]), state.powers[k])
        for other in range(len(model.noise)):
            mixed += model.noise[s, other] * (state.selection[other, m] * (other != s))
        terms.sides[m, 0] += scale * signal
        terms.mixed[m] = mixed
    for m in range(n_chains):
        cost = 0.0
        for j in range(n_chains):
            cost += (terms.mixed[j] * omega[j, m]).real
            terms.hessian[m, j] += scale * received * omega[m, j].real
        terms.sides[m, 0] -= scale * cost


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
        alpha = terms.alpha[m]
        own = (1 - alpha) * terms.distortion[m] + alpha * terms.coupling[m, m]
        total += alpha * (2 * terms.signal[m] - own)
        for j in range(m):
            total -= 2 * alpha * terms.alpha[j] * terms.coupling[m, j]
    return total


@subroutine
def _refresh_couplings(state: State, terms: Terms) -> None:
    (n_chains, n_users), n_subcarriers = terms.solved.shape, len(terms.psi)
    for m in range(n_chains):
        terms.distortion[m] = _mean_diagonal(terms.covariance, m) * _mean_diagonal(terms.psi, m)
        terms.signal[m] = 0.0
        for j in range(m + 1):
            total = 0.0
            for f in range(n_subcarriers):
                total += (terms.covariance[f, m, j] * terms.psi[f, j, m]).real
            terms.coupling[m, j] = terms.coupling[j, m] = total / n_subcarriers
    for k in range(n_users):
        for j in range(k, len(state.phi), n_users):
            amplitude = math.sqrt(state.powers[k] * (1 + state.phi[j])) / n_subcarriers
            for m in range(n_chains):
                terms.signal[m] += (
                    amplitude * (np.conj(state.filters[m, j]) * terms.gains[m, j]).real
                )


@subroutine
def _mean_diagonal(band: ComplexArray, m: int) -> float:
    total = 0.0
    for f in range(len(band)):
        total += band[f, m, m].real
    return total / len(band)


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
            terms.gains[m, k] += scaled(terms.steered[s, k], weight)


@subroutine
def _refresh_covariance(model: Model, state: State, terms: Terms) -> None:
    selection, n_chains = state.selection, len(state.bits)
    for m in range(n_chains):
        for j in range(m + 1):
            total = 0.0
            for s in range(len(selection)):
                total += selection[s, m] * selection[s, j]
            terms.noise[m, j] = terms.noise[j, m] = total
    for s in range(len(model.noise)):  # GᵀWᴴWG has these terms beside GᵀG.
        for j in range(n_chains):
            shared = 0j
            for other in range(len(model.noise)):
                shared += model.noise[s, other] * (selection[other, j] * (other != s))
            for m in range(n_chains):
                terms.noise[m, j] += selection[s, m] * shared
    for f in range(len(terms.covariance)):
        covariance = terms.covariance[f]
        weighted_gram(terms.gains, f * len(state.powers), state.powers, covariance)
        for m in range(n_chains):
            for j in range(n_chains):
                covariance[m, j] += terms.noise[m, j]


@subroutine
def _refresh_alpha(model: Model, bits: FloatArray, terms: Terms) -> None:
    for m in range(len(bits)):
        terms.alpha[m] = 1 - _between(model.log_beta, bits[m])


@subroutine
def _refresh_omega(terms: Terms) -> None:
    alpha = terms.alpha
    for m in range(len(alpha)):
        quantization = alpha[m] * (1 - alpha[m]) * _mean_diagonal(terms.psi, m)
        for f in range(len(terms.omega)):
            for j in range(len(alpha)):
                terms.omega[f, m, j] = scaled(terms.psi[f, m, j], alpha[m] * alpha[j])
            terms.omega[f, m, m] += quantization


@subroutine
def _between(logs: FloatArray, bits: float) -> float:
    """A table's value at fractional bits."""
    segment = min(int(bits), len(logs) - 2)
    return math.exp(logs[segment] + (bits - segment) * (logs[segment + 1] - logs[segment]))


@subroutine
def _slope(logs: FloatArray, bits: float) -> float:
    segment = min(int(bits), len(logs) - 2)
    return _between(logs, bits) * float(logs[segment + 1] - logs[segment])
