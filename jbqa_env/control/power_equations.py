"""The start of power control, and the paper's update, in NumPy.

Gains are [M, K], powers are fractions of P_max, and rates are in nats.
"""

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.kernels.power import LOG_FLOOR, LOWEST_LEVEL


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
    gains: ComplexArray,
    beta: FloatArray,
    phi: FloatArray,
    filters: ComplexArray,
    price: float | FloatArray,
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
