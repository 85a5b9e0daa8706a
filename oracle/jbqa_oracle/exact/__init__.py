"""`exact`: branch and bound over beams, bits and powers, with a proven upper bound."""

import itertools
import math

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.control.power import chain_table
from jbqa_env.interface.actions import from_chains, to_chains
from jbqa_env.runtime.pulse import supervised
from jbqa_env.runtime.threads import listening
from jbqa_oracle.awake import all_asleep, every_set, expanded, reduced
from jbqa_oracle.exact.bounds import Space
from jbqa_oracle.exact.tree import branch_and_bound
from jbqa_oracle.search import search
from jbqa_oracle.solution import Solution, polish

# Covers the rounding in a bound, which is a sum of a few positive terms in double precision.
_ROUNDING_MARGIN = 1e-9
_FEW_SETS, _NODES_PER_SET = 256, 1000  # of awake chains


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
    config, inner_gap = problem.config, gap - 4 * _ROUNDING_MARGIN * (1 + gap)
    most_sets = max(_FEW_SETS, config.n_chains, max_nodes // _NODES_PER_SET)
    if len(sets := list(itertools.islice(every_set(config), most_sets + 1))) > most_sets:
        raise ValueError(
            f"Each set of awake chains has its own tree, and these limits allow over {most_sets:,} "
            f"sets. Give more chains the same max_bits, or {_NODES_PER_SET:,} max_nodes per set."
        )
    smaller = [reduced(problem, awake) for awake in sets]
    incumbents = [_first_incumbent(each, stream, warm_start) for each in smaller]
    best, value, bound = all_asleep(config), -1.0 if sets else 0.0, 0.0
    known = max((own for _, own in incumbents), default=0.0)
    for awake, each, (incumbent, _) in zip(sets, smaller, incumbents, strict=True):
        nodes = max(max_nodes // len(sets), 1)
        allocation, own, limit = _prove(
            each, incumbent, max(known, value), inner_gap, nodes, 1 / max_nodes
        )
        if own > value:
            best, value = expanded(allocation, awake, config), own
        bound = max(bound, limit, own)
    bound *= 1 + _ROUNDING_MARGIN
    return Solution.of(problem, best, converged=bound <= (1 + gap) * value, upper_bound=bound)


def _prove(
    problem: Problem, incumbent: Allocation, known: float, gap: float, max_nodes: int, pace: float
) -> tuple[Allocation, float, float]:
    """The best allocation, its objective, and a bound. Nothing below `known` is looked for."""
    config = problem.config
    picks = from_chains(incumbent.codewords, incumbent.bits, config)
    powers = incumbent.powers / config.max_power
    tree = Space.of(problem), picks, powers, known * math.log(2), gap, max_nodes
    nats = supervised(lambda pulse: branch_and_bound(*tree, pulse), pace)
    return *polish(problem, *to_chains(picks, config), powers * config.max_power), nats / math.log(
        2
    )


def check_monotone(config: SystemConfig) -> None:
    """The bound takes it that a further bit never distorts more, and never draws less."""
    excess, watts = np.diff(chain_table(config)[:, 1:])
    if (excess > 0).any() or (watts < 0).any():
        name = "adc_distortion" if (excess > 0).any() else "adc_power"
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
