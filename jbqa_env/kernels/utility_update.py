"""The power update under fairness, minimum rates, or a user's own objective.

It is a Newton step in the log powers with a diagonal curvature. Without minimum rates, each power
moves by ln(benefit / cost) over that curvature. With them, the step maximizes the same model plus
Σ min(0, ln(r_k / floor_k)), linearized. That problem's dual has one multiplier per user, from 0 to
1, and a few sweeps solve it. So a rate lands on its floor, where a smoothed penalty would miss it.
"""

import math

from jbqa_env.kernels.bank import HUGE, LOG_FLOOR, SINGLE_RANGE, TINY, Balance, Bank, Scratch, Track
from jbqa_env.runtime.addresses import call_back
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.elementary import clip, exp, log
from jbqa_env.runtime.lane_arrays import get, put, width
from jbqa_env.runtime.lanes import Lanes, constant, where

# These are part of the reward's definition.
SWEEPS = 3
LONGEST_STEP = 2.0
LEAST_CURVATURE = 0.5  # which gives a weak user the step of the paper's update
MARGIN = 2e-4  # above a floor, at which a rate is aimed
SERVED = 1 - 1e-3  # of its floor, which keeps a user out of outage

_LEAST_RATE = 1e-20


@subroutine
def update_for_utility(
    bank: Bank, scratch: Scratch, balance: Balance, powers: Track, consumed: Lanes
) -> Lanes:
    """The objective, from the sums over the subcarriers. Writes the update to `powers.plain`."""
    if balance.utility.admits:
        balance.merit[0] = _weigh_users(bank, scratch, balance, consumed, True)
    if balance.utility.callback:
        value, price = _ask_python(bank, scratch, balance, consumed)
    else:
        value, price = _weigh_users(bank, scratch, balance, consumed, False), bank.kappa / consumed
    _differentiate(bank, scratch, balance)
    if balance.utility.detects_on_estimate:
        price *= _count_errors(scratch, balance)
    _pose_step(bank, scratch, balance, price)
    for _ in range(SWEEPS):
        for i in range(len(bank.watts)):
            if balance.utility.floors[i] > 0:
                _price_floor(balance, powers, i)
    for k in range(len(bank.watts)):
        powers.plain[k] = clip(powers.current[k] + _step(balance, powers, k), LOG_FLOOR, 0.0)
    return value


@subroutine
def discount(scratch: Scratch, balance: Balance | None) -> None:
    """Turn `powers` into those that count: of selected users, and over the raised noise."""
    if balance is not None:
        raised = constant(1.0, balance.trust[0])
        for k in range(len(scratch.powers)):
            raised += balance.errors[k] * scratch.powers[k]
        for k in range(len(scratch.powers)):
            scratch.powers[k] = scratch.powers[k] * balance.on[k] / raised


@subroutine
def _count_errors(scratch: Scratch, balance: Balance) -> Lanes:
    """Add to `slopes` that a user's power raises everyone's noise. Returns by how much it is."""
    count, left = len(scratch.powers), constant(1.0, balance.trust[0])
    for k in range(count):
        left -= balance.errors[k] * scratch.powers[k]
    for i in range(count):
        growth = scratch.signal[i]  # of this rate, if all powers grow
        for k in range(count):
            growth += balance.slopes[i, k]
        for k in range(count):
            balance.slopes[i, k] -= growth * balance.errors[k] * scratch.powers[k]
    return 1.0 / clip(left, TINY, 1.0)


@subroutine
def _weigh_users(
    bank: Bank, scratch: Scratch, balance: Balance, consumed: Lanes, is_exact: bool
) -> Lanes:
    """U / P_C^kappa. Fills `shares`, `bends` and `gaps`.

    Under admission control, a shortfall counts steeply but smoothly, unless it `is_exact`.
    """
    logs, counted, utility = balance.gaps, balance.bends, balance.utility
    zero, order = constant(0.0, consumed), 1 - utility.fairness
    count, mean, peak, outage = zero + TINY, zero, zero - HUGE, zero
    for k in range(len(logs)):
        logs[k] = log(clip(scratch.rates[k] * (1 / bank.n_subcarriers), _LEAST_RATE, HUGE))
        counted[k] = balance.present[k]
        if utility.admits and utility.floors[k] > 0:
            least = math.log(SERVED * utility.floors[k]) if is_exact else -HUGE
            counted[k] *= where(logs[k] < least, zero, balance.on[k])
            outage += where(counted[k] > 0.0, zero, 1.0)
        count, mean = count + counted[k], mean + counted[k] * logs[k]
        term = where(counted[k] > 0.0, order * logs[k], -HUGE)
        peak = where(term > peak, term, peak)
    total = zero + TINY
    for k in range(len(logs)):
        balance.shares[k] = counted[k] * exp(clip(order * logs[k] - peak, -SINGLE_RANGE, 0.0))
        total += balance.shares[k]
    # Near α = 1 the general form would cancel, and the geometric mean is as good a guide.
    value = mean / count if abs(order) < 1e-3 else (peak + log(total / count)) * (1 / order)
    value = where(count < 2 * TINY, zero - utility.log_range, value) - math.log(2) * outage
    for k in range(len(logs)):
        if utility.floors[k] > 0 and not is_exact:
            logs[k] = where(counted[k] > 0.0, logs[k] - math.log(utility.floors[k]), 0.0)
            short, cost = clip(logs[k], -HUGE, 0.0), zero + balance.utility.most_price
            if utility.stiffness:
                cost = clip(
                    balance.multipliers[k] - utility.stiffness * short,
                    0.0,
                    balance.utility.most_price,
                )
            value += cost * short
        balance.shares[k], balance.bends[k] = balance.shares[k] / total, zero + (1 - order)
    value -= bank.kappa * log(consumed)
    return count * exp(clip(value, -utility.log_range, utility.log_range))


