"""Power control with one problem per SIMD lane. `control.power_equations` is its NumPy twin."""

from typing import Literal, NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.bank import (
    HUGE,
    LOG_FLOOR,
    TINY,
    Ascent,
    Bank,
    Costs,
    Scratch,
    Track,
    allocate,
    factorize,
    load,
    whiten,
)
from jbqa_env.kernels.power_update import update_powers
from jbqa_env.kernels.precoder_update import (
    aim_at_eigenvectors,
    share_limits,
    steer,
    update_precoders,
)
from jbqa_env.runtime.compiler import kernel, passage, subroutine
from jbqa_env.runtime.elementary import clip, exp, log
from jbqa_env.runtime.lane_arrays import get, put, width
from jbqa_env.runtime.lanes import LaneArray, Lanes, abs2, constant, neighbor, where

__all__ = ["LOG_FLOOR", "Ascent", "Bank", "Costs", "Scratch", "allocate", "load"]

# These define the reward: other values would need another version of the environments.
LOWEST_LEVEL = 25.0  # the summed SNR below which a start holds no user down
SCOUT_ITERATIONS = 7
ITERATIONS = 12


class Start(NamedTuple):
    """Where n ascents begin. Without rows, it stands for the standard start."""

    log_powers: FloatArray  # [n, J]
    directions: ComplexArray  # [n, J, T], which one antenna does not need


class Results(NamedTuple):
    """What `control_power` finds for each of n receivers."""

    powers: FloatArray  # [n, K] W
    objective: FloatArray  # [n] with the rate in nats
    total_power: FloatArray  # [n] W
    precoders: ComplexArray  # [n, K, T, T] √W, or [n, 0, 1, 1] for one antenna each

    @classmethod
    def blank(cls, count: int, n_users: int, size: int = 1) -> "Results":
        precoders = np.zeros((count, n_users * (size > 1), size, size), complex)
        return cls(np.zeros((count, n_users)), np.zeros(count), np.ones(count), precoders)


@subroutine
def update(bank: Bank, scratch: Scratch, ascent: Ascent, steers: Literal[True] | None) -> Lanes:
    """The objective at the ascent's current point. Writes the paper's update of it to `plain`."""
    if steers is not None:
        share_limits(ascent.powers.current, bank.n_user_antennas)
        steer(bank, ascent.directions.current)
    consumed = bank.circuit[0]
    for k in range(len(bank.watts)):
        scratch.powers[k] = exp(ascent.powers.current[k])
        consumed += bank.watts[k] * scratch.powers[k]
    factorize(bank, scratch)
    whiten(bank, scratch)
    if steers is None:
        rate = update_powers(bank, scratch, ascent.powers, consumed)
    else:
        rate = update_precoders(bank, scratch, ascent, consumed)
    return rate * exp(-bank.kappa * log(consumed))


@passage
def ascend(bank: Bank, scratch: Scratch, ascent: Ascent, iterations: int) -> None:
    """Repeat the update from the current point with momentum, restarting where the value falls."""
    current, plain, previous, best, _ = ascent.powers
    streak = constant(1.0, current[0])
    last = highest = constant(-1.0, streak)
    for k in range(len(current)):
        previous[k] = best[k] = current[k]
    _turn(ascent.directions, streak > 0.0, streak < 0.0, ascent.directions.current, bank.steers)
    for _ in range(iterations):
        value = update(bank, scratch, ascent, bank.steers)
        record, fell = value > highest, value < last
        momentum = (streak - 1.0) / (streak + 2.0)
        for k in range(len(current)):
            best[k] = where(record, current[k], best[k])
            accepted = where(fell, previous[k], plain[k])
            current[k] = clip(accepted + momentum * (accepted - previous[k]), LOG_FLOOR, 0.0)
            previous[k] = accepted
        _turn(ascent.directions, record, fell, ascent.directions.plain, bank.steers)
        highest = where(record, value, highest)
        last = where(fell, last, value)
        streak = where(fell, 1.0, streak + 1.0)
    ascent.value[0] = highest


@subroutine
def _turn(
    aims: Track, record: Lanes, fell: Lanes, goal: LaneArray, steers: Literal[True] | None
) -> None:
    """The directions' part of a step, which has no momentum."""
    if steers is not None:
        for j, u in np.ndindex(goal.shape):
            aims.best[j, u] = where(record, aims.current[j, u], aims.best[j, u])
            aims.current[j, u] = aims.previous[j, u] = where(fell, aims.previous[j, u], goal[j, u])


@subroutine
def equalize(gains: LaneArray, n_chains: int, size: int, start: LaneArray) -> None:
    """Log powers that hold every user down to the level of the M-th strongest on these beams.

    `size` streams in a row count as one user, with the mean of their gains.
    """
    n_beams, n_users = gains.shape
    heard = start  # until each is replaced by its result
    zero = constant(0.0, start[0])
    weakest = zero + HUGE
    for first in range(0, n_users, size):
        own = zero
        for k in range(first, first + size):
            for m in range(n_beams):
                own += abs2(gains[m, k])
        own *= 1 / size
        for k in range(first, first + size):
            heard[k] = own
        weakest = where(own > TINY, where(own < weakest, own, weakest), weakest)
    level = clip(weakest, LOWEST_LEVEL, HUGE)
    for k in range(n_users):
        place = zero
        for i in range(n_users):
            place += where(heard[i] < heard[k], zero, 1.0)
        level = where(place < n_chains * size, level, where(heard[k] > level, heard[k], level))
    for k in range(n_users):
        fraction = clip(log(clip(level / heard[k], TINY, 1.0)), LOG_FLOOR, 0.0)
        start[k] = where(heard[k] > TINY, fraction, LOG_FLOOR)


