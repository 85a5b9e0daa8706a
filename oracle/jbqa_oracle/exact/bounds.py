"""An upper bound on the objective over a node: a box of bits per codeword, and a box of powers.

A codeword's bits are 0 when no chain takes it. Under the MMSE receiver, a user's rate never falls
when its own power rises, another user's power falls, a codeword is added, or a chain gains a bit.
So each rate is at most its value at the matching corner of the node, and the power drawn is at
least that at the low corner. Powers are fractions of P_max, and rates are in nats.
"""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from jbqa_env import Problem
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.control.power import chain_table
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.system.beamspace import power_shares


class Space(NamedTuple):
    """One problem, and scratch for bounding it."""

    gains: ComplexArray  # [S, K]
    table: FloatArray  # `chain_table`
    n_chains: int
    min_bits: int  # of any chain
    max_bits: int
    budget: int
    demands: IntArray  # [any, 3] so many chains, in the last column, need bits within the first two
    least_circuit: float  # watts with every chain at its minimum
    max_power: float  # what the user with the greatest limit draws there
    shares: FloatArray  # [K] each user's over it
    kappa: float
    gram: ComplexArray  # [K, K] scratch
    corner: FloatArray  # [K] scratch

    @classmethod
    def of(cls, problem: Problem) -> Self:
        config, n_users = problem.config, problem.config.n_users
        limits = config.n_chains, config.fewest_bits, config.most_bits, config.bit_budget
        table = chain_table(config)
        demands, circuit = _demands(config.bit_limits), float(table[1, config.bit_limits[0]].sum())
        users = config.peak_power / config.amplifier_efficiency, power_shares(config), config.kappa
        scratch = np.empty((n_users, n_users), dtype=complex), np.empty(n_users)
        return cls(problem.gains.copy(), table, *limits, demands, circuit, *users, *scratch)


def _demands(limits: IntArray) -> IntArray:
    """By Hall's theorem, M resolutions suit the chains in some order if they meet all of these."""
    fewest, most = limits
    ranges = itertools.product(np.unique(fewest), np.unique(most))
    rows = [(low, high, np.sum((low <= fewest) & (most <= high))) for low, high in ranges]
    return np.array([row for row in rows if 0 < row[2] < len(fewest)], np.int64).reshape(-1, 3)


class Node(NamedTuple):
    fewest: IntArray  # [S] bits; 0 while the codeword may stay unused
    most: IntArray  # [S] bits; 0 once it must
    low: FloatArray  # [K] powers
    high: FloatArray  # [K] powers


@subroutine
def tighten(space: Space, node: Node) -> bool:
    """Narrow the bits to what the chain count and the budget imply. False if nothing is left."""
    fewest, most = node.fewest, node.most
    taken = possible = 0
    for s in range(len(most)):
        taken, possible = taken + (fewest[s] > 0), possible + (most[s] > 0)
    spare = space.budget - fewest.sum() - (space.n_chains - taken) * space.min_bits
    if taken > space.n_chains or possible < space.n_chains or spare < 0:
        return False
    for s in range(len(most)):
        if fewest[s] == 0 and taken == space.n_chains:
            most[s] = 0
        elif fewest[s] == 0 and most[s] > 0 and possible == space.n_chains:
            fewest[s] = space.min_bits
        most[s] = min(most[s], max(fewest[s], space.min_bits) + spare)
    return _can_suit_chains(space, node)


@subroutine
def _can_suit_chains(space: Space, node: Node) -> bool:
    for row in range(len(space.demands)):
        low, high, needed = space.demands[row, 0], space.demands[row, 1], space.demands[row, 2]
        sure, maybe, waiting = 0, 0, space.n_chains
        for s in range(len(node.most)):
            overlaps = node.fewest[s] <= high and node.most[s] >= low
            if node.fewest[s]:
                sure, waiting = sure + overlaps, waiting - 1
            else:
                maybe += overlaps
        if sure + min(maybe, waiting) < needed:
            return False
    return True


@subroutine
def upper_bound(space: Space, node: Node) -> float:
    """At least the objective of every allocation in the node, and equal to it at a point."""
    circuit, waiting = 0.0, space.n_chains
    for bits in node.fewest:
        if bits:
            circuit, waiting = circuit + space.table[1, bits], waiting - 1
    consumed = max(circuit + waiting * space.table[1, space.min_bits], space.least_circuit)
    for k in range(len(node.low)):
        consumed += space.max_power * space.shares[k] * node.low[k]

    rate = 0.0
    for k in range(len(node.low)):
        for i in range(len(node.low)):
            space.corner[i] = node.high[i] if i == k else node.low[i]
        rate += math.log1p(_sinr(space, node.most, space.corner, k))
    return float(rate / consumed**space.kappa)


@subroutine
def _sinr(space: Space, bits: IntArray, powers: FloatArray, user: int) -> float:
    """With B = A·√p whitened by each codeword's noise: the Schur complement of I + BᴴB, less 1."""
    gains, gram, n_users = space.gains, space.gram, len(powers)
    gram[:] = 0
    for s in range(len(bits)):
        if bits[s]:
            received = 1.0
            for k in range(n_users):
                received += powers[k] * (gains[s, k].real ** 2 + gains[s, k].imag ** 2)
            precision = 1 / (1 + space.table[0, bits[s]] * received)
            for k in range(n_users):
                scaled = precision * np.conj(gains[s, k])
                for i in range(k + 1):
                    gram[k, i] += scaled * gains[s, i]
    for k in range(n_users):
        for i in range(k):
            gram[i, k] = np.conj(gram[k, i])
    for k in range(n_users):
        if k != user and powers[k] > 0:
            weight = powers[k] / (1 + powers[k] * gram[k, k].real)
            for i in range(n_users):
                if i > k or i == user:
                    multiplier = weight * gram[i, k]
                    for j in range(n_users):
                        if j > k or j == user:
                            gram[i, j] -= multiplier * gram[k, j]
    return float(powers[user] * max(gram[user, user].real, 0.0))
