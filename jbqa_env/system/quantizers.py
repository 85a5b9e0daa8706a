"""Distortion β of a b-bit converter: its mean squared error on a unit Gaussian."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import real_number

_PAPER_COEFFICIENT = math.pi * math.sqrt(3) / 2
_LEAST = 1e-10  # Without any distortion, repeated beams would have a singular covariance.

# Entry b - 1 is for b bits.
_TABLES = {
    "lloyd-max": np.array(
        [0.363380, 0.117482, 0.0345478, 0.00950101, 0.00250467, 6.4424e-4, 1.63478e-4, 4.11851e-5]
    ),
    "uniform": np.array(
        [0.363380, 0.118846, 0.0374397, 0.0115429, 0.00349521, 1.04005e-3, 3.04333e-4, 8.76862e-5]
    ),
}
UNIFORM_STEPS = np.array(
    [1.59577, 0.995687, 0.586019, 0.335201, 0.188139, 0.104063, 0.0568677, 0.0307624]
)

# The finest converter that each model describes.
FINEST_BITS = {"paper": 12} | {name: len(table) for name, table in _TABLES.items()}


def distortion(bits: ArrayLike, quantizer: str | Sequence[float]) -> FloatArray:
    """β for each entry of `bits`, under a model's name or a table that begins at one bit.

    Between whole bits, which only relaxations visit, log β is linear. The paper's (π√3/2)·4^-b is
    such a line already. A chain with no bits sleeps, and has β = 1.
    """
    bits = np.asarray(bits, dtype=float)
    if quantizer == "paper":
        return np.where(bits > 0, _PAPER_COEFFICIENT * 4.0**-bits, 1.0)
    table = _TABLES[quantizer] if isinstance(quantizer, str) else np.maximum(quantizer, _LEAST)
    return np.asarray(np.exp(np.interp(bits, np.arange(len(table) + 1), np.log([1, *table]))))


def checked_table(high: float) -> Callable[[str, Any], tuple[float, ...]]:
    """The check of a list with an entry for each resolution, from zero to just below `high`."""

    def check(name: str, value: Any) -> tuple[float, ...]:
        if np.array(value, object).ndim != 1 or not 0 < len(value) <= FINEST_BITS["paper"]:
            raise ValueError(
                f"{name} must be a list of up to {FINEST_BITS['paper']} numbers, whose entry b - 1 "
                f"is for b bits, not {value!r}."
            )
        table = tuple(real_number(f"{name}[{i}]", each, 0, high) for i, each in enumerate(value))
        if high in table:
            raise ValueError(f"{name}[{table.index(high)}] must be below {high:g}.")
        return table

    return check
