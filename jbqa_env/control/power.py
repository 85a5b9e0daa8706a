"""Power control: the transmit powers, or precoders, that go with a choice of beams and bits."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.control.own_objective import answer
from jbqa_env.control.precoding import as_precoders, as_streams
from jbqa_env.kernels.bank import Utility
from jbqa_env.kernels.power import (
    FLOOR_ITERATIONS,
    ITERATIONS,
    LOG_FLOOR,
    Costs,
    Results,
    Start,
    control_power,
)
from jbqa_env.runtime.addresses import Callback
from jbqa_env.runtime.lane_arrays import NARROW, WIDE
from jbqa_env.system.allocation import Allocation, check_chains, integers
from jbqa_env.system.beamspace import to_columns
from jbqa_env.system.chains import ranked_even_bits
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.consumption import FrontEnd, adc_power, fixed_power
from jbqa_env.system.custom import check_casewise
from jbqa_env.system.objective import objective_of
from jbqa_env.system.problem import Problem, checked_problem

_WHITE = np.empty((1, 0, 0), dtype=complex)
_STANDARD_START = Start(np.empty((0, 0)), _WHITE[:0])


class _Scores(NamedTuple):
    powers: FloatArray  # [n, K] watts
    objective: FloatArray  # [n]
    sum_rate: FloatArray  # [n] bit/s/Hz
    total_power: FloatArray  # [n] watts


class Outcomes(_Scores):
    """What power control achieves for each of n receivers. It unpacks to the four scores."""

    precoders: ComplexArray | None = None  # [n, K, T, T], where users have several antennas
    rates: FloatArray  # [n, K] bit/s/Hz

    @classmethod
    def of(cls, results: Results, config: SystemConfig) -> Self:
        """As the kernel reports them. Unless the objective is the sum rate's, use `rescored`."""
        objective, watts = results.objective / math.log(2), results.total_power
        sum_rate = objective * (watts if config.kappa == 1 else watts**config.kappa)
        outcomes = cls(results.powers, objective, sum_rate, watts)
        outcomes.rates = results.rates / math.log(2)
        if config.n_user_antennas > 1:
            outcomes.precoders = results.precoders
        return outcomes

    def with_powers(self, powers: FloatArray) -> "Outcomes":
        outcomes = Outcomes(powers, *self[1:])
        outcomes.rates, outcomes.precoders = self.rates, self.precoders
        return outcomes

    def rescored(
        self,
        rates: FloatArray,
        config: SystemConfig,
        present: BoolArray | bool,
        rows: BoolArray | slice = slice(None),
    ) -> "Outcomes":
        """The same powers with other rates. Only the given rows get an objective."""
        objective, present = np.zeros(len(rates)), np.broadcast_to(present, rates.shape)
        objective[rows] = objective_of(rates[rows], self.total_power[rows], config, present[rows])
        outcomes = Outcomes(self.powers, objective, rates.sum(axis=1), self.total_power)
        outcomes.rates, outcomes.precoders = rates, self.precoders
        return outcomes

    def allocation(self, row: int, codewords: IntArray, bits: IntArray) -> Allocation:
        """These chains, with one row's powers and precoders."""
        precoders = None if self.precoders is None else self.precoders[row]
        return Allocation(codewords, bits, self.powers[row], precoders)


def optimize_power(problem: Problem, codewords: ArrayLike, bits: ArrayLike) -> Allocation:
    """Complete a feasible choice of codewords and bits with the environment's transmit powers.

    Users with several antennas get its precoders. An estimated channel is taken as true.
    """
    if isinstance(codewords, Problem) or isinstance(bits, Problem):
        refuse_swapped(problem, object, "optimize_power(problem, codewords, bits)")
    problem = checked_problem(problem)
    codewords, bits = integers("codewords", codewords), integers("bits", bits)
    check_chains(codewords, bits, problem.config)
    outcomes = control_problems([problem], codewords[None], bits[None])
    return outcomes.allocation(0, codewords, bits).made_for(problem.name_beams(codewords))


def control_problems(
    problems: Sequence[Problem], codewords: IntArray, bits: IntArray, **options: Any
) -> Outcomes:
    """`control_powers` on what is known of some problems of one system.

    The rows of codewords and bits [n, M] are dealt out to the problems in equal runs.
    """
    gains = [problem.gains for problem in problems]
    return _control_each(problems, gains, codewords, bits, options)


def true_outcomes(
    problems: Sequence[Problem],
    codewords: IntArray,
    bits: IntArray,
    powers: FloatArray | None = None,
) -> Outcomes:
    """What the environment scores: these powers, or else power control's, on the true channels."""
    if powers is None:
        outcomes = control_problems(problems, codewords, bits)
        if not any(problem.is_estimated for problem in problems):
            return outcomes
        powers = outcomes.powers
    gains = [problem.true_gains for problem in problems]
    return _control_each(problems, gains, codewords, bits, {"start": powers, "iterations": 1})


