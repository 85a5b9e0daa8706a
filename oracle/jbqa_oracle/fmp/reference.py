"""FMP's inner loop as the paper writes it, with CVXPY for the constrained steps.

With several antennas per user, the transforms are those of matrices. Each precoder is turned so
that Φ_k is diagonal, which costs nothing, and leaves their traces as sums over its streams.
"""

import math

import cvxpy as cp
import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.control.power_equations import power_step
from jbqa_env.control.precoding import as_precoders
from jbqa_env.system.physics import Filtered, Link, decouple, mmse_filters, steer
from jbqa_oracle.fmp.state import MAX_DOUBLINGS, Duals, Model, State, residuals, violation


def inner_loop(
    model: Model, state: State, duals: Duals, max_inner: int, tolerance: float
) -> FloatArray:
    """Block coordinate ascent on the augmented Lagrangian 𝒥."""
    history, last = [], math.inf
    update_receivers(model, state)
    for _ in range(max_inner):
        eta = dinkelbach_price(model, state)
        update_powers(model, state, eta)
        update_bits(model, state, eta)
        update_selection(model, state, duals)
        update_twin(state, duals)
        update_receivers(model, state)

        rate = np.log1p(state.phi).sum()
        objective = rate / math.log(2) / consumed_power(model, state) ** model.kappa
        history.append((objective, violation(state)))
        value = lagrangian(model, state, duals, eta)
        if abs(value - last) <= tolerance * rate:
            break
        last = value
    return np.array(history)


def lagrangian(model: Model, state: State, duals: Duals, eta: float) -> float:
    """𝒥 = Σ r̂_k - η·P_C - the penalty."""
    pairs = zip(residuals(state), duals[:3], strict=True)
    squares = sum(((gap + duals.penalty * dual) ** 2).sum() for gap, dual in pairs)
    return float(_net_rate(model, state, eta) - squares / (2 * duals.penalty))


def consumed_power(model: Model, state: State) -> float:
    """P_C in watts."""
    converters = _between(model.log_watts, state.bits).sum()
    return float(model.max_power * model.shares @ state.powers + converters + model.fixed_power)


def dinkelbach_price(model: Model, state: State) -> float:
    """η. Below kappa = 1, P_C^kappa is replaced by its tangent, which scales η by kappa."""
    return float(model.kappa * np.log1p(state.phi).sum() / consumed_power(model, state))


def update_receivers(model: Model, state: State) -> None:
    """D and u by MMSE; φ by the Lagrangian dual transform; λ by the quadratic transform."""
    if model.n_user_antennas > 1:
        _, noise, beta, _ = _link(model, state)
        _store(decouple(state.selection.T @ model.gains, noise, beta, state.precoders), state)
    gains, noise, beta, powers = _link(model, state)
    link = Link.of(gains, noise, beta)
    receivers = mmse_filters(link, powers)
    state.phi[:] = Filtered.of(link, receivers).sinr(link, powers)
    wanted, unwanted = _detected(model, state, receivers)
    gamma = np.abs(wanted) ** 2 + unwanted
    state.filters[:] = receivers * np.sqrt(1 + state.phi) * wanted / np.where(gamma > 0, gamma, 1)


def update_powers(model: Model, state: State, eta: float) -> None:
    """The paper's closed form, or for several antennas `update_precoders`."""
    if model.n_user_antennas > 1:
        return update_precoders(model, state, eta)
    link, price = Link.of(*_link(model, state)[:3]), eta * model.max_power * model.shares
    filtered = Filtered.of(link, state.filters)
    stepped = power_step(link, filtered, 1 + state.phi, price, np.ones(len(price)))
    state.powers[:] = np.minimum(stepped, 1)
    return None


def update_precoders(model: Model, state: State, eta: float) -> None:
    """Each V_k: a concave quadratic under ‖V_k‖² ≤ 1."""
    size, (weighted, omega) = model.n_user_antennas, _weighted_filters(model, state)
    heard, pulls = state.selection.T @ model.gains, weighted * np.sqrt(1 + state.phi)
    values, vectors = np.linalg.eigh(omega)
    root, precoders = (vectors * np.sqrt(values.clip(0))).conj().T, state.precoders
    for k, own in enumerate(np.arange(len(state.powers)).reshape(-1, size)):
        precoder = cp.Variable((size, size), complex=True)
        benefit = 2 * cp.real(cp.sum(cp.multiply(heard[:, own].T @ pulls[:, own].conj(), precoder)))
        power, price = cp.sum_squares(precoder), eta * model.max_power * model.shares[own[0]]
        harm = cp.sum_squares(root @ heard[:, own] @ precoder) + price * power
        found = _maximizer(precoder, benefit - harm, [cp.norm(precoder, "fro") <= 1])
        precoders[k] = found / max(1.0, float(np.linalg.norm(found)))
    _store(precoders, state)


def bit_gradient(model: Model, state: State, eta: float) -> FloatArray:
    """ω = ∂𝒥/∂b."""
    gains, noise, beta, powers = _link(model, state)
    covariance = (gains * powers) @ gains.conj().T + noise
    psi = state.filters @ state.filters.conj().T
    signal = (state.filters.conj() * gains).real @ np.sqrt(powers * (1 + state.phi))
    coupling = (covariance * psi.T).real
    by_alpha = 2 * signal - 2 * coupling @ (1 - beta) - (2 * beta - 1) * coupling.diagonal()
    segment = np.minimum(state.bits.astype(int), len(model.log_beta) - 2)
    beta_slope = beta * np.diff(model.log_beta)[segment]
    watts_slope = _between(model.log_watts, state.bits) * np.diff(model.log_watts)[segment]
    return np.asarray(-by_alpha * beta_slope - eta * watts_slope)


