"""Power control with one problem per SIMD lane. `control.power_equations` has its equations."""

from typing import Any, Literal, NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.bank import (
    HUGE,
    LEAST_ON,
    LOG_FLOOR,
    TINY,
    Ascent,
    Balance,
    Bank,
    Costs,
    Filters,
    Scratch,
    Track,
    allocate,
    drop_absent,
    factorize,
    load,
    load_errors,
    measure_energy,
    receive,
    selects,
    whiten,
)
from jbqa_env.kernels.detectors import SIC, ZF, add_rates, design
from jbqa_env.kernels.power_update import add_subcarrier, clear_sums, update_powers
from jbqa_env.kernels.precoder_update import (
    aim_at_eigenvectors,
    share_limits,
    steer,
    update_precoders,
)
from jbqa_env.kernels.selection import RETRIES, keep_selected, select, turn_away
from jbqa_env.kernels.utility_update import discount, update_for_utility
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.runtime.elementary import clip, exp, log
from jbqa_env.runtime.lane_arrays import get, put, scalar_zeros, width
from jbqa_env.runtime.lanes import LaneArray, Lanes, abs2, constant, neighbor, total, where

__all__ = ["LOG_FLOOR", "Ascent", "Bank", "Costs", "Scratch", "allocate", "load"]

# These define the reward: other values would need another version of the environments.
LOWEST_LEVEL = 25.0  # the summed SNR below which a start holds no user down
SCOUT_ITERATIONS = 7
ITERATIONS = 12
FLOOR_ITERATIONS = 22  # in place of those, where there are minimum rates
ADMISSION_PRICE = 4.0  # as `Utility.most_price`
TRIAL_ITERATIONS = 3  # for each set of users under zero forcing, without minimum rates
PATIENCE = 2  # such sets in a row that are no better
FIRST_TRUST, MOST_TRUST = 0.8, 1.5  # of the step under another objective than the sum rate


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
    rates: FloatArray = np.empty((0, 0))  # [n, K] nats

    @classmethod
    def blank(cls, count: int, n_users: int, size: int = 1) -> "Results":
        precoders = np.zeros((count, n_users * (size > 1), size, size), complex)
        return cls(
            np.zeros((count, n_users)),
            np.zeros(count),
            np.ones(count),
            precoders,
            np.zeros((count, n_users)),
        )


@subroutine
def update(
    bank: Bank,
    scratch: Scratch,
    ascent: Ascent,
    steers: Literal[True] | None,
    balance: Balance | None,
) -> Lanes:
    """The objective at the ascent's current point. Writes the update of that to `plain`."""
    if steers is not None:
        share_limits(ascent.powers.current, bank.n_user_antennas)
        steer(bank, ascent.directions.current)
        measure_energy(bank, scratch)
    consumed = bank.circuit[0]
    for k in range(len(bank.watts)):
        scratch.powers[k] = exp(ascent.powers.current[k])
        consumed += bank.watts[k] * scratch.powers[k]
    zero = constant(0.0, consumed)
    discount(scratch, balance)
    receive(bank, scratch)
    clear_sums(scratch, zero, balance)
    for f in range(0 if _filter(bank, scratch, balance, bank.filters) else bank.n_subcarriers):
        factorize(bank, scratch, f * len(bank.watts))
        whiten(bank, scratch, f * len(bank.watts))
        if steers is None:
            add_subcarrier(bank, scratch, zero, balance)
    if balance is not None:
        return update_for_utility(bank, scratch, balance, ascent.powers, consumed)
    if steers is None:
        rate = update_powers(bank, scratch, ascent.powers, consumed)
    else:
        rate = update_precoders(bank, scratch, ascent, consumed)
    return rate * exp(-bank.kappa * log(consumed))


@subroutine
def _filter(bank: Bank, scratch: Scratch, balance: Any, filters: Filters | None) -> bool:
    """Add up the rates behind another detector than the paper's, if there is one."""
    if filters is not None:
        if filters.waits[0]:
            return False
        if filters.detector == SIC:
            design(bank, scratch, balance, filters)
        add_rates(scratch, balance, filters)
    return filters is not None


@subroutine
def _fix_filters(bank: Bank, scratch: Scratch, balance: Any, filters: Filters | None) -> None:
    """Design those that depend on the selected users alone."""
    if filters is not None:
        for _ in range(filters.detector != SIC and not filters.waits[0]):
            design(bank, scratch, balance, filters)


