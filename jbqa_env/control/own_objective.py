"""What power control asks of a user's own objective, found by finite differences."""

import math

import numpy as np

from jbqa_env.base.arrays import FloatArray
from jbqa_env.system.custom import Objective, call_objective, usual_size

_STEP = 0.02  # in the logarithms. It is long, so that a kink such as a minimum's is felt from afar.
_LEAST_RATE = 1e-5  # at which a slope is taken. Below it, rounding would hide the slope.
_NEAR_ZERO = 1e-7  # of the objective's usual size


def answer(function: Objective, exchange: FloatArray) -> None:
    """Turn rows of K rates in nats and the watts into what `utility_update` reads.

    That is each rate's share of the slope and its bend, then the value, and the price of a watt.
    """
    count = exchange.shape[1] // 2 - 1
    rates = np.nan_to_num(exchange[:, :count]).clip(0) / math.log(2)
    watts = exchange[:, count].copy()
    raised = np.column_stack([np.maximum(rates, _LEAST_RATE), watts])
    moves = np.exp(
        _STEP
        * np.vstack([np.zeros((2, count + 1)), *np.multiply.outer([1, -1], np.eye(count + 1))])
    )
    points = raised[:, None] * moves
    points[:, 0, :count] = rates
    values = call_objective(function, points[..., :count], points[..., count]).clip(-1e150)
    center, (above, below) = values[:, 1:2], np.split(values[:, 2:], 2, axis=1)

    slopes, curvatures = (above - below) / (2 * _STEP), (above + below - 2 * center) / _STEP**2
    scale = np.abs(slopes).sum(axis=1, keepdims=True) + 1e-300
    gains = slopes[:, :count].clip(0)
    exchange[:, :count] = gains / scale * np.minimum(rates / _LEAST_RATE + 1e-12, 1)
    exchange[:, count:-2] = (1 - curvatures[:, :count] / (gains + 1e-12 * scale)).clip(0, 20)
    exchange[:, -2] = positive(values[:, 0] / usual_size(function, count))
    exchange[:, -1] = (-slopes[:, count] / scale[:, 0]).clip(0) / watts


def positive(values: FloatArray) -> FloatArray:
    """An increasing map to the positive numbers, which the kernels compare by their ratios.

    Away from zero it is proportional to v or to 1/|v|, so a cost with a minus sign is searched as
    well as its inverse.
    """
    cost = (-values / _NEAR_ZERO).clip(0, 1e20)
    return np.asarray((values.clip(0, 1e20) + _NEAR_ZERO) / (1 + cost))