@subroutine
def aim(
    bank: Bank, scratch: Scratch, ascent: Ascent, afresh: bool, steers: Literal[True] | None
) -> None:
    """Give the streams their gains, if `afresh` along each user's eigenvectors."""
    if steers is not None:
        if afresh:
            aim_at_eigenvectors(bank, scratch, ascent)
        steer(bank, ascent.directions.current)


@passage
def _climb(bank: Bank, scratch: Scratch, ascent: Ascent, scouts: int, iterations: int) -> None:
    """Scout from the equalized powers and from their square roots, and go on from the better.

    With one scout, lanes 0 and 1 hold the same receiver and take a start each. With none, the
    ascent goes on from its current point.
    """
    start, record = ascent.powers.current, constant(-2.0, ascent.value[0])
    for turn in range(scouts + 1):
        if turn < scouts:
            aim(bank, scratch, ascent, True, bank.steers)
            equalize(bank.gains, len(bank.gains), bank.n_user_antennas, start)
            for k in range(len(start)):
                if scouts == 1:
                    put(start, k, 1, 0.5 * get(start, k, 1))
                elif turn:
                    start[k] *= 0.5
        ascend(bank, scratch, ascent, SCOUT_ITERATIONS if turn < scouts else iterations)
        for is_beside in range(3 - scouts if turn < scouts else 0):
            record = _keep_better(ascent, record, is_beside, bank.steers)


@subroutine
def _keep_better(
    ascent: Ascent, record: Lanes, is_beside: int, steers: Literal[True] | None
) -> Lanes:
    """Go to the best point of this lane or the one beside it, or to the rival if it scores more."""
    powers, aims, values = ascent
    value = neighbor(values[0]) if is_beside else values[0]
    wins = value > record
    for k in range(len(powers.best)):
        found = neighbor(powers.best[k]) if is_beside else powers.best[k]
        powers.current[k] = powers.rival[k] = where(wins, found, powers.rival[k])
    if steers is not None:
        for j, u in np.ndindex(aims.best.shape):
            direction = neighbor(aims.best[j, u]) if is_beside else aims.best[j, u]
            aims.current[j, u] = aims.rival[j, u] = where(wins, direction, aims.rival[j, u])
    return where(wins, value, record)


@kernel
def control_power(
    gains: ComplexArray,
    codewords: IntArray,
    bits: IntArray,
    noise: ComplexArray,
    start: Start,
    costs: Costs,
    iterations: int,
    results: Results,
    lanes: tuple[float, ...],
) -> None:
    """Fill `results` with the best that the ascent finds for n receivers.

    gains is [n, S, J], or [1, S, J] if all have the same; codewords and bits are [n, M]. noise is
    [n, S, S], or empty for orthonormal beams. `lanes` is `WIDE` or `NARROW`.
    """
    count, n_chains = codewords.shape
    bank, scratch, ascent = allocate(n_chains, costs, lanes)
    beams, resolutions = np.empty(n_chains, np.int64), np.empty(n_chains, np.int64)
    for first in range(0, count, width(bank.gains)):
        n_rows = min(width(bank.gains), count - first)
        scouts = 0 if len(start.log_powers) else min(n_rows, 2)
        for lane in range(max(n_rows, scouts and 2)):
            row = first + lane % n_rows
            _sort_chains(codewords[row], bits[row], beams, resolutions)
            load(bank, lane, gains[row % len(gains)], beams, resolutions, costs.table)
            for m in range(n_chains if len(noise) else 0):
                for i in range(m + 1):
                    put(bank.noise, (m, i), lane, noise[row, beams[m], beams[i]])
            for j in range(0 if scouts else len(costs.watts)):
                put(ascent.powers.current, j, lane, start.log_powers[row, j])
            if len(start.directions):
                put_directions(ascent, lane, start.directions[row])
        _climb(bank, scratch, ascent, scouts, iterations)
        for lane in range(n_rows):
            _report(bank, ascent, lane, results, first + lane)


@subroutine
def put_directions(ascent: Ascent, lane: int, directions: ComplexArray) -> None:
    for j, u in np.ndindex(ascent.directions.current.shape):
        put(ascent.directions.current, (j, u), lane, directions[j, u])


@subroutine
def _report(bank: Bank, ascent: Ascent, lane: int, results: Results, row: int) -> None:
    powers, objective, consumed, precoders = results
    objective[row], consumed[row] = get(ascent.value, 0, lane), get(bank.circuit, 0, lane)
    size = bank.n_user_antennas
    for k in range(powers.shape[1]):
        powers[row, k] = 0.0
        for t in range(size):
            j = k * size + t
            power = bank.watts[j] * np.exp(get(ascent.powers.best, j, lane))
            powers[row, k] += power
            for u in range(size if size > 1 else 0):
                precoders[row, k, u, t] = np.sqrt(power) * get(ascent.directions.best, (j, u), lane)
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