def update_bits(model: Model, state: State, eta: float) -> None:
    """The MM step. ϑ doubles until the surrogate's maximizer does not lower 𝒥."""
    if (model.min_bits == model.max_bits).all():
        return
    gradient, before = bit_gradient(model, state, eta), _net_rate(model, state, eta)
    bits = cp.Variable(len(state.bits))
    step = bits - state.bits
    limits = [bits >= model.min_bits, bits <= model.max_bits, cp.sum(bits) <= model.budget]
    for doublings in range(MAX_DOUBLINGS):
        surrogate = gradient @ step - model.proximal * 2**doublings * cp.sum_squares(step)
        trial = np.clip(_maximizer(bits, surrogate, limits), model.min_bits, model.max_bits)
        if _net_rate(model, state._replace(bits=trial), eta) >= before - 1e-9:
            state.bits[:] = trial
            return


def update_selection(model: Model, state: State, duals: Duals) -> None:
    """G, a row g_s at a time: a concave quadratic under g_sᵀ1 ≤ 1."""
    selection, rho = state.selection, duals.penalty
    gains, powers = _steered(model, state), state.powers
    covariance = (gains * powers) @ gains.conj().T + np.eye(len(selection))
    weighted, omega = _weighted_filters(model, state)
    signal = ((gains * np.sqrt(powers * (1 + state.phi))) @ weighted.conj().T).real

    for s, twin in enumerate(state.twin):
        row = cp.Variable(len(twin))
        selection[s] = 0
        rate = 2 * (signal[s] - (covariance[s] @ selection @ omega).real) @ row
        rate -= covariance[s, s].real * cp.quad_form(row, cp.psd_wrap(omega.real))
        squares = (
            cp.sum_squares(row - twin + rho * duals.copy[s])
            + cp.sum_squares(cp.multiply(row, 1 - twin) + rho * duals.binary[s])
            + cp.sum_squares(row + selection.sum(axis=0) - 1 + rho * duals.column)
        )
        # Multiplied by 2ρ, since the solver would lose its footing as ρ goes to zero.
        selection[s] = _maximizer(row, 2 * rho * rate - squares, [cp.sum(row) <= 1])


def update_twin(state: State, duals: Duals) -> None:
    """Ĝ, entry by entry: the first-order condition, clipped to [0, 1]."""
    g, rho = state.selection, duals.penalty
    state.twin[:] = np.clip(
        (g + rho * duals.copy + g * (g + rho * duals.binary)) / (1 + g**2), 0, 1
    )


def _link(model: Model, state: State) -> tuple[ComplexArray, ComplexArray, FloatArray, FloatArray]:
    """QᴴH, QᴴQ, β and p, as `jbqa_env.system.physics` takes them."""
    beta = _between(model.log_beta, state.bits)
    combiner = state.selection.T.astype(complex)
    return combiner @ _steered(model, state), combiner @ combiner.T, beta, state.powers


def _between(logs: FloatArray, bits: FloatArray) -> FloatArray:
    """A table's values at fractional bits."""
    return np.asarray(np.exp(np.interp(bits, np.arange(len(logs)), logs)))


def _steered(model: Model, state: State) -> ComplexArray:
    """The gains [S, K] of the streams at unit power."""
    return np.asarray(
        steer(model.gains, as_precoders(np.ones_like(state.powers), state.directions))
    )


def _weighted_filters(model: Model, state: State) -> tuple[ComplexArray, ComplexArray]:
    """F_α times the filters, and Ω: a chain input y costs yᴴΩy in weighted error."""
    _, _, beta, _ = _link(model, state)
    weighted = (1 - beta)[:, None] * state.filters
    omega = weighted @ weighted.conj().T
    return weighted, omega + np.diag(omega.diagonal() * beta / (1 - beta))


def _store(precoders: ComplexArray, state: State) -> None:
    columns = precoders.mT.reshape(state.directions.shape)
    state.powers[:] = (np.abs(columns) ** 2).sum(axis=1)
    is_alive = state.powers > 1e-100
    state.directions[is_alive] = columns[is_alive] / np.sqrt(state.powers[is_alive, None])


def _detected(model: Model, state: State, filters: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """At each user's detector: the amplitude of its symbol, and the power of all else."""
    gains, noise, beta, powers = _link(model, state)
    link = Link.of(gains, noise, beta)
    filtered = Filtered.of(link, filters)
    return filtered.wanted * np.sqrt(powers), filtered.unwanted(link, powers)


def _net_rate(model: Model, state: State, eta: float) -> float:
    """Σ r̂_k - η·P_C."""
    wanted, unwanted = _detected(model, state, state.filters)
    phi, gamma = state.phi, np.abs(wanted) ** 2 + unwanted
    rates = np.log1p(phi) - phi + 2 * np.sqrt(1 + phi) * wanted.real - gamma
    return float(rates.sum() - eta * consumed_power(model, state))


def _maximizer(variable: cp.Variable, objective: cp.Expression, limits: list[object]) -> FloatArray:
    program = cp.Problem(cp.Maximize(objective), limits)
    program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    if variable.value is None:
        raise RuntimeError(f"CVXPY ended a step of fmp-reference as {program.status}.")
    return np.asarray(variable.value)
