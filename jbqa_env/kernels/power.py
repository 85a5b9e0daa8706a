"""Power control with one problem per SIMD lane. `jbqa_env.power_equations` is its NumPy twin.

Inside, powers are fractions of P_max, gains are scaled to unit noise, and rates are in nats.
"""

from typing import Any, NamedTuple

import numpy as np

from jbqa_env.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.compiler import array_maker, kernel, subroutine
from jbqa_env.kernels.elementary import clip, exp, log
from jbqa_env.kernels.lane_arrays import get, put, width, zeros
from jbqa_env.kernels.lanes import (
    LaneArray,
    Lanes,
    abs2,
    cartesian,
    conj,
    constant,
    real,
    sqrt,
    where,
)

# These define the reward: other values would need another version of the environments.
LOG_FLOOR = -40.0
LOWEST_LEVEL = 25.0  # the summed SNR below which a start holds no user down
SCOUT_ITERATIONS = 7
ITERATIONS = 12

_TINY = 1e-30
_HUGE = 1e30


class Bank(NamedTuple):
    """A vector's worth of receivers, each with its beams and bits settled."""

    gains: LaneArray  # [M, K] A
    noise: LaneArray  # [M, M] QᴴQ, lower triangle
    excess: LaneArray  # [M] β / (1 - β): quantization noise per unit of input power
    circuit: LaneArray  # [1] all power but the users', W
    max_power: float
    kappa: float


class Scratch(NamedTuple):
    """Working memory of one update, so that no iteration allocates."""

    powers: LaneArray  # [K]
    factor: LaneArray  # [M, M] L with LLᴴ = C, strictly lower triangle
    pivots: LaneArray  # [M] 1 / L_mm
    solved: LaneArray  # [M, K] L⁻¹A, and later C⁻¹A
    signal: LaneArray  # [K] a_kᴴC⁻¹a_k / MSE_k
    weights: LaneArray  # [K] p_k / MSE_k
    harm: LaneArray  # [K] what a unit of user k's power costs, in weighted MSE and in watts


class Ascent(NamedTuple):
    """Log powers along the way up."""

    current: LaneArray  # [K] the start, and then the point to try next
    plain: LaneArray  # [K] the paper's update of `current`
    previous: LaneArray  # [K] the last such update that was accepted
    best: LaneArray  # [K]
    value: LaneArray  # [1] the objective at `best`


class Results(NamedTuple):
    """What `control_power` finds for each of n receivers."""

    powers: FloatArray  # [n, K] W
    objective: FloatArray  # [n] with the rate in nats
    total_power: FloatArray  # [n] W

    @classmethod
    def blank(cls, count: int, n_users: int) -> "Results":
        return cls(np.zeros((count, n_users)), np.zeros(count), np.ones(count))


@array_maker
def allocate(
    n_chains: int, n_users: int, max_power: float, kappa: float, reals: Any, complexes: Any
) -> tuple[Bank, Scratch, Ascent]:
    """Memory for a bank with orthonormal beams, at the precision of the two dtypes."""
    users, chains = (n_users,), (n_chains,)
    square, grid = (n_chains, n_chains), (n_chains, n_users)
    noise = zeros(square, complexes)
    for m in range(n_chains):
        noise[m, m] += 1.0
    bank = Bank(
        zeros(grid, complexes), noise, zeros(chains, reals), zeros((1,), reals), max_power, kappa
    )
    scratch = Scratch(
        zeros(users, reals),
        zeros(square, complexes),
        zeros(chains, reals),
        zeros(grid, complexes),
        zeros(users, reals),
        zeros(users, reals),
        zeros(users, reals),
    )
    ascent = Ascent(
        zeros(users, reals),
        zeros(users, reals),
        zeros(users, reals),
        zeros(users, reals),
        zeros((1,), reals),
    )
    return bank, scratch, ascent


@subroutine
def _factorize(bank: Bank, scratch: Scratch) -> None:
    """Cholesky factor of C = A·diag(p)·Aᴴ + QᴴQ, its diagonal raised by quantization noise."""
    gains, factor, pivots, scaled = bank.gains, scratch.factor, scratch.pivots, scratch.solved
    n_chains, n_users = gains.shape
    for m in range(n_chains):
        received = real(bank.noise[m, m])
        for k in range(n_users):
            scaled[0, k] = gains[m, k] * scratch.powers[k]
            received += abs2(gains[m, k]) * scratch.powers[k]
        pivots[m] = received + received * bank.excess[m]
        for i in range(m):
            entry = bank.noise[m, i]
            for k in range(n_users):
                entry += scaled[0, k] * conj(gains[i, k])
            factor[m, i] = entry
    for i in range(n_chains):
        pivot = pivots[i] = 1.0 / sqrt(pivots[i])
        for m in range(i + 1, n_chains):
            entry = factor[m, i]
            for j in range(i):
                entry -= factor[m, j] * conj(factor[i, j])
            factor[m, i] = entry = entry * pivot
            pivots[m] -= abs2(entry)


