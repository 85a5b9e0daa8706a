"""From decisions to scores. Every number that JBQA reports is put together here."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import refuse_swapped
from jbqa_env.system.allocation import Allocation, CombinerAllocation, FrontEnd
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.consumption import total_power
from jbqa_env.system.objective import objective_of, outage
from jbqa_env.system.physics import Belief, user_rates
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
        sum_rate = rates.sum(axis=-1)
        drawn = np.maximum(watts, 1e-300) if config.n_sleepers else watts  # All may be off.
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
    config, powers = stack.config, sent
    if sent.ndim == 4:
        powers = (sent.real**2 + sent.imag**2).sum(axis=(2, 3))
    gains, noise = on_chains(stack.true_gains, stack.noise, codewords)
    belief = belief_of(stack, codewords, powers)
    if belief is not None and not stack.is_estimated:  # The plan is all that is known.
        gains, noise = belief
    rates = user_rates(gains, noise, bits, sent, config, belief)
    return Scores.of(rates, total_power(bits, powers, config, front_end), config, stack.present)


def belief_of(stack: Stack, codewords: IntArray, powers: FloatArray) -> Belief | None:
    """What a detector assumes that knows only the estimate. It counts the error as noise."""
    if stack.errors is None:
        return None
    gains, noise = on_chains(stack.gains, stack.noise, codewords)
    raised = 1 + (stack.errors * powers / stack.config.max_power).sum(axis=-1)
    return gains, noise * raised[:, None, None]


def on_chains(
    gains: ComplexArray, noise: ComplexArray | None, codewords: IntArray
) -> tuple[ComplexArray, ComplexArray]:
    """Of a stack's gains and noise, those of the chains: [n, (F,) M, K] and [n, M, M]."""
    rows = np.arange(len(gains))[:, None]
    chosen = gains.swapaxes(1, -2)[rows, codewords].swapaxes(1, -2)
    if noise is None:
        return chosen, np.eye(codewords.shape[1], dtype=complex)
    return chosen, noise[rows[:, None], codewords[:, :, None], codewords[:, None]]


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
    stack = stack_of([problem])._replace(true_gains=true_gains[None], noise=noise[None])
    if problem.is_estimated:
        return stack._replace(gains=combine(problem.as_known(), combiner)[0][None])
    return stack._replace(gains=stack.true_gains)


def combine(problem: Problem, combiner: ComplexArray | None) -> tuple[ComplexArray, ComplexArray]:
    """Gains QᴴH·√(P_max / σ²) and noise covariance QᴴQ behind a combiner Q. None is Q = I."""
    gains = problem.channel * np.sqrt(problem.config.power_limits / problem.noise_power)
    if combiner is None:
        return gains, np.eye(gains.shape[-2], dtype=complex)
    return combiner.conj().T @ gains, combiner.conj().T @ combiner
