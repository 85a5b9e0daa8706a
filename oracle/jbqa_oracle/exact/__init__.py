"""`exact`: branch and bound over beams, bits and powers, with a proven upper bound."""

import itertools
import logging
import math
import operator

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.control.power import chain_table, control_problems
from jbqa_env.interface.actions import to_chains
from jbqa_env.runtime.threads import breathe, is_in_a_map, listening
from jbqa_oracle.awake import all_asleep, every_set, expanded, reduced
from jbqa_oracle.exact.nodes import Space
from jbqa_oracle.exact.tree import Walk
from jbqa_oracle.search import search
from jbqa_oracle.solution import POLISH_ITERATIONS, Solution, polish

logger = logging.getLogger("jbqa")

# These are proven first, so that there is always a bound to return. Together, they take a small
# part of the time of 1%. Any gap between would take nearly all of it.
_FIRST_GAPS = 8.0, 4.0, 2.0, 1.0, 0.7, 0.5, 0.35, 0.28, 0.23, 0.19, 0.15, 0.11, 0.08
_FEW_SETS, _MOST_SETS, _NODES_PER_SET = 256, 10_000, 1000  # of awake chains
_MOST_BYTES = 2**28  # of the open nodes. Only a gap that rounding hides would need more.
_QUIET_NODES = 2_000_000  # A shorter proof shows no progress.


def exact(
    problem: Problem,
    stream: np.random.Generator,
    *,
    gap: float = 0.01,
    max_nodes: int = 30_000_000,
    warm_start: bool = True,
) -> Solution:
    """An allocation, and an `upper_bound` on the objective of every feasible one.

    Ctrl-C returns what has been proven so far, unless this is one of several problems in a run.

    Args:
        gap: stop, with `converged=True`, once upper_bound ≤ (1 + gap)·objective.
        max_nodes: stop after bounding this many nodes. The bound is then looser, and still valid.
        warm_start: take the first incumbent from `search`. Without, it shares nothing with it.
    """
    gap = real_number("gap", gap, 1e-6, 1e3)
    max_nodes = whole_number("max_nodes", max_nodes, 1, 1e15)
    if problem.beam_noise is not None:
        raise ValueError("The bounds of exact need white noise, and this problem has beam_noise.")
    proof = _Proof(problem, _sets(problem.config, max_nodes), max_nodes)
    try:
        if warm_start:
            with listening(None):  # Its progress is no part of the proof's.
                found = search(problem, stream)
            assert isinstance(found.allocation, Allocation)
            proof.offer(found.allocation, found.objective)
        for step in [each for each in _FIRST_GAPS if each > 2 * gap] + [gap - 1e-8 * (1 + gap)]:
            if not proof.reach(step):
                break
            if proof.nodes > _QUIET_NODES and not is_in_a_map():
                logger.warning(f"exact has proven a gap of {step:.1%} in {proof.nodes:,} nodes.")
    except KeyboardInterrupt:
        if is_in_a_map():
            raise
        logger.warning("exact was interrupted, and returns its best bound so far.")
    (best, value), bound = proof.best, proof.bound
    return Solution.of(problem, best, converged=bound <= (1 + gap) * value, upper_bound=bound)


def check_bounds_hold(config: SystemConfig) -> None:
    """They take it that a further bit never distorts more, and never draws less."""
    excess, watts = np.diff(chain_table(config)[:, 1:])
    if (excess > 0).any() or (watts < 0).any():
        name = "adc_distortion" if (excess > 0).any() else "adc_power"
        raise ValueError(f"Its bound does not hold where {name} is not monotonic in the bits.")


def _sets(config: SystemConfig, max_nodes: int) -> list[BoolArray]:
    most = max(_FEW_SETS, min(max_nodes // _NODES_PER_SET, _MOST_SETS))
    if len(sets := list(itertools.islice(every_set(config), most + 1))) > most:
        other_way = f", or {_NODES_PER_SET:,} max_nodes per set" if most < _MOST_SETS else ""
        raise ValueError(
            f"Each set of awake chains has its own tree, and these limits allow over {most:,} "
            f"sets. Give more chains the same max_bits{other_way}."
        )
    return sets


class _Proof:
    """Each set of awake chains has a tree.

    Attributes:
        best: an allocation, and its objective.
        bound: on the objective of all allocations.
    """

    def __init__(self, problem: Problem, sets: list[BoolArray], max_nodes: int) -> None:
        self._config, self._sets, self._max_nodes = problem.config, sets, max_nodes
        self._problems = [reduced(problem, awake) for awake in sets]
        self._spaces = list(map(Space.of, self._problems))
        self.bound = max((each.first_bound() for each in self._spaces), default=0.0) / math.log(2)
        self.best, self.nodes = (all_asleep(problem.config), -1.0 if sets else 0.0), 0
        for tree, own in enumerate(self._problems[:1]):
            chains = np.arange(own.config.n_chains), own.config.bit_limits[0]
            self._offer_polished(tree, *chains, own.config.power_limits)

    def offer(self, allocation: Allocation, objective: float) -> None:
        if objective > self.best[1]:
            self.best = allocation, objective

    def reach(self, gap: float) -> bool:
        """Prove this gap, unless the nodes run out."""
        if self.bound <= (1 + gap) * self.best[1]:
            return True
        walk = Walk(self._spaces)
        while walk.branches:
            size = sum(branch.stack.nbytes for branch in walk.branches)
            if self.nodes >= self._max_nodes or size > _MOST_BYTES:
                return False
            threshold = (1 + gap) * self.best[1]
            done = walk.advance(threshold * math.log(2), self._max_nodes - self.nodes)
            self.nodes += done
            breathe(done / self._max_nodes)
            self._try_leaves(walk)
        self.bound = min(self.bound, threshold)
        return True

    def _try_leaves(self, walk: Walk) -> None:
        """A walk gets stuck at a point above its threshold, which then becomes the best."""
        tree_of = operator.itemgetter(0)
        for tree, own in itertools.groupby(sorted(walk.leaves(), key=tree_of), tree_of):
            problem, (_, picks, fractions) = self._problems[tree], zip(*own, strict=True)
            chains = to_chains(np.array(picks), problem.config)
            powers = np.array(fractions) * problem.config.max_power
            found = control_problems([problem], *chains, start=powers, iterations=POLISH_ITERATIONS)
            if found.objective.max() > self.best[1] * (1 + 1e-9):
                row = int(found.objective.argmax())
                self._offer_polished(tree, chains[0][row], chains[1][row], powers[row])

    def _offer_polished(
        self, tree: int, beams: IntArray, bits: IntArray, powers: FloatArray
    ) -> None:
        allocation, objective = polish(self._problems[tree], beams, bits, powers)
        self.offer(expanded(allocation, self._sets[tree], self._config), objective)
