"""From decisions to scores. Every number that JBQA reports is put together here."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from jbqa_env.base.array_api import AnyArray, abs2, beside, counting, namespace, taken
from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.system.allocation import Allocation, CombinerAllocation, FrontEnd
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.consumption import chains_cost
from jbqa_env.system.objective import objective_of, outage, positive
from jbqa_env.system.physics import Link, decouple, steer, user_rates
from jbqa_env.system.problem import Problem, checked_problem, stack_of
from jbqa_env.system.stack import Stack


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of an allocation, as `evaluate` returns them.

    Attributes:
        objective: What is maximized. By default, it equals `ee`.
        ee: The energy efficiency, which is `sum_rate / total_power`, in bit/s/Hz/W.
        sum_rate: The sum of the users' rates, in bit/s/Hz.
        rates: Shape [K]. The rate of each user, in bit/s/Hz.
        total_power: The power that the base station and the users consume, in watts.
        outage: The number of users who are below their minimum rate.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> scores = jbqa.evaluate(problem, jbqa.optimize_power(problem, range(8), [3] * 8))
        >>> scores.rates.shape, round(scores.total_power, 1)
        ((12,), 1.9)
    """

    objective: float
    ee: float
    sum_rate: float
    rates: FloatArray
    total_power: float
    outage: int = 0

    @staticmethod
    def under(
        config: SystemConfig, rates: FloatArray, total_power: float, present: BoolArray | bool
    ) -> "Evaluation":
        """The score of these rates and watts in a system, among the users who are present."""
        return Scores.of(rates[None], np.array([total_power]), config, present).row(0)


class Scores(NamedTuple):
    """The fields of `Evaluation` for n decisions, each along the first axis."""

    objective: FloatArray
    ee: FloatArray
    sum_rate: FloatArray
    rates: FloatArray
    total_power: FloatArray
    outage: IntArray

    @classmethod
    def of(
        cls, rates: FloatArray, watts: FloatArray, config: SystemConfig, present: BoolArray | bool
    ) -> Self:
        """For rates [n, K] and watts [n], be they the model's, a kernel's or measured."""
        sum_rate = rates.sum(-1)
        drawn = positive(watts) if config.n_sleepers else watts
        if config.maximizes_sum_rate:
            objective = sum_rate / (drawn if config.kappa == 1 else drawn**config.kappa)
        else:
            objective = objective_of(rates, watts, config, present)
        return cls(objective, sum_rate / drawn, sum_rate, rates, watts, outage(rates, config))

    def row(self, index: int) -> Evaluation:
        values: list[Any] = [c.item(index) if c.ndim == 1 else c[index] for c in self]
        return Evaluation(*values)


def score(
    stack: Stack, codewords: IntArray, bits: IntArray, sent: Array, front_end: FrontEnd = "switches"
) -> Scores:
    """Of n feasible decisions, on the true channels.

    Args:
        codewords, bits: [n, M].
        sent: the users' powers [n, K] in watts, or their precoders [n, K, T, T].
    """
    config, xp = stack.config, namespace(sent)
    powers = xp.sum(abs2(sent), axis=(2, 3)) if sent.ndim == 4 else sent
    beta, watts = chains_cost(bits, powers, config, front_end)
    gains, noise = on_chains(stack.true_gains, stack.noise, codewords)
    if sent.ndim == 4:
        precoders = sent / beside(sent, np.sqrt(np.reshape(config.max_power, (-1, 1, 1))))
        streams = steer(gains, decouple(gains, noise, beta, precoders))
        rates = rates_on(streams, noise, beta, xp.ones_like(streams.real[:, 0]), config)
        rates = xp.sum(xp.reshape(rates, sent.shape[:3]), axis=-1)
    else:
        known = None
        if stack.errors is not None and stack.is_estimated:
            known, _ = on_chains(stack.gains, None, codewords)
        fractions = sent / beside(sent, config.max_power)
        rates = rates_on(gains, noise, beta, fractions, config, known, stack.errors)
    return Scores.of(rates, watts, config, stack.present)