def _control_each(
    problems: Sequence[Problem],
    gains: list[ComplexArray],
    codewords: IntArray,
    bits: IntArray,
    options: dict[str, Any],
) -> Outcomes:
    def by_row(arrays: list[Any]) -> Array:
        if len(arrays) == 1:
            return np.asarray(arrays[0][None])
        return np.repeat(arrays, len(codewords) // len(arrays), axis=0)

    config = problems[0].config
    if problems[0].beam_noise is not None:
        options["noise"] = by_row([problem.beam_noise for problem in problems])
    if not config.maximizes_sum_rate:
        options["present"] = by_row([problem.present for problem in problems])
    return control_powers(by_row(gains), codewords, bits, config, **options)


def control_powers(
    gains: ComplexArray,
    codewords: IntArray,
    bits: IntArray,
    config: SystemConfig,
    *,
    start: Array | None = None,
    iterations: int | None = None,
    noise: ComplexArray | None = None,
    front_end: FrontEnd = "switches",
    present: BoolArray | None = None,
) -> Outcomes:
    """`optimize_power` for a batch, without its checks: the caller vouches for feasibility.

    Args:
        gains: n times `Problem.gains`, or once if all have the same.
        codewords, bits: [n, M].
        start: powers in watts [n, K] or precoders [n, K, T, T] to climb from, in place of the
            standard start.
        noise: covariance [n or 1, S, S] of beams that are not orthonormal.
        present: [n or 1, K], as `Problem.present`. By default, the users who have any gain.
    """
    count = len(codewords)
    if gains.shape[-1] != config.n_streams:
        config = config.replace(n_users=gains.shape[-1] // config.n_user_antennas)
    if noise is None and not config.has_orthogonal_beams:
        raise ValueError("These beams are not orthogonal, so gains need their noise too.")
    if gains.shape[1:-2] != config.gains_shape[:-2]:
        raise ValueError(f"Gains of shape {gains.shape} lack n_subcarriers={config.n_subcarriers}.")
    results, goal = (
        Results.blank(count, config.n_users, config.n_user_antennas),
        Goal(config, front_end),
    )
    control_power(
        to_columns(gains),
        plain(codewords, np.int64),
        plain(bits, np.int64),
        _WHITE if noise is None or not len(noise) else plain(noise, complex),
        _STANDARD_START if start is None else _start_at(start, config),
        goal.costs,
        final_iterations(config) if iterations is None else iterations,
        results,
        lanes_for(count),
    )
    goal.check()
    outcomes = Outcomes.of(results, config)
    if config.maximizes_sum_rate:
        return outcomes
    if present is None:
        present = np.asarray(gains.reshape(len(gains), -1, config.n_users).any(axis=1))
    return outcomes.rescored(outcomes.rates, config, present)


class Goal:
    """A system's `costs`, which lead back to its objective if that is Python.

    Keep it for as long as a kernel has them, and then call `check`.
    """

    def __init__(self, config: SystemConfig, front_end: FrontEnd = "switches") -> None:
        self.costs, self._callback = costs_of(config, front_end), None
        if config.objective is not None:
            check_casewise(config.objective, config.n_users)
            self._callback = Callback(functools.partial(answer, config.objective))
            utility = Utility(0.0, np.zeros(config.n_users), self._callback.address)
            self.costs = self.costs._replace(utility=utility)

    def check(self) -> None:
        """Raise what the objective has raised."""
        if self._callback is not None:
            self._callback.check()


def final_iterations(config: SystemConfig) -> int:
    """Of the environment's last ascent."""
    return FLOOR_ITERATIONS if config.min_rate or config.objective is not None else ITERATIONS


def _start_at(start: Array, config: SystemConfig) -> Start:
    directions = _STANDARD_START.directions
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
    beta = config.distortion(bits)
    chains = config.n_antennas if front_end == "digital" else config.n_chains
    overhead = sum(fixed_power(config, front_end).values()) / chains
    return np.stack([beta / (1 - beta), adc_power(bits, config) + overhead])


@functools.lru_cache(maxsize=64)
def costs_of(config: SystemConfig, front_end: FrontEnd = "switches") -> Costs:
    table, size = chain_table(config, front_end), config.n_user_antennas
    floors, efficiency = (
        np.full(config.n_users, config.min_rate) * math.log(2),
        config.amplifier_efficiency,
    )
    utility = None if config.maximizes_sum_rate else Utility(config.fairness, floors, 0)
    users = config.power_limits / efficiency, config.kappa, size, size > 1 or None
    return Costs(table, *users, utility, config.n_subcarriers, efficiency)
