"""Which users transmit, where that is a choice of its own: zero forcing and admission control.

An ascent keeps the users that it starts with. Between ascents, the worst user is turned away.
"""

from jbqa_env.kernels.bank import LEAST_ON, LOG_FLOOR, Balance, Bank, Scratch
from jbqa_env.kernels.utility_update import SERVED
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.elementary import clip
from jbqa_env.runtime.lanes import LaneArray, Lanes, constant, where

RETRIES = 3  # for a set of users that is nearly served
_NEARLY = 0.4  # the sum of the fractions by which its users fall short
_NEGLIGIBLE = 0.02  # No dimension is spent on so little of one nat, or of a lower highest rate.
_LACK_PER_DROP = 5  # With so much more of that sum, one more user is turned away at a time.


@subroutine
def select(balance: Balance | None, log_powers: LaneArray) -> None:
    """Take the users who have power as the selected ones."""
    if balance is not None:
        for k in range(len(log_powers) if balance.utility.selects else 0):
            balance.on[k] = where(log_powers[k] > LEAST_ON - 0.5, constant(1.0, log_powers[k]), 0.0)


@subroutine
def keep_selected(balance: Balance | None, log_powers: LaneArray) -> None:
    if balance is not None:
        for k in range(len(log_powers) if balance.utility.selects else 0):
            own = where(log_powers[k] > LEAST_ON, log_powers[k], LEAST_ON)
            log_powers[k] = where(balance.on[k] > 0.0, own, LOG_FLOOR)


@subroutine
def turn_away(
    bank: Bank, scratch: Scratch, balance: Balance, log_powers: LaneArray, makes_room: bool
) -> Lanes:
    """Switch the worst user off, by the latest rates. Returns how many that were on were in outage.

    A set that is nearly served is first left as it is, for a few more ascents. If it
    `makes_room`, it leaves no more users than awake chains instead, and none without a rate.
    """
    standing, floors, zero = balance.pulls, balance.utility.floors, constant(0.0, bank.awake[0])
    n_short = lack = n_on = highest = zero
    for k in range(len(floors)):
        rate = scratch.rates[k] * (1 / bank.n_subcarriers)
        standing[k], highest = rate, where(rate > highest, rate, highest)
        if balance.utility.admits and floors[k] > 0:
            is_short = rate < SERVED * floors[k]
            standing[k] = where(is_short, rate * (1 / floors[k]) - 1.0, rate)
            n_short += where(is_short, balance.on[k], 0.0)
            lack -= where(is_short, balance.on[k] * standing[k], 0.0)
        n_on += balance.on[k]
    count = n_on - bank.awake[0]
    if not makes_room:
        tried = where(n_short > 0.0, where(lack < _NEARLY, balance.retries[0], RETRIES), RETRIES)
        count = where(tried < RETRIES, zero, 1.0 + lack * (1 / _LACK_PER_DROP))
        balance.retries[0] = where(tried < RETRIES, tried + 1.0, 0.0)
    negligible = _NEGLIGIBLE * clip(highest, 0.0, 1.0)
    for k in range(len(floors)):
        worse = zero
        for j in range(len(floors)):
            if j != k:  # Of two that stand the same, the later is the worse.
                below, above = standing[j] < standing[k], standing[j] > standing[k]
                worse += where(below, balance.on[j], where(above, zero, balance.on[j] * (j > k)))
        log_powers[k] = where(worse + 0.999 < count, LOG_FLOOR, log_powers[k])
        if makes_room:
            log_powers[k] = where(standing[k] < negligible, LOG_FLOOR, log_powers[k])
    return n_short
