"""The paper's closed-form power update, for users with one antenna.

Each subcarrier adds its terms. For the sum rate they are summed over the users at once. Under a
`Balance`, they are kept user by user, since the users' weights are not known until the end.
"""

from jbqa_env.kernels.bank import (
    HUGE,
    LOG_FLOOR,
    TINY,
    Balance,
    Bank,
    Scratch,
    Track,
    rate_and_weight,
    substitute_row,
)
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.elementary import clip, log
from jbqa_env.runtime.lanes import Lanes, abs2, cartesian, conj, constant, real

_MANY_USERS = 3  # for each chain


@subroutine
def clear_sums(scratch: Scratch, zero: Lanes, balance: Balance | None) -> None:
    n_chains, n_users = scratch.solved.shape
    for k in range(n_users):
        scratch.rates[k] = scratch.signal[k] = scratch.harm[k] = zero
    for m in range(n_chains):
        scratch.reliance[m, 0] = zero
    if balance is not None:
        for k in range(n_users):
            balance.captured[k] = zero
            for m in range(n_chains):
                scratch.reliance[m, k] = zero
            for i in range(n_users):
                balance.slopes[k, i] = zero


@subroutine
def add_subcarrier(bank: Bank, scratch: Scratch, zero: Lanes, balance: Balance | None) -> None:
    """Add the terms of the subcarrier that has been whitened."""
    _add_rates(bank, scratch, zero, balance)
    n_chains, n_users = scratch.solved.shape
    if balance is None and n_users > _MANY_USERS * n_chains:
        _add_crowd(scratch, zero)
    else:
        _add_interference(scratch, zero, balance)
    _add_reliance(scratch, zero, balance)


@subroutine
def update_powers(bank: Bank, scratch: Scratch, powers: Track, consumed: Lanes) -> Lanes:
    """The weighted sum rate. Writes the update to `powers.plain`."""
    rate = constant(0.0, consumed)
    for k in range(len(bank.watts)):
        rate += bank.weights[k] * scratch.rates[k]
    for m in range(len(bank.excess)):
        reliance = scratch.reliance[m, 0] * bank.excess[m]
        for k in range(len(bank.watts)):
            scratch.harm[k] += reliance * scratch.energy[m, k]
    for k in range(len(bank.watts)):
        price = bank.kappa * bank.watts[k] * rate / consumed
        ratio = clip(scratch.signal[k] / (price + scratch.harm[k]), TINY, HUGE)
        powers.plain[k] = clip(powers.current[k] + 2.0 * log(ratio), LOG_FLOOR, 0.0)
    return rate * (1 / bank.n_subcarriers)


@subroutine
def _add_rates(bank: Bank, scratch: Scratch, zero: Lanes, balance: Balance | None) -> None:
    """Each user's -ln MSE, its signal, and its harm to itself. Leaves its weight."""
    n_chains, n_users = scratch.solved.shape
    for k in range(n_users):
        gain = zero
        for m in range(n_chains):
            gain += abs2(scratch.solved[m, k])
        rate, inverse = rate_and_weight(scratch.powers[k] * gain)
        scratch.rates[k] += rate
        if balance is None:
            inverse *= bank.weights[k]
        scratch.weights[k] = scratch.powers[k] * inverse
        if balance is None:
            scratch.signal[k] += gain * inverse
            scratch.harm[k] += scratch.weights[k] * gain * gain
        else:
            balance.captured[k] += scratch.powers[k] * gain


@subroutine
def _add_interference(scratch: Scratch, zero: Lanes, balance: Balance | None) -> None:
    """User k harms user i by weight_i·|a_iᴴC⁻¹a_k|²."""
    white, weights, harm = scratch.solved, scratch.weights, scratch.harm
    n_chains, n_users = white.shape
    for k in range(n_users):
        for i in range(k):
            overlap = cartesian(zero, zero)
            for m in range(n_chains):
                overlap += white[m, k] * conj(white[m, i])
            coupling = abs2(overlap)
            if balance is None:
                harm[k] += weights[i] * coupling
                harm[i] += weights[k] * coupling
            else:
                balance.slopes[i, k] += weights[i] * coupling
                balance.slopes[k, i] += weights[k] * coupling


@subroutine
def _add_crowd(scratch: Scratch, zero: Lanes) -> None:
    """The same sums by way of an M x M matrix, in a time that is linear in the users."""
    white, weights, harm = scratch.solved, scratch.weights, scratch.harm
    n_chains, n_users = white.shape
    for k in range(n_users):  # Its harm to itself is counted already.
        gain = zero
        for m in range(n_chains):
            gain += abs2(white[m, k])
        harm[k] -= weights[k] * gain * gain
    for m in range(n_chains):
        for j in range(m + 1):
            entry = cartesian(zero, zero)
            for k in range(n_users):
                entry += white[m, k] * conj(white[j, k]) * weights[k]
            entry = conj(entry) * (1.0 if j == m else 2.0)
            for k in range(n_users):
                harm[k] += real(entry * white[m, k] * conj(white[j, k]))


@subroutine
def _add_reliance(scratch: Scratch, zero: Lanes, balance: Balance | None) -> None:
    """How much noise on each chain costs the users, solving for C⁻¹A on the way."""
    solved = scratch.solved
    n_chains, n_users = solved.shape
    for done in range(n_chains):
        m = n_chains - 1 - done
        substitute_row(scratch, m)
        reliance = zero
        for k in range(n_users):
            solved[m, k] = entry = solved[m, k] * scratch.pivots[m]
            if balance is None:
                reliance += scratch.weights[k] * abs2(entry)
            else:
                scratch.reliance[m, k] += scratch.weights[k] * abs2(entry)
        scratch.reliance[m, 0] += reliance
