"""From users' rates and the watts that they cost, to the one number that is maximized."""

import math

import numpy as np

from jbqa_env.base.array_api import AnyArray, beside, namespace
from jbqa_env.base.arrays import FloatArray
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.custom import call_objective

OUTAGE_MARGIN = 1e-3  # A user who is no further below its minimum rate has it.


def objective_of(
    rates: AnyArray, watts: AnyArray, config: SystemConfig, present: AnyArray = True
) -> AnyArray:
    """U / P_C^kappa, or the user's own function, for rates [..., K] and total watts [...]."""
    if config.objective is not None:
        return call_objective(config.objective, rates, np.asarray(watts, float))
    return utility(rates, config, present) / positive(watts) ** config.kappa


def positive(watts: AnyArray) -> AnyArray:
    """A divisor, even where everything is switched off."""
    return watts + 1e-30 * (watts == 0)


def utility(rates: AnyArray, config: SystemConfig, present: AnyArray = True) -> AnyArray:
    """U = W·(Σ w/W·r^(1-α))^(1/(1-α))·Π min(1, r / min_rate), over the users who are present.

    W is the sum of their weights w. Under admission control, a user in outage counts for nothing
    and halves U instead.
    """
    xp = namespace(rates)
    weights = xp.ones_like(rates) * present * beside(rates, config.user_weights)
    if config.admits:
        is_out = _is_in_outage(rates, config)
        halved = xp.prod(xp.where(is_out, 0.5, xp.ones_like(rates)), axis=-1)
        return fair_sum(rates, config.fairness, weights * ~is_out) * halved
    if not config.min_rate:
        return fair_sum(rates, config.fairness, weights)
    floors = beside(rates, config.min_rate)
    shortfalls = xp.where((weights > 0) & (rates < floors), rates / positive(floors), 1)
    return fair_sum(rates, config.fairness, weights) * xp.prod(shortfalls, axis=-1)


def fair_sum(rates: AnyArray, fairness: float, weights: AnyArray) -> AnyArray:
    """W times the weighted power mean of order 1 - α, which is the sum at α = 0.

    A rate of zero is kept out of the logarithms, so that gradients stay finite.
    """
    xp, order = namespace(rates), 1 - fairness
    if not fairness:
        return xp.sum(rates * weights, axis=-1)
    present = weights > 0
    served = present & (rates > xp.finfo(rates.dtype).smallest_normal ** 0.5)
    is_positive = xp.any(served, axis=-1)
    count = positive(xp.sum(weights, axis=-1))
    logs = xp.log(xp.where(served, rates, 1))
    if order == 0:
        mean = xp.sum(logs * weights, axis=-1) / count
    else:  # Around its largest term, so that nothing overflows, nor cancels near α = 1.
        terms = xp.where(served, order * logs, -math.inf)
        peak = xp.where(is_positive, xp.max(terms, axis=-1), 0)
        rest = xp.sum(xp.expm1(terms - peak[..., None]) * weights, axis=-1) / count
        mean = (peak + xp.log1p(rest * is_positive)) / order
    if order <= 0:
        is_positive = is_positive & xp.all(served == present, axis=-1)
    return count * xp.exp(mean) * is_positive


def outage(rates: AnyArray, config: SystemConfig) -> AnyArray:
    """How many users are more than 0.1% below their minimum rate."""
    xp = namespace(rates)
    if not config.min_rate:
        return xp.zeros(rates.shape[:-1], dtype=xp.int64, device=rates.device)
    return xp.sum(_is_in_outage(rates, config), axis=-1)


def _is_in_outage(rates: AnyArray, config: SystemConfig) -> AnyArray:
    return rates < beside(rates, config.min_rates) * (1 - OUTAGE_MARGIN)


def jain_index(rates: FloatArray) -> FloatArray:
    """(Σr)² / (K·Σr²): one where all rates are equal, and 1/K where one user has everything."""
    squares = rates.shape[-1] * (rates**2).sum(axis=-1)
    return np.asarray(rates.sum(axis=-1) ** 2 / np.maximum(squares, 1e-300))
