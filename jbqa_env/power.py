"""Power control: the transmit powers that go with a choice of beams and bits."""

import functools
import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.actions import even_bits
from jbqa_env.allocation import Allocation, check_chains, integers
from jbqa_env.arrays import ComplexArray, FloatArray, IntArray, plain
from jbqa_env.config import SystemConfig
from jbqa_env.consumption import FrontEnd, adc_power, fixed_power
from jbqa_env.kernels.power import ITERATIONS, LOG_FLOOR, Results, control_power
from jbqa_env.problem import Problem
from jbqa_env.quantizers import distortion

_ORTHONORMAL = np.empty((0, 0, 0), dtype=complex)
_STANDARD_START = np.empty((0, 0))


class Outcomes(NamedTuple):
    """What power control achieves for each of n receivers."""

    powers: FloatArray  # [n, K] watts
    objective: FloatArray  # [n]
    sum_rate: FloatArray  # [n] bit/s/Hz
    total_power: FloatArray  # [n] watts

    @classmethod
    def of(cls, results: Results, config: SystemConfig) -> Self:
        objective = results.objective / math.log(2)
        sum_rate = objective * results.total_power**config.kappa
        return cls(results.powers, objective, sum_rate, results.total_power)


def optimize_power(problem: Problem, codewords: ArrayLike, bits: ArrayLike) -> Allocation:
    """Complete a feasible choice of codewords and bits with the environment's transmit powers."""
    codewords, bits = integers("codewords", codewords), integers("bits", bits)
    check_chains(codewords, bits, problem.config)
    outcomes = control_powers(problem.gains[None], codewords[None], bits[None], problem.config)
    return Allocation(codewords, bits, outcomes.powers[0])


def control_powers(
    gains: ComplexArray,
    codewords: IntArray,
    bits: IntArray,
    config: SystemConfig,
    *,
    start: FloatArray | None = None,
    iterations: int = ITERATIONS,
    noise: ComplexArray = _ORTHONORMAL,
    front_end: FrontEnd = "switches",
) -> Outcomes:
    """`optimize_power` for a batch, without its checks: the caller vouches for feasibility.

    Args:
        gains: [n, S, K], as in `Problem.gains`.
        codewords, bits: [n, M].
        start: powers in watts [n, K] to climb from, in place of the standard start.
        noise: covariance [n, S, S] of beams that are not orthonormal.
    """
    log_start = _STANDARD_START
    if start is not None:
        log_start = np.log(np.clip(start / config.max_power, math.exp(LOG_FLOOR), 1))
    results = Results.blank(len(gains), gains.shape[2])
    control_power(
        plain(gains, complex),
        plain(codewords, np.int64),
        plain(bits, np.int64),
        plain(noise, complex),
        plain(log_start, float),
        chain_table(config, front_end),
        config.max_power,
        config.kappa,
        iterations,
        results,
    )
    return Outcomes.of(results, config)


def even_objectives(gains: ComplexArray, codewords: IntArray, config: SystemConfig) -> FloatArray:
    """[n]: what codewords [n, M] earn with the budget spread evenly over them."""
    bits = np.broadcast_to(even_bits(config), codewords.shape)
    return control_powers(gains, codewords, bits, config).objective


@functools.lru_cache(maxsize=64)
def chain_table(config: SystemConfig, front_end: FrontEnd = "switches") -> FloatArray:
    """For kernels: column b has a b-bit chain's β / (1 - β), and its watts with a share of P_o."""
    bits = np.maximum(np.arange(config.max_bits + 1), 1)
    beta = distortion(bits, config.quantizer)
    chains = config.n_antennas if front_end == "digital" else config.n_chains
    overhead = sum(fixed_power(config, front_end).values()) / chains
    return np.stack([beta / (1 - beta), adc_power(bits, config) + overhead])
