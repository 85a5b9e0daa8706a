"""Choosing M beams and their bits within the budget, when each choice has a value of its own.

With a price on a bit, each beam has a best resolution, and the M beams that gain most are taken.
That bounds the best choice at any price.
"""

from typing import NamedTuple

from jbqa_env.runtime.compiler import array_maker, outer_kernel, subroutine
from jbqa_env.runtime.lane_arrays import WIDE, zeros
from jbqa_env.runtime.lanes import LaneArray, Lanes, constant, total, where
from jbqa_oracle.exact.nodes import FEWEST, MOST, OPTIONAL, Nodes, Space

FORBIDDEN = -1e12  # the value of what a node does not allow
_HIGHEST_PRICE = 1e3  # nats for a bit
_PRICES_TRIED = 2  # between that and zero


class Knapsack(NamedTuple):
    values: LaneArray  # [S, bits] in nats, within the spans. At 0 bits, the beam is not taken.
    best: LaneArray  # [S] each beam's highest value when it is taken, less the price of its bits
    chosen: LaneArray  # [S] bits
    top: LaneArray  # [M + 1] the highest gains from taking a beam, in descending order
    price: LaneArray  # [1] of a bit


@array_maker
def blank_knapsack(space: Space) -> Knapsack:
    count = len(space.gains)
    values, top = zeros((count, space.max_bits + 1), WIDE), zeros((space.n_chains + 1,), WIDE)
    return Knapsack(values, zeros((count,), WIDE), zeros((count,), WIDE), top, zeros((1,), WIDE))


@subroutine
def offer(nodes: Nodes, sack: Knapsack, beam: int, bits: int, value: Lanes) -> None:
    """Enter a choice's value in the lanes that allow it."""
    if bits:
        value = where(nodes.box[MOST, beam] < bits, FORBIDDEN, value)
        value = where(nodes.box[FEWEST, beam] > bits, FORBIDDEN, value)
    else:
        value = where(nodes.box[OPTIONAL, beam] > 0, value, FORBIDDEN)
    sack.values[beam, bits] = value


@outer_kernel
def pack(space: Space, nodes: Nodes, sack: Knapsack) -> Lanes:
    """A bound on the best choice. It is convex in the price, which cutting planes home in on."""
    low = constant(0.0, sack.price[0])
    at_low, slope_low = _at_price(space, nodes, sack, low)
    if not total(where(slope_low < 0, slope_low, 0.0)):
        return at_low
    least, cheapest, high = at_low, low, low + _HIGHEST_PRICE
    at_high, slope_high = _at_price(space, nodes, sack, high)
    for _ in range(_PRICES_TRIED):
        rise = at_high - at_low + low * slope_low - high * slope_high
        crossing = rise / (slope_low - slope_high)
        price = where(slope_low < 0, where(slope_high < 0, high, crossing), low)
        price = where(price > 0, price, 0.0)
        value, slope = _at_price(space, nodes, sack, price)
        cheapest, least = where(value < least, price, cheapest), where(value < least, value, least)
        is_low = slope < 0
        low, high = where(is_low, price, low), where(is_low, high, price)
        at_low, at_high = where(is_low, value, at_low), where(is_low, at_high, value)
        slope_low, slope_high = where(is_low, slope, slope_low), where(is_low, slope_high, slope)
    return _at_price(space, nodes, sack, cheapest)[0]


@outer_kernel
def _at_price(space: Space, nodes: Nodes, sack: Knapsack, price: Lanes) -> tuple[Lanes, Lanes]:
    """The bound, and the bits that its choice leaves over."""
    values, top, count = sack.values, sack.top, space.n_chains
    sack.price[0], nothing = price, constant(2 * FORBIDDEN, price)
    for place in range(count + 1):
        top[place] = nothing
    for m in range(len(values)):
        best, chosen = constant(FORBIDDEN, price), constant(0.0, price)
        for bits in range(nodes.spans[m, 0], nodes.spans[m, 1] + 1):
            value = values[m, bits] - price * bits
            best, chosen = where(value > best, value, best), where(value > best, bits, chosen)
        sack.best[m], sack.chosen[m], gain = best, chosen, best - values[m, 0]
        for place in range(min(m, count) + 1):
            held = top[place]
            top[place], gain = where(gain > held, gain, held), where(gain > held, held, gain)
    # Any fee for a chain between these two is best. The one nearest zero is never huge.
    fee = where(top[count] > 0, top[count], where(top[count - 1] < 0, top[count - 1], 0.0))
    bound, spare = price * space.budget + fee * count, constant(space.budget, price)
    for m in range(len(values)):
        gain = sack.best[m] - values[m, 0]
        bound += where(gain > fee, sack.best[m] - fee, values[m, 0])
        sack.chosen[m] = where(gain > top[count], sack.chosen[m], 0.0)
        spare -= sack.chosen[m]
    return bound, spare


@outer_kernel
def narrow_bits(space: Space, nodes: Nodes, sack: Knapsack, slack: Lanes) -> None:
    """Forbid each choice that would lower the last bound by more than the slack."""
    box, values, price = nodes.box, sack.values, sack.price[0]
    weakest, next_best = sack.top[space.n_chains - 1], sack.top[space.n_chains]
    for m in range(len(values)):
        gain = sack.best[m] - values[m, 0]
        needed = where(gain > next_best, sack.best[m], values[m, 0] + weakest) - slack
        fewest, most = box[FEWEST, m], constant(0.0, slack)
        for bits in range(nodes.spans[m, 0], nodes.spans[m, 1] + 1):
            is_dear = values[m, bits] - price * bits < needed
            fewest = where(is_dear, fewest, where(most > 0, fewest, bits))
            most = where(is_dear, most, bits)
        box[OPTIONAL, m] = where(gain - next_best > slack, 0.0, box[OPTIONAL, m])
        box[FEWEST, m] = where(fewest > box[FEWEST, m], fewest, box[FEWEST, m])
        box[MOST, m] = where(most < box[MOST, m], most, box[MOST, m])