def rates_on(
    gains: AnyArray,
    noise: AnyArray,
    beta: AnyArray,
    fractions: AnyArray,
    config: SystemConfig,
    known: AnyArray = None,
    errors: AnyArray = None,
    selection: AnyArray = None,
) -> AnyArray:
    """`user_rates` [n, K] on the chains' gains [n, (F,) M, K], as means over the band."""
    is_wideband = config.n_subcarriers > 1
    link = Link.of(gains, noise, beta, is_wideband, selection)
    assumed = None if known is None else Link.of(known, noise, beta, is_wideband, selection)
    if not is_wideband:
        return user_rates(config.detector, link, fractions, assumed, errors)
    errors = None if errors is None else errors[:, None]
    rates = user_rates(config.detector, link, fractions[:, None], assumed, errors)
    return namespace(rates).mean(rates, axis=1)


def on_chains(gains: AnyArray, noise: AnyArray, codewords: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Of a stack's gains and noise, those of the chains: [n, (F,) M, K], and [n, M, M] or None."""
    chosen = taken(gains.swapaxes(1, -2), codewords).swapaxes(1, -2)
    if noise is None:
        return chosen, None
    rows = counting(len(noise), codewords)[:, None, None]
    return chosen, noise[rows, codewords[:, :, None], codewords[:, None]]


def evaluate(problem: Problem, allocation: Allocation | CombinerAllocation) -> Evaluation:
    """Compute the rates, the power consumption and the energy efficiency of an allocation.

    Args:
        problem: The channel and the system. The scores are those on the true channel, even if
            decisions are made on an estimate.
        allocation: The decision. If it was made for another problem, it keeps its physical beams.

    Returns:
        The scores, with `ee` in bit/s/Hz/W and `rates` of shape [K] in bit/s/Hz.

    Raises:
        InfeasibleError: The allocation violates a constraint, which the message names.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> allocation = jbqa.optimize_power(problem, range(8), [3] * 8)
        >>> round(jbqa.evaluate(problem, allocation).ee, 1)
        7.4
    """
    refuse_swapped(problem, Allocation | CombinerAllocation, "evaluate(problem, allocation)")
    allocation = checked_problem(problem).checked(allocation)
    stack, codewords = seen_by(problem, allocation)
    sent: Array = allocation.powers
    if isinstance(allocation, Allocation) and stack.config.n_user_antennas > 1:
        sent = allocation.precoders
    scores = score(stack, codewords[None], allocation.bits[None], sent[None], allocation.front_end)
    return scores.row(0)


def seen_by(
    problem: Problem, allocation: Allocation | CombinerAllocation
) -> tuple[Stack, IntArray]:
    """The problem as a stack of one, and the codewords of the allocation's chains in that."""
    if isinstance(allocation, Allocation):
        return stack_of([problem]), allocation.codewords
    return combined_stack(problem, allocation.combiner), np.arange(len(allocation.bits))


def combined_stack(problem: Problem, combiner: ComplexArray | None) -> Stack:
    """The stack of one whose codewords are a combiner's columns."""
    true_gains, noise = combine(problem, combiner)
    shared = None if combiner is None else noise[None]
    stack = stack_of([problem])._replace(true_gains=true_gains[None], noise=shared)
    if problem.is_estimated:
        return stack._replace(gains=combine(problem.as_known(), combiner)[0][None])
    return stack._replace(gains=stack.true_gains)


def combine(problem: Problem, combiner: ComplexArray | None) -> tuple[ComplexArray, ComplexArray]:
    """Gains QᴴH·√(P_max / σ²) and noise covariance QᴴQ behind a combiner Q. None is Q = I."""
    gains = problem.channel * np.sqrt(problem.config.power_limits / problem.noise_power)
    if combiner is None:
        return gains, np.eye(gains.shape[-2], dtype=complex)
    return combiner.conj().T @ gains, combiner.conj().T @ combiner
