"""Power control in NumPy: the definition that `jbqa_env.kernels.power` is tested against.

Gains are [M, K], noise is QᴴQ, powers are fractions of P_max, and rates are in nats.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.control.power_equations import equalized_powers, power_step
from jbqa_env.kernels.power import ITERATIONS, LOG_FLOOR, SCOUT_ITERATIONS
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.physics import mmse_receivers, sinr


class Point(NamedTuple):
    """Where an ascent stands. Only the streams of several antennas have directions."""

    log_powers: FloatArray  # [J]
    directions: ComplexArray = np.empty((0, 1), complex)  # [J, T]


# The objective at a point, that point brought within the limits, and the paper's update of it.
Update = Callable[[Point], tuple[float, Point, Point]]


def control_power(
    gains: ComplexArray, noise: ComplexArray, beta: FloatArray, circuit: float, config: SystemConfig
) -> FloatArray:
    """The environment's powers for one receiver. `circuit` is all watts but the users'.

    This is the flat channel's sum rate, whose update is the paper's.
    """
    watts = config.power_limits / config.amplifier_efficiency

    def update(point: Point) -> tuple[float, Point, Point]:
        powers = np.exp(point.log_powers)
        receivers = mmse_receivers(gains, noise, beta, powers)
        phi = sinr(gains, noise, beta, powers, receivers)
        rate, consumed = np.log1p(phi).sum(), circuit + watts @ powers
        price = config.kappa * watts * rate / consumed
        stepped = power_step(gains, beta, phi, receivers * np.sqrt(powers * (1 + phi)), price)
        return rate / consumed**config.kappa, point, Point(floored_log(stepped))

    return np.asarray(np.exp(climb(update, Point(np.log(equalized_powers(gains)))).log_powers))


def climb(update: Update, start: Point) -> Point:
    """Scout from these powers and from their square roots, and go on from the better."""
    starts = start, start._replace(log_powers=start.log_powers / 2)
    scouts = [_ascend(update, point, SCOUT_ITERATIONS) for point in starts]
    _, winner = max(scouts, key=lambda scout: scout[0])
    return _ascend(update, winner, ITERATIONS)[1]


def floored_log(powers: FloatArray) -> FloatArray:
    return np.asarray(np.log(np.clip(powers, np.exp(LOG_FLOOR), 1)))


def _ascend(update: Update, start: Point, iterations: int) -> tuple[float, Point]:
    """The best objective and point met with momentum, which restarts where the value falls."""
    current = previous = best = start
    last = highest = -1.0
    streak = 1
    for _ in range(iterations):
        value, current, stepped = update(current)
        if value > highest:
            highest, best = value, current
        if value < last:
            current, streak = previous, 1
            continue
        leap = (streak - 1) / (streak + 2) * (stepped.log_powers - previous.log_powers)
        current = stepped._replace(log_powers=np.clip(stepped.log_powers + leap, LOG_FLOOR, 0))
        previous, last, streak = stepped, value, streak + 1
    return highest, best