@subroutine
def _whiten(bank: Bank, scratch: Scratch) -> None:
    """solved = L⁻¹A."""
    factor, solved = scratch.factor, scratch.solved
    n_chains, n_users = solved.shape
    for m in range(n_chains):
        pivot = scratch.pivots[m]
        for k in range(n_users):
            solved[m, k] = bank.gains[m, k] * pivot
        for j in range(m):
            multiplier = factor[m, j] * pivot
            for k in range(n_users):
                solved[m, k] -= multiplier * solved[j, k]


@subroutine
def _sum_rate(scratch: Scratch, zero: Lanes) -> Lanes:
    """Σ -ln MSE_k. Leaves each user's weight, signal and harm to itself in `scratch`."""
    n_chains, n_users = scratch.solved.shape
    total = zero
    for k in range(n_users):
        gain = zero
        for m in range(n_chains):
            gain += abs2(scratch.solved[m, k])
        captured = scratch.powers[k] * gain
        error = clip(1.0 - captured, _TINY, 1.0)
        inverse = 1.0 / error
        # The second term is what rounding took from `error`. It carries the rate at low SINR.
        total += (captured - (1.0 - error)) * inverse - log(error)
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
    factor, solved = scratch.factor, scratch.solved
    n_chains, n_users = solved.shape
    for done in range(n_chains):
        m = n_chains - 1 - done
        for after in range(done):
            j = n_chains - 1 - after
            multiplier = conj(factor[j, m])
            for k in range(n_users):
                solved[m, k] -= multiplier * solved[j, k]
        reliance = zero
        for k in range(n_users):
            solved[m, k] = entry = solved[m, k] * scratch.pivots[m]
            reliance += scratch.weights[k] * abs2(entry)
        reliance *= bank.excess[m]
        for k in range(n_users):
            scratch.harm[k] += reliance * abs2(bank.gains[m, k])


@subroutine
def update(bank: Bank, scratch: Scratch, current: LaneArray, plain: LaneArray) -> Lanes:
    """The objective at the log powers `current`. Writes the paper's update of them to `plain`."""
    zero = constant(0.0, current[0])
    consumed = bank.circuit[0]
    for k in range(len(current)):
        scratch.powers[k] = exp(current[k])
        consumed += bank.max_power * scratch.powers[k]
    _factorize(bank, scratch)
    _whiten(bank, scratch)
    rate = _sum_rate(scratch, zero)
    _add_interference(scratch, zero)
    _add_quantization_noise(bank, scratch, zero)
    price = bank.kappa * bank.max_power * rate / consumed
    for k in range(len(current)):
        ratio = clip(scratch.signal[k] / (price + scratch.harm[k]), _TINY, _HUGE)
        plain[k] = clip(current[k] + 2.0 * log(ratio), LOG_FLOOR, 0.0)
    return rate * exp(-bank.kappa * log(consumed))


@subroutine
def ascend(bank: Bank, scratch: Scratch, ascent: Ascent, iterations: int) -> None:
    """Repeat the update from `ascent.current` with momentum, restarting where the value falls."""
    current, plain, previous, best, _ = ascent
    streak = constant(1.0, current[0])
    last = highest = constant(-1.0, streak)
    for k in range(len(current)):
        previous[k] = best[k] = current[k]
    for _ in range(iterations):
        value = update(bank, scratch, current, plain)
        record, fell = value > highest, value < last
        momentum = (streak - 1.0) / (streak + 2.0)
        for k in range(len(current)):
            best[k] = where(record, current[k], best[k])
            accepted = where(fell, previous[k], plain[k])
            current[k] = clip(accepted + momentum * (accepted - previous[k]), LOG_FLOOR, 0.0)
            previous[k] = accepted
        highest = where(record, value, highest)
        last = where(fell, last, value)
        streak = where(fell, 1.0, streak + 1.0)
    ascent.value[0] = highest


