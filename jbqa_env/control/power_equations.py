"""Power control on the Array API: what a GPU runs, and what `kernels.power` is tested against.

Gains are [..., M, K], powers are fractions of the users' limits, and rates are in nats.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jbqa_env.base.array_api import AnyArray, beside, counting, namespace, times
from jbqa_env.kernels.bank import HUGE, TINY
from jbqa_env.kernels.power import ITERATIONS, LOG_FLOOR, LOWEST_LEVEL, SCOUT_ITERATIONS
from jbqa_env.system.allocation import FrontEnd
from jbqa_env.system.consumption import chains_cost
from jbqa_env.system.physics import Filtered, Link, mmse_filters
from jbqa_env.system.scoring import on_chains
from jbqa_env.system.stack import Stack


class Point(NamedTuple):
    """Where ascents stand. Only the streams of several antennas have directions."""

    log_powers: AnyArray  # [..., J]
    directions: AnyArray = None  # [..., J, T]


# The objective at a point, that point brought within the limits, and the paper's update of it.
Update = Callable[[Point], tuple[AnyArray, Point, Point]]


def controlled_powers(
    stack: Stack,
    codewords: AnyArray,
    bits: AnyArray,
    iterations: int = ITERATIONS,
    front_end: FrontEnd = "switches",
) -> AnyArray:
    """The environment's powers [n, K] in watts, for a sum of rates on a flat channel."""
    config, xp = stack.config, namespace(stack.gains)
    gains, noise = on_chains(stack.gains, stack.noise, codewords)
    beta, circuit = chains_cost(bits, xp.zeros_like(gains.real[:, 0]), config, front_end)
    weights = beside(gains, config.weights)
    gains = gains * (weights > 0)
    link, limits = Link.of(gains, noise, beta), beside(gains, config.power_limits)
    watts = limits / config.amplifier_efficiency

    def update(point: Point) -> tuple[AnyArray, Point, Point]:
        powers = xp.exp(point.log_powers)
        filtered = Filtered.of(link, mmse_filters(link, powers))
        phi = filtered.sinr(link, powers)
        rate, consumed = xp.log1p(phi) @ weights, circuit + powers @ watts
        price = config.kappa * watts * (rate / consumed)[:, None]
        worth = weights * (1 + phi)
        stepped = power_step(link, filtered, worth, price, powers * worth)
        return rate / consumed**config.kappa, point, Point(floored_log(stepped))

    start = equalized_powers(gains * (bits > 0)[..., None], xp.sum(bits > 0, axis=1)[:, None])
    return (
        (weights > 0) * limits * xp.exp(climb(update, Point(xp.log(start)), iterations).log_powers)
    )


def equalized_powers(gains: AnyArray, n_chains: AnyArray = None) -> AnyArray:
    """The start: every user held down to the level of the M-th strongest one that is heard.

    M is the number of beams, unless it is given.
    """
    xp = namespace(gains)
    heard = xp.sum(xp.abs(gains) ** 2, axis=-2)
    ranked = -xp.sort(-heard, axis=-1)
    counts = counting(heard.shape[-1], heard) < (gains.shape[-2] if n_chains is None else n_chains)
    level = xp.min(xp.where(counts & (ranked > TINY), ranked, HUGE), axis=-1, keepdims=True)
    level = xp.clip(level, LOWEST_LEVEL, None)
    return xp.clip(level / xp.maximum(heard, level) * (heard > TINY), math.exp(LOG_FLOOR), None)


def power_step(
    link: Link, filtered: Filtered, worth: AnyArray, price: AnyArray, scales: AnyArray
) -> AnyArray:
    """The paper's closed-form update, before the limit P_max.

    Its λ_k·D·u_k are the filters times the roots of `scales`. `worth` is each user's weight times
    1 + φ, and `price` is η·P_max.
    """
    xp = namespace(worth)
    interference = times(filtered.couplings.mT, scales)
    quantization = times(link.distortion.mT, times(filtered.exposure, scales))
    benefit = xp.sqrt(worth * scales) * xp.clip(filtered.wanted.real, 0, None)
    return (benefit / xp.clip(price + interference + quantization, TINY, None)) ** 2


def floored_log(powers: AnyArray) -> AnyArray:
    xp = namespace(powers)
    return xp.log(xp.clip(powers, math.exp(LOG_FLOOR), 1))


def climb(update: Update, start: Point, iterations: int = ITERATIONS) -> Point:
    """Scout from these powers and from their square roots, and go on from the better."""
    value, scout = _ascend(update, start, SCOUT_ITERATIONS)
    roots = start._replace(log_powers=start.log_powers / 2)
    other_value, other = _ascend(update, roots, SCOUT_ITERATIONS)
    return _ascend(update, _either(other_value > value, other, scout), iterations)[1]


def _ascend(update: Update, start: Point, iterations: int) -> tuple[AnyArray, Point]:
    """The best objective and point met with momentum, which restarts where the value falls."""
    xp = namespace(start.log_powers)
    current = previous = best = start
    streak = xp.ones_like(start.log_powers[..., 0])
    last = highest = -streak
    for _ in range(iterations):
        value, current, stepped = update(current)
        is_record, fell = value > highest, value < last
        best, highest = _either(is_record, current, best), xp.where(is_record, value, highest)

        accepted = _either(fell, previous, stepped)
        momentum = ((streak - 1) / (streak + 2))[..., None]
        ahead = accepted.log_powers + momentum * (accepted.log_powers - previous.log_powers)
        current, previous = accepted._replace(log_powers=xp.clip(ahead, LOG_FLOOR, 0)), accepted
        last, streak = xp.where(fell, last, value), xp.where(fell, 1, streak + 1)
    return highest, best


def _either(is_first: AnyArray, first: Point, second: Point) -> Point:
    xp = namespace(first.log_powers)
    log_powers = xp.where(is_first[..., None], first.log_powers, second.log_powers)
    if first.directions is None:
        return Point(log_powers)
    return Point(log_powers, xp.where(is_first[..., None, None], first[1], second[1]))
