"""The paper's closed-form power update, for users with one antenna."""

from jbqa_env.kernels.bank import (
    HUGE,
    LOG_FLOOR,
    TINY,
    Bank,
    Scratch,
    Track,
    rate_and_weight,
    substitute_row,
)
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.elementary import clip, log
from jbqa_env.runtime.lanes import Lanes, abs2, cartesian, conj, constant


@subroutine
def update_powers(bank: Bank, scratch: Scratch, powers: Track, consumed: Lanes) -> Lanes:
    """The sum rate of a whitened bank. Writes the update to `powers.plain`."""
    zero = constant(0.0, consumed)
    rate = _sum_rate(scratch, zero)
    _add_interference(scratch, zero)
    _add_quantization_noise(bank, scratch, zero)
    for k in range(len(bank.watts)):
        price = bank.kappa * bank.watts[k] * rate / consumed
        ratio = clip(scratch.signal[k] / (price + scratch.harm[k]), TINY, HUGE)
        powers.plain[k] = clip(powers.current[k] + 2.0 * log(ratio), LOG_FLOOR, 0.0)
    return rate


@subroutine
def _sum_rate(scratch: Scratch, zero: Lanes) -> Lanes:
    """Σ -ln MSE_k. Leaves each user's weight, signal and harm to itself in `scratch`."""
    n_chains, n_users = scratch.solved.shape
    total = zero
    for k in range(n_users):
        gain = zero
        for m in range(n_chains):
            gain += abs2(scratch.solved[m, k])
        rate, inverse = rate_and_weight(scratch.powers[k] * gain)
        total += rate
        scratch.signal[k] = gain * inverse
        scratch.weights[k] = scratch.powers[k] * inverse
        scratch.harm[k] = scratch.weights[k] * gain * gain
    return total


@subroutine
def _add_interference(scratch: Scratch, zero: Lanes) -> None:
    """harm_k += Σ_{i≠k} weight_i·|a_iᴴC⁻¹a_k|²."""
    white, weights, harm = scratch.solved, scratch.weights, scratch.harm
    n_chains, n_users = white.shape
    for k in range(n_users):
        for i in range(k):
            overlap = cartesian(zero, zero)
            for m in range(n_chains):
                overlap += white[m, k] * conj(white[m, i])
            coupling = abs2(overlap)
            harm[k] += weights[i] * coupling
            harm[i] += weights[k] * coupling


@subroutine
def _add_quantization_noise(bank: Bank, scratch: Scratch, zero: Lanes) -> None:
    """harm_k += Σ_m excess_m·|a_mk|²·Σ_i weight_i·|[C⁻¹A]_mi|², solving for C⁻¹A on the way."""
    solved = scratch.solved
    n_chains, n_users = solved.shape
    for done in range(n_chains):
        m = n_chains - 1 - done
        substitute_row(scratch, m)
        reliance = zero
        for k in range(n_users):
            solved[m, k] = entry = solved[m, k] * scratch.pivots[m]
            reliance += scratch.weights[k] * abs2(entry)
        reliance *= bank.excess[m]
        for k in range(n_users):
            scratch.harm[k] += reliance * abs2(bank.gains[m, k])
