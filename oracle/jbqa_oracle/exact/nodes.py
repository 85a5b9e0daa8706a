"""A problem as the proof sees it, and its nodes: one by one as rows, and side by side in lanes.

A node allows each beam some resolutions, and each user a range of powers. Powers are fractions of
the user's limit, rates are in nats, and a beam that no chain takes has 0 bits.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np

from jbqa_env import Problem
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.control.power import chain_table
from jbqa_env.runtime.compiler import array_maker, subroutine
from jbqa_env.runtime.lane_arrays import WIDE, get, put, scalar_zeros, zeros
from jbqa_env.runtime.lanes import LaneArray

LANES = len(WIDE)
# A node is an array [5, max(S, K)] with these rows. A beam is either not taken, if it is OPTIONAL,
# or has from FEWEST to MOST bits. MOST is 0 once it must not be taken.
OPTIONAL, FEWEST, MOST, LOW, HIGH = range(5)


class Space(NamedTuple):
    gains: ComplexArray  # [S, K]
    energy: FloatArray  # [S, K] their squared magnitudes
    products: ComplexArray  # [K, K, S] conj(a_mj)·a_mk
    excess: FloatArray  # [bits] γ
    watts: FloatArray  # [bits] of a chain, with its share of the fixed power
    user_watts: FloatArray  # [K] at full power
    n_chains: int
    min_bits: int  # of any chain
    max_bits: int
    budget: int
    demands: IntArray  # [any, 3] so many chains, in the last column, need bits within the first two
    kappa: float
    margin: float  # nats that are added to every bound, against rounding

    @classmethod
    def of(cls, problem: Problem) -> Self:
        config, gains = problem.config, problem.gains.copy()
        energy, products = np.abs(gains) ** 2, gains.T.conj()[:, None] * gains.T
        user_watts = config.power_limits / config.amplifier_efficiency
        limits = config.n_chains, config.fewest_bits, config.most_bits, config.bit_budget
        rounding = 1e-9 * np.log1p(energy).sum() + 1e-14 * gains.size * (1 + energy.max() ** 0.5)
        excess, watts = chain_table(config)
        arrays = gains, energy, np.ascontiguousarray(products), excess, watts, user_watts
        return cls(*arrays, *limits, _demands(config.bit_limits), config.kappa, float(rounding))

    def first_bound(self) -> float:
        """On the objective: the M best chains, each alone at the most bits, for the least watts."""
        signal = self.energy.sum(axis=1)
        rates = np.sort(np.log1p(signal / (1 + self.excess[-1] * (1 + signal))))[-self.n_chains :]
        least = self.n_chains * self.watts[self.min_bits]
        return float(rates.sum() * (1 + 1e-9) / least**self.kappa)

    def root(self) -> FloatArray:
        node = np.zeros((5, max(self.gains.shape)))
        node[OPTIONAL], node[FEWEST], node[MOST], node[HIGH] = 1, self.min_bits, self.max_bits, 1
        return node


def _demands(limits: IntArray) -> IntArray:
    """By Hall's theorem, M resolutions suit the chains in some order if they meet all of these."""
    fewest, most = limits
    ranges = itertools.product(np.unique(fewest), np.unique(most))
    rows = [(low, high, np.sum((low <= fewest) & (most <= high))) for low, high in ranges]
    return np.array([row for row in rows if 0 < row[2] < len(fewest)], np.int64).reshape(-1, 3)


class Nodes(NamedTuple):
    """One node in each lane."""

    box: LaneArray  # [5, max(S, K)]
    spans: IntArray  # [S, 2] the fewest and the most bits in any lane
    prices: LaneArray  # [2] η·P^κ is at least the first, plus the second times P


@array_maker
def blank_nodes(space: Space) -> Nodes:
    n_beams, n_users = space.gains.shape
    box = zeros((5, max(n_beams, n_users)), WIDE)
    return Nodes(box, scalar_zeros((n_beams, 2), np.int64), zeros((2,), WIDE))