@subroutine
def _ask_python(
    bank: Bank, scratch: Scratch, balance: Balance, consumed: Lanes
) -> tuple[Lanes, Lanes]:
    """The objective and the price of a watt. Fills `shares` and `bends`."""
    exchange, count, spare = balance.exchange, len(bank.watts), balance.pulls
    spare[0] = consumed
    for lane in range(width(spare)):
        for k in range(count):
            exchange[lane, k] = get(scratch.rates, k, lane) / bank.n_subcarriers
        exchange[lane, count] = get(spare, 0, lane)
    call_back(balance.utility.callback, exchange)
    for lane in range(width(spare)):
        for k in range(count):
            put(balance.shares, k, lane, exchange[lane, k])
            put(balance.bends, k, lane, exchange[lane, count + k])
        put(spare, 0, lane, exchange[lane, 2 * count])
        put(balance.reaches, 0, lane, exchange[lane, 2 * count + 1])
    return spare[0], balance.reaches[0]


@subroutine
def _differentiate(bank: Bank, scratch: Scratch, balance: Balance) -> None:
    """Turn the summed interference in `slopes` into ∂ln r_i/∂ln p_k, less the user's own gain.

    That gain, ∂ln r_k/∂ln p_k, goes to `signal`. `captured` becomes its mean over the band.
    """
    slopes, count = balance.slopes, len(bank.watts)
    for i in range(count):
        inverse = 1.0 / clip(scratch.rates[i], _LEAST_RATE, HUGE)
        for m in range(len(bank.excess)):
            reliance = scratch.reliance[m, i] * bank.excess[m]
            for k in range(count):
                slopes[i, k] += reliance * scratch.energy[m, k]
        for k in range(count):
            slopes[i, k] = 0.0 - slopes[i, k] * inverse * scratch.powers[k]
        scratch.signal[i] = clip(balance.captured[i] * inverse, 0.0, 1.0)
        balance.captured[i] *= 1 / bank.n_subcarriers


@subroutine
def _pose_step(bank: Bank, scratch: Scratch, balance: Balance, price: Lanes) -> None:
    """Fill `pulls` and `reaches` at the present multipliers, and complete `slopes`."""
    shares, multipliers, slopes = balance.shares, balance.multipliers, balance.slopes
    for k in range(len(shares)):
        worth, own = shares[k] + multipliers[k] + TINY, scratch.signal[k]
        benefit, cost = worth * own + TINY, price * bank.watts[k] * scratch.powers[k] + TINY
        for i in range(len(shares)):
            cost -= (shares[i] + multipliers[i]) * slopes[i, k]
        bend = (balance.bends[k] * shares[k] + multipliers[k]) / worth
        curvature = clip(balance.captured[k] + bend * own, LEAST_CURVATURE, HUGE)
        # Over the logarithmic mean of the two, their difference is the logarithm of their ratio.
        ratio = log(clip(benefit / cost, TINY, HUGE))
        scale = where(ratio * ratio > 1e-6, (benefit - cost) / ratio, benefit)
        balance.pulls[k] = benefit - cost
        balance.reaches[k] = balance.trust[0] / (curvature * scale)
    for k in range(len(shares)):
        slopes[k, k] += scratch.signal[k]


@subroutine
def _price_floor(balance: Balance, powers: Track, i: int) -> None:
    """Move one multiplier to where the step brings its user's rate to the floor."""
    slopes = balance.slopes[i]
    miss = where(balance.present[i] > 0.0, balance.on[i], 0.0) * MARGIN - balance.gaps[i]
    response = constant(TINY, miss)
    for k in range(len(slopes)):
        miss -= slopes[k] * _step(balance, powers, k)
        response += slopes[k] * slopes[k] * balance.reaches[k]
    if balance.utility.admits:  # A user at its limit cannot rise, so the others have to make room.
        own = where(miss > 0.0, slopes[i] * slopes[i] * balance.reaches[i], 0.0)
        is_held = balance.pulls[i] * balance.reaches[i] + powers.current[i] > 0.0
        response -= where(is_held, (1 - 1e-6) * own, 0.0)
    multiplier = clip(balance.multipliers[i] + miss / response, 0.0, balance.utility.most_price)
    multiplier *= balance.on[i]
    change, balance.multipliers[i] = multiplier - balance.multipliers[i], multiplier
    for k in range(len(slopes)):
        balance.pulls[k] += change * slopes[k]


@subroutine
def _step(balance: Balance, powers: Track, k: int) -> Lanes:
    step = clip(balance.pulls[k] * balance.reaches[k], -LONGEST_STEP, LONGEST_STEP)
    room = 0.0 - powers.current[k]
    return where(step < room, step, room)
