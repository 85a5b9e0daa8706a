"""The paper's signal model in NumPy, term by term. It scores every allocation that is reported."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jbqa_env.allocation import Allocation, CombinerAllocation, check_feasible
from jbqa_env.arrays import ComplexArray, FloatArray
from jbqa_env.consumption import power_breakdown
from jbqa_env.problem import Problem
from jbqa_env.quantizers import distortion


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The score of an allocation."""

    objective: float  # sum_rate / total_power^kappa
    ee: float  # sum_rate / total_power, bit/s/Hz/W
    sum_rate: float  # bit/s/Hz
    rates: FloatArray  # [K] bit/s/Hz
    total_power: float  # W

    @classmethod
    def of(cls, rates: FloatArray, total_power: float, kappa: float) -> Self:
        sum_rate = float(rates.sum())
        objective = sum_rate / total_power**kappa
        return cls(objective, sum_rate / total_power, sum_rate, rates, total_power)


def evaluate(problem: Problem, allocation: Allocation | CombinerAllocation) -> Evaluation:
    """Rates, power and energy efficiency under the MMSE receiver.

    Raises:
        InfeasibleError: a `ValueError` that names the constraint which the allocation breaks.
    """
    config = problem.config
    check_feasible(allocation, config)
    if isinstance(allocation, Allocation):
        gains, noise = problem.gains[allocation.codewords], np.eye(config.n_chains, dtype=complex)
    else:
        gains, noise = combine(problem, allocation.combiner)
    beta = distortion(allocation.bits, config.quantizer)
    powers = allocation.powers / config.max_power
    ratios = sinr(gains, noise, beta, powers, mmse_receivers(gains, noise, beta, powers))
    total_power = sum(power_breakdown(allocation, config).values())
    return Evaluation.of(np.log1p(ratios) / np.log(2), total_power, config.kappa)


def combine(problem: Problem, combiner: ComplexArray | None) -> tuple[ComplexArray, ComplexArray]:
    """Gains QᴴH·√(P_max / σ²) and noise covariance QᴴQ behind a combiner Q. None is Q = I."""
    gains = problem.channel * np.sqrt(problem.config.max_power / problem.noise_power)
    if combiner is None:
        return gains, np.eye(len(gains), dtype=complex)
    return combiner.conj().T @ gains, combiner.conj().T @ combiner


def disturbance(
    gains: ComplexArray, noise: ComplexArray, beta: FloatArray, powers: FloatArray
) -> ComplexArray:
    """Covariance of thermal and quantization noise after the ADCs: F_α·QᴴQ·F_α + A_q.

    Here and below, gains are [M, K], noise is QᴴQ, and powers are fractions of P_max.
    """
    alpha = 1 - beta
    received = np.abs(gains) ** 2 @ powers + noise.diagonal().real
    return np.asarray(np.outer(alpha, alpha) * noise + np.diag(alpha * beta * received))


def mmse_receivers(
    gains: ComplexArray, noise: ComplexArray, beta: FloatArray, powers: FloatArray
) -> ComplexArray:
    """The paper's D·u_k as columns, [M, K], each up to a scale that no SINR depends on."""
    quantized = (1 - beta)[:, None] * gains
    covariance = (quantized * powers) @ quantized.conj().T + disturbance(gains, noise, beta, powers)
    return np.asarray(np.linalg.solve(covariance, quantized), dtype=complex)


def detected(
    gains: ComplexArray,
    noise: ComplexArray,
    beta: FloatArray,
    powers: FloatArray,
    receivers: ComplexArray,
) -> tuple[ComplexArray, FloatArray]:
    """At each user's detector: the amplitude of its symbol, and the power of all else, θ^β."""
    amplitudes = receivers.conj().T @ ((1 - beta)[:, None] * gains) * np.sqrt(powers)
    interference = np.abs(amplitudes) ** 2
    np.fill_diagonal(interference, 0)
    filtered = receivers.conj() * (disturbance(gains, noise, beta, powers) @ receivers)
    return amplitudes.diagonal(), interference.sum(axis=1) + filtered.real.sum(axis=0)


def sinr(
    gains: ComplexArray,
    noise: ComplexArray,
    beta: FloatArray,
    powers: FloatArray,
    receivers: ComplexArray,
) -> FloatArray:
    """θ_k, [K]. A user whom no chain hears has 0."""
    wanted, unwanted = detected(gains, noise, beta, powers, receivers)
    return np.asarray(np.abs(wanted) ** 2 / np.where(unwanted > 0, unwanted, 1))