@subroutine
def load(space: Space, nodes: Nodes, lane: int, node: FloatArray, threshold: float) -> None:
    """Lanes are loaded in order, from 0."""
    for row in range(5):
        for i in range(node.shape[1]):
            put(nodes.box, (row, i), lane, node[row, i])
    for m in range(len(nodes.spans)):
        if lane == 0:
            nodes.spans[m, 0], nodes.spans[m, 1] = space.max_bits + 1, 0
        if node[MOST, m]:
            nodes.spans[m, 0] = min(nodes.spans[m, 0], int(node[FEWEST, m]))
            nodes.spans[m, 1] = max(nodes.spans[m, 1], int(node[MOST, m]))
    fixed, slope = (0.0, 1.0) if space.kappa == 1 else _chord(space, node)
    put(nodes.prices, 0, lane, threshold * fixed)
    put(nodes.prices, 1, lane, threshold * slope)


@subroutine
def unload(nodes: Nodes, lane: int, node: FloatArray) -> None:
    for row in range(5):
        for i in range(node.shape[1]):
            node[row, i] = get(nodes.box, (row, i), lane)


@subroutine
def copy(node: FloatArray, target: FloatArray) -> None:
    for row in range(5):
        for i in range(node.shape[1]):
            target[row, i] = node[row, i]


@subroutine
def _chord(space: Space, node: FloatArray) -> tuple[float, float]:
    """The line below the concave P^κ, between the least and the most watts of the node."""
    least = most = dearest = 0.0
    waiting = space.n_chains
    for m in range(len(space.gains)):
        if node[OPTIONAL, m]:
            dearest = max(dearest, space.watts[int(node[MOST, m])] * (node[MOST, m] > 0))
        else:
            least, waiting = least + space.watts[int(node[FEWEST, m])], waiting - 1
            most += space.watts[int(node[MOST, m])]
    least, most = least + waiting * space.watts[space.min_bits], most + waiting * dearest
    for k, watts in enumerate(space.user_watts):
        least, most = least + watts * node[LOW, k], most + watts * node[HIGH, k]
    most = max(most, least * (1 + 1e-4) + 1e-30)
    slope = (most**space.kappa - least**space.kappa) / (most - least)
    return least**space.kappa - slope * least, slope


@subroutine
def tighten(space: Space, node: FloatArray) -> bool:
    """Narrow the bits to what the chains and the budget imply. False if nothing is left."""
    waiting, undecided, spare = space.n_chains, 0, float(space.budget)
    for m in range(len(space.gains)):
        if node[OPTIONAL, m]:
            undecided += node[MOST, m] > 0
        else:
            waiting, spare = waiting - 1, spare - node[FEWEST, m]
    spare -= waiting * space.min_bits
    if not 0 <= waiting <= undecided or spare < 0:
        return False
    for m in range(len(space.gains)):
        counted = space.min_bits if node[OPTIONAL, m] else node[FEWEST, m]
        most = min(node[MOST, m], counted + spare)
        if node[OPTIONAL, m] and most:
            if waiting == undecided:
                node[OPTIONAL, m] = 0
            if not waiting or most < node[FEWEST, m]:
                most = 0
        if not (most or node[OPTIONAL, m]):
            return False
        node[MOST, m] = most
    return _can_suit_chains(space, node)


@subroutine
def _can_suit_chains(space: Space, node: FloatArray) -> bool:
    for row in range(len(space.demands)):
        low, high, needed = space.demands[row, 0], space.demands[row, 1], space.demands[row, 2]
        sure, maybe, waiting = 0, 0, space.n_chains
        for m in range(len(space.gains)):
            overlaps = node[FEWEST, m] <= high and node[MOST, m] >= low
            if node[OPTIONAL, m]:
                maybe += overlaps
            else:
                sure, waiting = sure + overlaps, waiting - 1
        if sure + min(maybe, waiting) < needed:
            return False
    return True
