"""The variables of FMP's relaxed problem. Both implementations update them in place.

Powers are fractions of P_max, gains are scaled to unit noise, and rates are in nats. A user with T
antennas has T streams, each with a power and a direction, and K counts the streams of all. With
F subcarriers, gains have K columns for each in turn, and sums of rates are means over them.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jbqa_env import Problem, SystemConfig
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.control.precoding import as_precoders
from jbqa_env.system.beamspace import power_shares, to_columns
from jbqa_env.system.consumption import adc_power, fixed_power

MAX_DOUBLINGS = 20  # of ϑ within one bit step
_FAIRNESS_UNDER_FLOORS = 0.5  # at least, or the relaxation would drop users and not win them back


class Model(NamedTuple):
    """The constants of one problem, in a form that a kernel can take."""

    gains: ComplexArray  # [S, F·K]
    log_beta: FloatArray  # ln β at 0 (unused), 1, 2, ... bits; linear in between
    log_watts: FloatArray  # the same of what a chain's converters draw
    fixed_power: float
    max_power: float  # what the user with the greatest limit draws there
    shares: FloatArray  # [K] each stream's user's over it
    n_user_antennas: int
    kappa: float
    min_bits: FloatArray  # [M]
    max_bits: FloatArray  # [M]
    budget: float
    proximal: float  # ϑ
    noise: ComplexArray  # [S, S] WᴴW, or empty for orthonormal beams
    fairness: float
    floors: FloatArray  # [K] minimum rates, or empty for the sum rate
    user_weights: FloatArray  # [K] with a mean of one among those above zero, as ρ expects

    @classmethod
    def of(
        cls, problem: Problem, proximal: float, frozen_bits: int | IntArray | None = None
    ) -> Self:
        config, limits = problem.config, problem.config.bit_limits.astype(float)
        if frozen_bits is not None:
            limits[:] = frozen_bits
        levels, noise = np.arange(config.most_bits + 1).clip(1), problem.beam_noise
        floors = config.planned_rates * math.log(2)
        return cls(
            to_columns(problem.gains[None])[0].copy(),
            np.log(np.maximum(config.distortion(levels), 1e-12)),
            np.log(adc_power(levels, config)),
            sum(fixed_power(config).values()),
            config.peak_power / config.amplifier_efficiency,
            power_shares(config),
            config.n_user_antennas,
            config.kappa,
            limits[0],
            limits[1],
            float(config.bit_budget),
            proximal,
            np.empty((0, 0), complex) if noise is None else noise.copy(),
            max(config.fairness, _FAIRNESS_UNDER_FLOORS * bool(np.all(config.min_rate))),
            floors[: 0 if config.maximizes_sum_rate else None],
            config.weights / mean_weight(config),
        )


def mean_weight(config: SystemConfig) -> float:
    weights = config.weights
    return float(weights[weights > 0].mean()) if weights.any() else 1.0


class State(NamedTuple):
    selection: FloatArray  # [S, M] G
    twin: FloatArray  # [S, M] Ĝ
    bits: FloatArray  # [M]
    powers: FloatArray  # [K]
    phi: FloatArray  # [F·K] φ. Where users have weights w, it is w·(1 + φ) - 1.
    filters: ComplexArray  # [M, F·K] λ_k·D·u_k: the three appear only as this product
    directions: ComplexArray  # [K, T] unit vectors
    weights: FloatArray = np.empty(0)  # [K] of the rates, where the objective is not their sum

    @property
    def precoders(self) -> ComplexArray:
        """[users, T, T], with ‖V_k‖² as a fraction of the user's limit."""
        return as_precoders(self.powers, self.directions)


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