@subroutine
def ascend(bank: Bank, scratch: Scratch, ascent: Ascent, iterations: int) -> None:
    """Repeat the update from the current point with momentum, restarting where the value falls."""
    current, plain, previous, best, _ = ascent.powers
    streak = constant(1.0, current[0])
    last = highest = constant(-1.0, streak)
    for k in range(len(current)):
        previous[k] = best[k] = current[k] = where(bank.weights[k] > 0.0, current[k], LOG_FLOOR)
    measure_energy(bank, scratch)
    select(bank.balance, current)
    _fix_filters(bank, scratch, bank.balance, bank.filters)
    _trust_afresh(bank.balance)
    _turn(ascent.directions, streak > 0.0, streak < 0.0, ascent.directions.current, bank.steers)
    for _ in range(iterations):
        value = update(bank, scratch, ascent, bank.steers, bank.balance)
        merit = _merit(value, bank.balance)
        record, fell = merit > highest, value < last
        returns, streak = _respond(fell, streak, bank.balance)
        momentum = (streak - 1.0) / (streak + 2.0)
        for k in range(len(current)):
            best[k] = where(record, current[k], best[k])
            ascent.rates[k] = where(record, scratch.rates[k], ascent.rates[k])
            accepted = where(returns, previous[k], plain[k])
            current[k] = clip(accepted + momentum * (accepted - previous[k]), LOG_FLOOR, 0.0)
            previous[k] = accepted
        keep_selected(bank.balance, current)
        _turn(ascent.directions, record, fell, ascent.directions.plain, bank.steers)
        highest = where(record, merit, highest)
        last = where(returns, last, value)
        streak = where(returns, 1.0, streak + 1.0)
    ascent.value[0] = highest


@subroutine
def _merit(value: Lanes, balance: Balance | None) -> Lanes:
    """What the best point is chosen by. A search, with its stiffness, goes by the smooth guide."""
    if balance is None:
        return value
    is_exact = balance.utility.admits and not balance.utility.stiffness
    return balance.merit[0] + 1e-9 * value if is_exact else value


@subroutine
def _respond(fell: Lanes, streak: Lanes, balance: Balance | None) -> tuple[Lanes, Lanes]:
    """Where the ascent returns to its last accepted update, and its streak.

    The paper's update never lowers the sum rate, so a fall is the momentum's doing. A step toward
    minimum rates may well fall before it rises, so there the ascent goes on, with shorter steps.
    """
    if balance is None:
        return fell, streak
    balance.trust[0] = clip(
        balance.trust[0] * where(fell, constant(0.6, streak), 1.2), 0.02, MOST_TRUST
    )
    return streak < 0.0, where(fell, 1.0, streak)


@subroutine
def _trust_afresh(balance: Balance | None) -> None:
    if balance is not None:
        balance.trust[0] = constant(FIRST_TRUST, balance.trust[0])


@subroutine
def _forget_multipliers(balance: Balance | None) -> None:
    if balance is not None:
        for k in range(len(balance.multipliers)):
            balance.multipliers[k] = constant(0.0, balance.trust[0])
        balance.retries[0] = constant(0.0, balance.trust[0])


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
def equalize(gains: LaneArray, n_chains: int | Lanes, size: int, start: LaneArray) -> None:
    """Log powers that hold every user down to the level of the M-th strongest on these beams.

    `size` streams in a row count as one user, with the mean of their gains. Where the gains have
    several subcarriers' columns, it is the mean over those too.
    """
    (n_beams, n_columns), n_users = gains.shape, len(start)
    heard = start  # until each is replaced by its result
    zero = constant(0.0, start[0])
    weakest = zero + HUGE
    for first in range(0, n_users, size):
        own = zero
        for band in range(first, n_columns, n_users):
            for k in range(band, band + size):
                for m in range(n_beams):
                    own += abs2(gains[m, k])
        own *= n_users / (size * n_columns)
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


