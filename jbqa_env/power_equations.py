"""Power control in NumPy: the definition that `jbqa_env.kernels.power` is tested against.

Gains are [M, K], noise is QᴴQ, powers are fractions of P_max, and rates are in nats.
"""

from collections.abc import Callable

import numpy as np

from jbqa_env.arrays import ComplexArray, FloatArray
from jbqa_env.config import SystemConfig
from jbqa_env.kernels.power import ITERATIONS, LOG_FLOOR, LOWEST_LEVEL, SCOUT_ITERATIONS
from jbqa_env.physics import mmse_receivers, sinr


def equalized_powers(gains: ComplexArray, n_chains: int | None = None) -> FloatArray:
    """The start: every user held down to the level of the M-th strongest one that is heard.

    Gains may be a batch, [..., beams, K]. M is the number of beams, unless it is given.
    """
    heard = (np.abs(gains) ** 2).sum(axis=-2)
    strongest = -np.sort(-heard)[..., : n_chains or gains.shape[-2]]
    level = np.where(strongest > 0, strongest, np.inf).min(axis=-1, keepdims=True)
    powers = np.minimum(1, np.maximum(level, LOWEST_LEVEL) / np.maximum(heard, 1e-200))
    return np.asarray(np.maximum(powers * (heard > 0), np.exp(LOG_FLOOR)))


def power_step(
    gains: ComplexArray, beta: FloatArray, phi: FloatArray, filters: ComplexArray, price: float
) -> FloatArray:
    """The paper's closed-form update, before the limit P_max.

    `filters` has the columns λ_k·D·u_k, and `price` is η·P_max.
    """
    alpha = 1 - beta
    response = filters.conj().T @ (alpha[:, None] * gains)
    interference = (np.abs(response) ** 2).sum(axis=0)
    quantization = (alpha * beta * (np.abs(filters) ** 2).sum(axis=1)) @ np.abs(gains) ** 2
    benefit = np.maximum(np.sqrt(1 + phi) * response.diagonal().real, 0)
    return np.asarray((benefit / np.maximum(price + interference + quantization, 1e-300)) ** 2)


def control_power(
    gains: ComplexArray, noise: ComplexArray, beta: FloatArray, circuit: float, config: SystemConfig
) -> FloatArray:
    """The environment's powers for one receiver. `circuit` is all watts but the users'."""

    def update(log_powers: FloatArray) -> tuple[float, FloatArray]:
        powers = np.exp(log_powers)
        receivers = mmse_receivers(gains, noise, beta, powers)
        phi = sinr(gains, noise, beta, powers, receivers)
        rate, consumed = np.log1p(phi).sum(), circuit + config.max_power * powers.sum()
        price = config.kappa * config.max_power * rate / consumed
        stepped = power_step(gains, beta, phi, receivers * np.sqrt(powers * (1 + phi)), price)
        return rate / consumed**config.kappa, np.log(np.clip(stepped, np.exp(LOG_FLOOR), 1))

    equalized = np.log(equalized_powers(gains))
    scouts = [_ascend(update, start, SCOUT_ITERATIONS) for start in (equalized, equalized / 2)]
    _, winner = max(scouts, key=lambda scout: scout[0])
    return np.asarray(np.exp(_ascend(update, winner, ITERATIONS)[1]))


def _ascend(
    update: Callable[[FloatArray], tuple[float, FloatArray]], start: FloatArray, iterations: int
) -> tuple[float, FloatArray]:
    """The best objective and log powers met with momentum, which restarts where the value falls."""
    current = previous = best = start
    last = highest = -1.0
    streak = 1
    for _ in range(iterations):
        value, stepped = update(current)
        if value > highest:
            highest, best = value, current
        if value < last:
            current, streak = previous, 1
            continue
        momentum = (streak - 1) / (streak + 2)
        current = np.clip(stepped + momentum * (stepped - previous), LOG_FLOOR, 0)
        previous, last, streak = stepped, value, streak + 1
    return highest, best
