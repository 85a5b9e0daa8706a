"""`exact`: branch and bound over beams, bits and powers, with a proven upper bound."""

import math

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.control.power import chain_table
from jbqa_env.interface.actions import to_chains
from jbqa_env.runtime.pulse import supervised
from jbqa_env.runtime.threads import listening
from jbqa_oracle.exact.bounds import Space
from jbqa_oracle.exact.tree import branch_and_bound
from jbqa_oracle.search import search
from jbqa_oracle.solution import Solution, polish

# Covers the rounding in a bound, which is a sum of a few positive terms in double precision.
_ROUNDING_MARGIN = 1e-9


def exact(
    problem: Problem,
    stream: np.random.Generator,
    *,
    gap: float = 0.01,
    max_nodes: int = 1_000_000,
    warm_start: bool = True,
) -> Solution:
    """An allocation, and an `upper_bound` on the objective of every feasible one.

    Args:
        gap: stop, with `converged=True`, once upper_bound ≤ (1 + gap)·objective.
        max_nodes: stop after bounding this many nodes. The bound is then looser, and still valid.
        warm_start: take the first incumbent from `search`. Without, it shares nothing with it.
    """
    gap = real_number("gap", gap, 1e-6, 1e3)
    max_nodes = whole_number("max_nodes", max_nodes, 1, 2e9)
    config = problem.config
    incumbent, value = _first_incumbent(problem, stream, warm_start)
    picks = np.zeros(config.n_codewords, dtype=np.int64)
    picks[incumbent.codewords] = incumbent.bits
    powers = incumbent.powers / config.max_power

    inner_gap = gap - 4 * _ROUNDING_MARGIN * (1 + gap)
    tree = Space.of(problem), picks, powers, value * math.log(2), inner_gap, max_nodes
    nats = supervised(lambda pulse: branch_and_bound(*tree, pulse), 1 / max_nodes)
    allocation, value = polish(problem, *to_chains(picks, config), powers * config.max_power)
    bound = max(nats / math.log(2), value) * (1 + _ROUNDING_MARGIN)
    converged = bound <= (1 + gap) * value
    return Solution.of(problem, allocation, converged=converged, upper_bound=bound)


def check_monotone(config: SystemConfig) -> None:
    """The bound takes it that a further bit never distorts more, and never draws less."""
    excess, watts = np.diff(chain_table(config))
    for name in ["adc_distortion"] * bool((excess > 0).any()) + ["adc_power"] * bool(
        (watts < 0).any()
    ):
        raise ValueError(f"Its bound does not hold where {name} is not monotonic in the bits.")


def _first_incumbent(
    problem: Problem, stream: np.random.Generator, warm_start: bool
) -> tuple[Allocation, float]:
    config = problem.config
    if warm_start:
        with listening(None):  # Its progress is no part of the proof's.
            solution = search(problem, stream)
        assert isinstance(solution.allocation, Allocation)
        return solution.allocation, solution.objective
    return polish(problem, np.arange(config.n_chains), config.bit_limits[0], config.power_limits)