@subroutine
def _climb(bank: Bank, scratch: Scratch, ascent: Ascent, scouts: int, iterations: int) -> None:
    """Scout from the equalized powers and from their square roots, and go on from the better.

    With one scout, lanes 0 and 1 hold the same receiver and take a start each. With none, the
    ascent goes on from its current point. Where users are selected, each turn tries a set of them.
    """
    start, record = ascent.powers.current, constant(-2.0, ascent.value[0])
    patience, is_over, turn = record + (2.0 + PATIENCE), not scouts, 0
    while True:
        steps = (
            iterations if is_over else _prepare(bank, scratch, ascent, scouts, turn, bank.balance)
        )
        if _admits(bank.balance) and turn and not is_over:  # The prices of the last set are close.
            steps = (iterations + 1) // 2
        else:
            steps = iterations if _admits(bank.balance) else steps
            _forget_multipliers(bank.balance)
        ascend(bank, scratch, ascent, steps)
        if is_over:
            return
        if selects(bank.balance):
            record, patience = _shed(bank, scratch, ascent, record, patience, bank.balance)
            turns = len(start) * (1 + RETRIES * _admits(bank.balance))
            is_over = turn == turns or not total(where(patience > 0.0, patience, 0.0))
            for k in range(len(start) if is_over else 0):
                start[k] = ascent.powers.rival[k]
        else:
            for is_beside in range(3 - scouts):
                record = _keep_better(ascent, record, is_beside, bank.steers)
            is_over = turn + 1 == scouts
        turn += 1


@subroutine
def _prepare(
    bank: Bank, scratch: Scratch, ascent: Ascent, scouts: int, turn: int, balance: Balance | None
) -> int:
    """Set the start of a turn, and return its iterations."""
    start = ascent.powers.current
    if turn and selects(balance):
        return TRIAL_ITERATIONS
    aim(bank, scratch, ascent, True, bank.steers)
    equalize(bank.gains, bank.awake[0], bank.n_user_antennas, start)
    for k in range(0 if selects(balance) else len(start)):
        if scouts == 1:
            put(start, k, 1, 0.5 * get(start, k, 1))
        elif turn:
            start[k] *= 0.5
    return _first_iterations(bank.filters)


@subroutine
def _admits(balance: Balance | None) -> bool:
    if balance is None:
        return False
    return balance.utility.admits


@subroutine
def _first_iterations(filters: Filters | None) -> int:
    """Zero forcing lets the paper's detector scout, since that finds the users worth having."""
    if filters is None:
        return SCOUT_ITERATIONS
    filters.waits[0] = filters.detector == ZF
    return 1 if filters.detector == SIC else SCOUT_ITERATIONS


@subroutine
def _end_waiting(filters: Filters | None) -> tuple[bool, bool]:
    """Whether the paper's detector has just scouted, and whether it was for zero forcing."""
    if filters is None:
        return False, False
    waited, filters.waits[0] = filters.waits[0] > 0, 0
    return waited, filters.detector == ZF


@subroutine
def _shed(
    bank: Bank,
    scratch: Scratch,
    ascent: Ascent,
    record: Lanes,
    patience: Lanes,
    balance: Balance | None,
) -> tuple[Lanes, Lanes]:
    """Keep the last set of users as the rival if it is the best, and go on with a smaller one.

    A lane ends when its `patience` does, whatever the others still need.
    """
    if balance is None:
        return record, patience
    powers, utility = ascent.powers, balance.utility
    waited, forces_zero = _end_waiting(bank.filters)
    if waited:
        wants_all = utility.fairness > 0 or utility.callback != 0
        for floor in utility.floors:
            wants_all |= floor > 0
        for _ in range(not wants_all):
            turn_away(bank, scratch, balance, powers.current, True)
        return record, patience
    wins = where(patience > 0.0, ascent.value[0], -3.0) > record
    n_on = constant(0.0, record)
    for k in range(len(powers.best)):
        powers.rival[k], n_on = where(wins, powers.best[k], powers.rival[k]), n_on + balance.on[k]
    n_short = turn_away(bank, scratch, balance, powers.current, False)
    left = constant(0.0, record)
    if forces_zero:  # It cannot pay before the users are few enough.
        left = where(wins, PATIENCE, where(n_on > bank.awake[0], patience, patience - 1.0))
    left = where(patience > 0.0, where(n_short > 0.0, PATIENCE, left), 0.0)
    return where(wins, ascent.value[0], record), left


