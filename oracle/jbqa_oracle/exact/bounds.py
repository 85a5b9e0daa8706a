"""An upper bound on the objective over a node: a box of bits per codeword, and a box of powers.

A codeword's bits are 0 when no chain takes it. Under the MMSE receiver, a user's rate never falls
when its own power rises, another user's power falls, a codeword is added, or a chain gains a bit.
So each rate is at most its value at the matching corner of the node, and the power drawn is at
least that at the low corner. Powers are fractions of P_max, and rates are in nats.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jbqa_env import Problem
from jbqa_env.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.compiler import subroutine
from jbqa_env.power import chain_table


class Space(NamedTuple):
    """One problem, and scratch for bounding it."""

    gains: ComplexArray  # [S, K]
    table: FloatArray  # `chain_table`
    n_chains: int
    min_bits: int
    max_bits: int
    budget: int
    max_power: float
    kappa: float
    gram: ComplexArray  # [K, K] scratch
    corner: FloatArray  # [K] scratch

    @classmethod
    def of(cls, problem: Problem) -> Self:
        config, n_users = problem.config, problem.config.n_users
        limits = config.n_chains, config.min_bits, config.max_bits, config.bit_budget
        scratch = np.empty((n_users, n_users), dtype=complex), np.empty(n_users)
        table = chain_table(config)
        return cls(problem.gains.copy(), table, *limits, config.max_power, config.kappa, *scratch)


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
    return True


@subroutine
def upper_bound(space: Space, node: Node) -> float:
    """At least the objective of every allocation in the node, and equal to it at a point."""
    consumed, waiting = space.max_power * node.low.sum(), space.n_chains
    for bits in node.fewest:
        if bits:
            consumed, waiting = consumed + space.table[1, bits], waiting - 1
    consumed += waiting * space.table[1, space.min_bits]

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
