"""From users' rates and the watts that they cost, to the one number that is maximized."""

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.custom import call_objective

OUTAGE_MARGIN = 1e-3  # A user who is no further below its minimum rate has it.


def objective_of(
    rates: FloatArray, watts: ArrayLike, config: SystemConfig, present: BoolArray | bool = True
) -> FloatArray:
    """U / P_C^kappa, or the user's own function, for rates [..., K] and total watts [...]."""
    watts = np.asarray(watts, float)
    if config.objective is not None:
        return call_objective(config.objective, rates, watts)
    return np.asarray(utility(rates, config, present) / np.maximum(watts, 1e-300) ** config.kappa)


def utility(
    rates: FloatArray, config: SystemConfig, present: BoolArray | bool = True
) -> FloatArray:
    """U = K·(mean of r^(1-α))^(1/(1-α))·Π min(1, r / min_rate), over the users who are present.

    Under admission control, a user in outage counts for nothing and halves U instead.
    """
    present, floors = np.broadcast_to(present, rates.shape), np.asarray(config.min_rate)
    if config.admits:
        is_out = _is_in_outage(rates, config)
        return np.asarray(
            fair_sum(rates, config.fairness, present & ~is_out) / 2.0 ** is_out.sum(-1)
        )
    shortfalls = np.divide(rates, floors, np.ones(rates.shape), where=present & (rates < floors))
    return np.asarray(fair_sum(rates, config.fairness, present) * shortfalls.prod(axis=-1))


def fair_sum(rates: FloatArray, fairness: float, present: BoolArray) -> FloatArray:
    """K times the power mean of order 1 - α, which is the sum at α = 0."""
    if not fairness:
        return np.asarray(rates.sum(axis=-1, where=present))
    order, count = 1 - fairness, present.sum(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(rates.clip(0))
        if order == 0:
            mean = logs.sum(axis=-1, where=present) / count
        else:  # Around its largest term, so that nothing overflows, nor cancels near α = 1.
            terms = order * logs
            peak = terms.max(axis=-1, where=present, initial=-np.inf, keepdims=True)
            rest = np.expm1(terms - peak).sum(axis=-1, where=present) / count
            mean = (peak[..., 0] + np.log1p(rest)) / order
    return np.asarray(np.where(np.isnan(mean), 0, count * np.exp(mean)))  # NaN: a rate of zero


def outage(rates: FloatArray, config: SystemConfig) -> IntArray:
    """How many users are more than 0.1% below their minimum rate."""
    if not config.min_rate:
        return np.zeros(rates.shape[:-1], np.int64)
    return np.asarray(_is_in_outage(rates, config).sum(axis=-1))


def _is_in_outage(rates: FloatArray, config: SystemConfig) -> BoolArray:
    return np.asarray(rates < np.multiply(config.min_rate, 1 - OUTAGE_MARGIN))


def jain_index(rates: FloatArray) -> FloatArray:
    """(Σr)² / (K·Σr²): one where all rates are equal, and 1/K where one user has everything."""
    squares = rates.shape[-1] * (rates**2).sum(axis=-1)
    return np.asarray(rates.sum(axis=-1) ** 2 / np.maximum(squares, 1e-300))