@subroutine
def _keep_better(
    ascent: Ascent, record: Lanes, is_beside: int, steers: Literal[True] | None
) -> Lanes:
    """Go to the best point of this lane or the one beside it, or to the rival if it scores more."""
    powers, aims, values, _ = ascent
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
    errors: FloatArray,
    weights: FloatArray,
    start: Start,
    costs: Costs,
    iterations: int,
    results: Results,
    lanes: tuple[float, ...],
) -> None:
    """Fill `results` with the best that the ascent finds for n receivers.

    gains is [n, S, F·J], or [1, S, F·J] if all have the same; codewords and bits are [n, M]. noise
    is [n or 1, S, S], or [1, 0, 0] for orthonormal beams. errors is [n or 1, K or 0]. So are
    weights, which take the place of those in `costs`. `lanes` is `WIDE` or `NARROW`.
    """
    count, n_chains = codewords.shape
    bank, scratch, ascent = allocate(n_chains, costs, lanes)
    beams, resolutions = scalar_zeros((n_chains,), np.int64), scalar_zeros((n_chains,), np.int64)
    for first in range(0, count, width(bank.gains)):
        n_rows = min(width(bank.gains), count - first)
        scouts = 0 if len(start.log_powers) else min(n_rows, 2)
        # A callback is shown every lane, so none may be left empty.
        for lane in range(max(n_rows, scouts and 2) if bank.balance is None else width(bank.gains)):
            row = first + lane % n_rows
            _sort_chains(codewords[row], bits[row], beams, resolutions)
            own_gains, own_noise = gains[row % len(gains)], noise[row % len(noise)]
            for k in range(weights.shape[1]):
                put(bank.weights, k, lane, weights[row % len(weights), k])
            load(bank, lane, own_gains, beams, resolutions, costs.table, own_noise)
            load_errors(bank.balance, lane, errors[row % len(errors)])
            for j in range(0 if scouts else len(costs.watts)):
                put(ascent.powers.current, j, lane, start.log_powers[row, j])
            _put_start(ascent, lane, start.directions, row, bank.steers)
        drop_absent(bank)
        _climb(bank, scratch, ascent, scouts, iterations)
        for lane in range(n_rows):
            _report(bank, ascent, lane, results, first + lane, costs.efficiency)


@subroutine
def _put_start(
    ascent: Ascent, lane: int, directions: ComplexArray, row: int, steers: Literal[True] | None
) -> None:
    if steers is not None and len(directions):
        put_directions(ascent, lane, directions[row])


@subroutine
def put_directions(ascent: Ascent, lane: int, directions: ComplexArray) -> None:
    for j, u in np.ndindex(ascent.directions.current.shape):
        put(ascent.directions.current, (j, u), lane, directions[j, u])


@subroutine
def _report(
    bank: Bank, ascent: Ascent, lane: int, results: Results, row: int, efficiency: float
) -> None:
    powers, objective, consumed, precoders, rates = results
    objective[row], consumed[row] = get(ascent.value, 0, lane), get(bank.circuit, 0, lane)
    size = bank.n_user_antennas
    for k in range(powers.shape[1]):
        drawn = rate = 0.0
        for t in range(size):
            j = k * size + t
            log_power = get(ascent.powers.best, j, lane)
            is_off = selects(bank.balance) and log_power < LEAST_ON - 0.5
            is_off |= get(bank.weights, j, lane) == 0
            power = 0.0 if is_off else bank.watts[j] * np.exp(log_power)
            drawn, rate = drawn + power, rate + get(ascent.rates, j, lane)
            for u in range(size if size > 1 else 0):
                direction = get(ascent.directions.best, (j, u), lane)
                length = np.sqrt(power * efficiency)
                precoders[row, k, u, t] = complex(length * direction.real, length * direction.imag)
        powers[row, k], rates[row, k] = drawn * efficiency, rate / bank.n_subcarriers
        consumed[row] += drawn


@subroutine
def _sort_chains(
    codewords: IntArray, bits: IntArray, beams: IntArray, resolutions: IntArray
) -> None:
    """Order chains by codeword, so that not even rounding depends on how they were listed."""
    for m in range(len(codewords)):
        place, own = 0, codewords[m] if bits[m] else 2**32 + m  # Sleeping ones come last.
        for i in range(len(codewords)):
            place += (codewords[i] if bits[i] else 2**32 + i) < own
        beams[place], resolutions[place] = codewords[m], bits[m]