@subroutine
def equalize(gains: LaneArray, n_chains: int, start: LaneArray) -> None:
    """Log powers that hold every user down to the level of the M-th strongest on these beams."""
    n_beams, n_users = gains.shape
    heard = start  # until each is replaced by its result
    zero = constant(0.0, start[0])
    weakest = zero + _HUGE
    for k in range(n_users):
        heard[k] = zero
        for m in range(n_beams):
            heard[k] += abs2(gains[m, k])
        weakest = where(heard[k] > _TINY, where(heard[k] < weakest, heard[k], weakest), weakest)
    level = clip(weakest, LOWEST_LEVEL, _HUGE)
    for k in range(n_users):
        place = zero
        for i in range(n_users):
            place += where(heard[i] < heard[k], zero, 1.0)
        level = where(place < n_chains, level, where(heard[k] > level, heard[k], level))
    for k in range(n_users):
        fraction = clip(log(clip(level / heard[k], _TINY, 1.0)), LOG_FLOOR, 0.0)
        start[k] = where(heard[k] > _TINY, fraction, LOG_FLOOR)


@subroutine
def _scout(bank: Bank, scratch: Scratch, ascent: Ascent, rival: LaneArray) -> None:
    """Climb briefly from the equalized powers and from their square roots; start at the better."""
    current, best = ascent.current, ascent.best
    equalize(bank.gains, len(bank.gains), current)
    for k in range(len(current)):
        rival[k] = 0.5 * current[k]
    ascend(bank, scratch, ascent, SCOUT_ITERATIONS)
    first = ascent.value[0]
    for k in range(len(current)):
        current[k], rival[k] = rival[k], best[k]
    ascend(bank, scratch, ascent, SCOUT_ITERATIONS)
    for k in range(len(current)):
        current[k] = where(ascent.value[0] > first, best[k], rival[k])


@subroutine
def load(
    bank: Bank,
    lane: int,
    gains: ComplexArray,
    codewords: IntArray,
    bits: IntArray,
    table: FloatArray,
) -> None:
    """Put one receiver in a lane. `table[:, b]` is a b-bit chain's excess noise and its watts."""
    circuit = 0.0
    for m in range(len(codewords)):
        put(bank.excess, m, lane, table[0, bits[m]])
        circuit += table[1, bits[m]]
        for k in range(gains.shape[1]):
            put(bank.gains, (m, k), lane, gains[codewords[m], k])
    put(bank.circuit, 0, lane, circuit)


@kernel
def control_power(
    gains: ComplexArray,
    codewords: IntArray,
    bits: IntArray,
    noise: ComplexArray,
    start: FloatArray,
    table: FloatArray,
    max_power: float,
    kappa: float,
    iterations: int,
    results: Results,
) -> None:
    """Fill `results` with the best that the ascent finds for n receivers.

    gains is [n, S, K]; codewords and bits are [n, M]. noise is [n, S, S], or empty for orthonormal
    beams. start is [n, K] log powers, or empty for the standard start.
    """
    count, n_chains, n_users = len(gains), codewords.shape[1], gains.shape[2]
    bank, scratch, ascent = allocate(n_chains, n_users, max_power, kappa, table.dtype, gains.dtype)
    powers, objective, consumed = results
    beams, resolutions = np.empty(n_chains, np.int64), np.empty(n_chains, np.int64)
    rival = zeros((n_users,), table.dtype)
    for first in range(0, count, width(bank.gains)):
        rows = range(first, min(first + width(bank.gains), count))
        for lane, row in enumerate(rows):
            _sort_chains(codewords[row], bits[row], beams, resolutions)
            load(bank, lane, gains[row], beams, resolutions, table)
            for m in range(n_chains if len(noise) else 0):
                for i in range(m + 1):
                    put(bank.noise, (m, i), lane, noise[row, beams[m], beams[i]])
            for k in range(n_users if len(start) else 0):
                put(ascent.current, k, lane, start[row, k])
        if not len(start):
            _scout(bank, scratch, ascent, rival)
        ascend(bank, scratch, ascent, iterations)
        for lane, row in enumerate(rows):
            objective[row] = get(ascent.value, 0, lane)
            consumed[row] = get(bank.circuit, 0, lane)
            for k in range(n_users):
                powers[row, k] = max_power * np.exp(get(ascent.best, k, lane))
                consumed[row] += powers[row, k]


@subroutine
def _sort_chains(
    codewords: IntArray, bits: IntArray, beams: IntArray, resolutions: IntArray
) -> None:
    """Order chains by codeword, so that not even rounding depends on how they were listed."""
    for m in range(len(codewords)):
        place = 0
        for other in codewords:
            place += other < codewords[m]
        beams[place], resolutions[place] = codewords[m], bits[m]
