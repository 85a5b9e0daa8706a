"""What a solver returns."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from jbqa_env import Allocation, CombinerAllocation, Problem, evaluate
from jbqa_env.base.arrays import Array, FloatArray, IntArray, brief
from jbqa_env.control.power import control_problems

POLISH_ITERATIONS = 60


class Trace(NamedTuple):
    """The history of one run of FMP, with an entry for each inner iteration.

    Attributes:
        objective: The objective of the relaxed problem, in which beams and bits may be fractional.
        violation: The violation ε of the constraints.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> trace = jbqa.solve(problem, "fmp", starts=1, trace=True).trace
        >>> bool(trace.violation[-1] <= 1e-4)
        True
    """

    objective: FloatArray
    violation: FloatArray


@dataclass(frozen=True)
class Solution:
    """An allocation with its scores, as `solve` returns it.

    Attributes:
        allocation: The beams, bits and powers.
        objective: What was maximized. By default, it equals `ee`.
        ee: The energy efficiency, in bit/s/Hz/W.
        sum_rate: In bit/s/Hz.
        converged: Whether the solver met its own stopping test: the tolerance of FMP, or the gap of
            `exact`. It does not mean that the allocation is optimal.
        upper_bound: A proven limit on the objective of any allocation, or None without a proof.
        stalls: How often FMP had to break a stall in the run that it returns.
        trace: The history of that run, if you asked for it.
        rates: Shape [K]. The rate of each user, in bit/s/Hz.
        outage: The number of users who are below their minimum rate.
        total_power: The power that the base station and the users consume, in watts.

    Example:
        >>> solution = jbqa.solve(jbqa.open_source().problems(1, seed=0)[0], "leverage")
        >>> solution.allocation.bits, round(solution.sum_rate, 1)
        (array([3, 3, 3, 3, 3, 3, 3, 3]), 17.0)
    """

    allocation: Allocation | CombinerAllocation
    objective: float
    ee: float
    sum_rate: float
    converged: bool = True
    upper_bound: float | None = None
    stalls: int = 0
    trace: Trace | None = None
    rates: FloatArray = field(default=None, compare=False, kw_only=True)  # type: ignore[arg-type]
    outage: int = field(default=0, kw_only=True)
    total_power: float = field(default=math.nan, compare=False, kw_only=True)

    def __repr__(self) -> str:
        lines = [f"Solution: EE {self.ee:.4g} bit/s/Hz/W, sum rate {self.sum_rate:.4g} bit/s/Hz"]
        facts = {"objective": self.objective} if self.objective != self.ee else {}
        facts |= {} if self.upper_bound is None else {"upper bound": self.upper_bound}
        facts |= {"outage": self.outage} if self.outage else {}
        notes = [f"{name} {value:.4g}" for name, value in facts.items()]
        lines[0] = ", ".join([lines[0], *notes, *([] if self.converged else ["not converged"])])
        arrays = {
            "codewords": getattr(self.allocation, "codewords", None),
            "bits": self.allocation.bits,
            "powers (mW)": 1e3 * self.allocation.powers,
            "rates (bit/s/Hz)": self.rates,
        }
        shown = (f"  {name:<17}{brief(v)}" for name, v in arrays.items() if v is not None)
        return "\n".join([*lines, *shown])

    @classmethod
    def of(
        cls, problem: Problem, allocation: Allocation | CombinerAllocation, **facts: Any
    ) -> Self:
        """A built-in solver's result, with its chains in ascending order of codeword."""
        if isinstance(allocation, Allocation):
            allocation = problem.checked(allocation).sorted(problem.config)
        return cls.as_given(problem, allocation, **facts)

    @classmethod
    def as_given(
        cls, problem: Problem, allocation: Allocation | CombinerAllocation, **facts: Any
    ) -> Self:
        """Any method's result. Its chains keep their order, since real chains differ."""
        if isinstance(allocation, Allocation):
            own = problem.checked(allocation)
            allocation = own.with_codewords(own.codewords).made_for(
                problem.name_beams(own.codewords)
            )
        return cls(allocation, **vars(evaluate(problem, allocation)), **facts)

    def scored_on(self, problem: Problem) -> Self:
        """The same decision on another problem, such as the truth behind an estimate."""
        facts = {"converged": self.converged, "stalls": self.stalls, "trace": self.trace}
        return self.as_given(problem, self.allocation, **facts)


def polish(
    problem: Problem,
    codewords: IntArray,
    bits: IntArray,
    powers: Array,
    iterations: int = POLISH_ITERATIONS,
) -> tuple[Allocation, float]:
    """The allocation and objective after climbing from `powers` and from the environment's.

    So a solver's own score is never below the reward for its codewords and bits. Users with
    several antennas have precoders in place of `powers`.
    """
    usual = control_problems([problem], codewords[None], bits[None])
    starts = np.array([powers, usual.sent[0]])
    twice = np.array([codewords] * 2), np.array([bits] * 2)
    outcomes = control_problems([problem], *twice, start=starts, iterations=iterations)
    best = int(outcomes.objective.argmax())
    return outcomes.allocation(best, codewords, bits), float(outcomes.objective[best])
