"""The variables of FMP's relaxed problem. Both implementations update them in place.

Powers are fractions of P_max, gains are scaled to unit noise, and rates are in nats.
"""

from typing import NamedTuple, Self

import numpy as np

from jbqa_env import Problem
from jbqa_env.arrays import ComplexArray, FloatArray
from jbqa_env.consumption import adc_power, fixed_power
from jbqa_env.quantizers import distortion

MAX_DOUBLINGS = 20  # of ϑ within one bit step


class Model(NamedTuple):
    """The constants of one problem, in a form that a kernel can take."""

    gains: ComplexArray  # [S, K]
    log_beta: FloatArray  # ln β at 0 (unused), 1, 2, ... bits; linear in between
    adc_scale: float  # a chain's converters draw adc_scale·2^b watts
    fixed_power: float
    max_power: float
    kappa: float
    min_bits: float
    max_bits: float
    budget: float
    proximal: float  # ϑ

    @classmethod
    def of(cls, problem: Problem, proximal: float, frozen_bits: int | None = None) -> Self:
        config = problem.config
        return cls(
            problem.gains.copy(),
            np.log(distortion(np.arange(config.max_bits + 1), config.quantizer)),
            float(adc_power(np.zeros(1), config)[0]),
            sum(fixed_power(config).values()),
            config.max_power,
            config.kappa,
            float(frozen_bits or config.min_bits),
            float(frozen_bits or config.max_bits),
            float(config.bit_budget),
            proximal,
        )


class State(NamedTuple):
    selection: FloatArray  # [S, M] G
    twin: FloatArray  # [S, M] Ĝ
    bits: FloatArray  # [M]
    powers: FloatArray  # [K]
    phi: FloatArray  # [K] φ
    filters: ComplexArray  # [M, K] λ_k·D·u_k: the three appear only as this product


class Duals(NamedTuple):
    copy: FloatArray  # [S, M] ζ, for G = Ĝ
    binary: FloatArray  # [S, M] ν, for G∘(1 - Ĝ) = 0
    column: FloatArray  # [M] ς, for Σ_s g_sm = 1
    penalty: float  # ρ

    @classmethod
    def zero(cls, state: State, penalty: float) -> Self:
        grid = state.selection.shape
        return cls(np.zeros(grid), np.zeros(grid), np.zeros(grid[1]), penalty)

    def updated(self, state: State) -> "Duals":
        copy, binary, column = (gap / self.penalty for gap in residuals(state))
        return Duals(self.copy + copy, self.binary + binary, self.column + column, self.penalty)


def residuals(state: State) -> tuple[FloatArray, FloatArray, FloatArray]:
    """How far the three equality constraints are from holding, in the order of `Duals`."""
    selection, twin = state.selection, state.twin
    return selection - twin, selection * (1 - twin), selection.sum(axis=0) - 1


def violation(state: State) -> float:
    """ε, the largest residual."""
    return max(float(np.abs(gap).max()) for gap in residuals(state))
