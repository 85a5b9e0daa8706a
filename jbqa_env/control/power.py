"""Power control: the transmit powers, or precoders, that go with a choice of beams and bits."""

import functools
import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.control.precoding import as_precoders, as_streams
from jbqa_env.kernels.power import (
    ITERATIONS,
    LOG_FLOOR,
    Costs,
    Results,
    Start,
    control_power,
)
from jbqa_env.runtime.lane_arrays import NARROW, WIDE
from jbqa_env.system.allocation import Allocation, check_chains, integers
from jbqa_env.system.chains import ranked_even_bits
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.consumption import FrontEnd, adc_power, fixed_power
from jbqa_env.system.problem import Problem, checked_problem
from jbqa_env.system.quantizers import distortion

_ORTHONORMAL = np.empty((0, 0, 0), dtype=complex)
_STANDARD_START = Start(np.empty((0, 0)), _ORTHONORMAL)


class _Scores(NamedTuple):
    powers: FloatArray  # [n, K] watts
    objective: FloatArray  # [n]
    sum_rate: FloatArray  # [n] bit/s/Hz
    total_power: FloatArray  # [n] watts


class Outcomes(_Scores):
    """What power control achieves for each of n receivers. It unpacks to the four scores."""

    precoders: ComplexArray | None = None  # [n, K, T, T], where users have several antennas

    @classmethod
    def of(cls, results: Results, config: SystemConfig) -> Self:
        objective, watts = results.objective / math.log(2), results.total_power
        sum_rate = objective * (watts if config.kappa == 1 else watts**config.kappa)
        outcomes = cls(results.powers, objective, sum_rate, watts)
        if config.n_user_antennas > 1:
            outcomes.precoders = results.precoders
        return outcomes

    def allocation(self, row: int, codewords: IntArray, bits: IntArray) -> Allocation:
        """These chains, with one row's powers and precoders."""
        precoders = None if self.precoders is None else self.precoders[row]
        return Allocation(codewords, bits, self.powers[row], precoders)


def optimize_power(problem: Problem, codewords: ArrayLike, bits: ArrayLike) -> Allocation:
    """Complete a feasible choice of codewords and bits with the environment's transmit powers.

    Users with several antennas get its precoders.
    """
    if isinstance(codewords, Problem) or isinstance(bits, Problem):
        refuse_swapped(problem, object, "optimize_power(problem, codewords, bits)")
    problem = checked_problem(problem)
    codewords, bits = integers("codewords", codewords), integers("bits", bits)
    check_chains(codewords, bits, problem.config)
    outcomes = control_powers(problem.gains[None], codewords[None], bits[None], problem.config)
    return outcomes.allocation(0, codewords, bits).made_for(problem.name_beams(codewords))


def control_powers(
    gains: ComplexArray,
    codewords: IntArray,
    bits: IntArray,
    config: SystemConfig,
    *,
    start: Array | None = None,
    iterations: int = ITERATIONS,
    noise: ComplexArray = _ORTHONORMAL,
    front_end: FrontEnd = "switches",
) -> Outcomes:
    """`optimize_power` for a batch, without its checks: the caller vouches for feasibility.

    Args:
        gains: [n, S, K·T], as in `Problem.gains`, or [1, S, K·T] if all have the same.
        codewords, bits: [n, M].
        start: powers in watts [n, K] or precoders [n, K, T, T] to climb from, in place of the
            standard start.
        noise: covariance [n, S, S] of beams that are not orthonormal.
    """
    count = len(codewords)
    if gains.shape[2] != config.n_streams:
        config = config.replace(n_users=gains.shape[2] // config.n_user_antennas)
    results = Results.blank(count, config.n_users, config.n_user_antennas)
    control_power(
        plain(gains, complex),
        plain(codewords, np.int64),
        plain(bits, np.int64),
        plain(noise, complex),
        _STANDARD_START if start is None else _start_at(start, config),
        costs_of(config, front_end),
        iterations,
        results,
        lanes_for(count),
    )
    return Outcomes.of(results, config)


def _start_at(start: Array, config: SystemConfig) -> Start:
    directions = _ORTHONORMAL
    if start.ndim == 4:
        start, directions = as_streams(start)
    fractions = (start / config.power_limits).clip(math.exp(LOG_FLOOR), 1)
    return Start(plain(np.log(fractions), float), plain(directions, complex))


def as_watts(fractions: FloatArray, directions: ComplexArray, config: SystemConfig) -> Array:
    """Powers [K], or precoders [K, T, T], of streams with these fractions of their limits."""
    powers = config.power_limits * fractions
    return powers if config.n_user_antennas == 1 else as_precoders(powers, directions)


def lanes_for(count: int) -> tuple[float, ...]:
    """The kind of vector that is the quickest for so many problems. Results are the same."""
    return NARROW if count <= len(NARROW) else WIDE


def even_objectives(gains: ComplexArray, codewords: IntArray, config: SystemConfig) -> FloatArray:
    """[n]: what codewords [n, M] earn with the budget spread evenly over them."""
    bits = np.broadcast_to(ranked_even_bits(config), codewords.shape)
    return control_powers(gains, codewords, bits, config).objective


@functools.lru_cache(maxsize=64)
def chain_table(config: SystemConfig, front_end: FrontEnd = "switches") -> FloatArray:
    """For kernels: column b has a b-bit chain's β / (1 - β), and its watts with a share of P_o."""
    bits = np.maximum(np.arange(config.most_bits + 1), 1)
    beta = distortion(bits, config.quantizer)
    chains = config.n_antennas if front_end == "digital" else config.n_chains
    overhead = sum(fixed_power(config, front_end).values()) / chains
    return np.stack([beta / (1 - beta), adc_power(bits, config) + overhead])


@functools.lru_cache(maxsize=64)
def costs_of(config: SystemConfig, front_end: FrontEnd = "switches") -> Costs:
    table, size = chain_table(config, front_end), config.n_user_antennas
    return Costs(table, config.power_limits, config.kappa, size, size > 1 or None)
