"""FMP under another objective than the sum rate: it maximizes a sum whose weights follow."""

import math

from jbqa_env.base.arrays import FloatArray
from jbqa_env.runtime.compiler import subroutine
from jbqa_oracle.fmp.state import Model

_LEAST_RATE = 1e-9


@subroutine
def reweigh(model: Model, rates: FloatArray, weights: FloatArray) -> float:
    """The fair sum of the rates. Moves `weights` toward that sum times ∂ln U/∂r.

    A minimum rate counts as a gentle pull, since the iteration would swing about a sharp one. The
    power control at the end meets it exactly. A weight of zero has not been set yet, and a user
    whom no codeword hears gets none.
    """
    order, count, mean, peak = 1 - model.fairness, 0.0, 0.0, -math.inf
    given = model.user_weights
    for k in range(len(rates)):
        if _is_heard(model, k):
            rates[k] = max(rates[k], _LEAST_RATE)
            count, mean = count + given[k], mean + given[k] * math.log(rates[k])
            peak = max(peak, order * math.log(rates[k]))
    if not count:
        return 0.0
    total = 0.0
    for k, rate in enumerate(rates):
        total += given[k] * math.exp(order * math.log(rate) - peak) if rate else 0.0
    is_geometric = abs(order) < 1e-6
    value = count * math.exp(
        mean / count if is_geometric else (peak + math.log(total / count)) / order
    )
    for k, rate in enumerate(rates):
        if rate:
            share = given[k] * math.exp(order * math.log(rate) - peak) / total
            pace = 1 / (1 + model.fairness)
            if model.floors[k] > 0:
                ratio = rate / model.floors[k]
                share, pace = share + 2 / count / (1 + ratio * ratio), min(pace, 0.3)
            goal = value * share / rate + 1e-300
            weights[k] = weights[k] * (goal / weights[k]) ** pace if weights[k] else goal
    return value


@subroutine
def _is_heard(model: Model, user: int) -> bool:
    for row in model.gains:
        for column in range(user, len(row), len(model.shares)):
            if row[column] != 0:
                return True
    return False
