"""How many chains to keep awake, for methods that work with a given number of them."""

import copy
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray
from jbqa_env.control.power import control_problems
from jbqa_env.system.chains import Chains, chain_ranks, spread_within


def nested_sets(config: SystemConfig) -> BoolArray:
    """[n, M]: which chains are awake, from the fewest to all that the budget can feed.

    Those that cannot sleep come first, and then the finest.
    """
    (fewest, most), order = config.bit_limits, np.arange(config.n_chains)
    ranks = np.argsort(np.lexsort((-most, fewest == 0)))
    sets = ranks <= order[:, None]
    is_possible = (sets | (fewest == 0)).all(axis=1) & (sets @ fewest.clip(1) <= config.bit_budget)
    return sets[is_possible] if is_possible.any() else np.zeros((1, config.n_chains), bool)


def every_set(config: SystemConfig) -> Iterator[BoolArray]:
    """All sets that differ in more than which of some alike chains sleep, but for the empty one."""
    fewest, most = config.bit_limits
    kinds = [np.flatnonzero((fewest == 0) & (most == bits)) for bits in np.unique(most)]
    for counts in itertools.product(*(range(len(kind) + 1) for kind in kinds)):
        awake = fewest > 0
        for kind, count in zip(kinds, counts, strict=True):
            awake[kind[:count]] = True
        if awake.any() and awake @ fewest.clip(1) <= config.bit_budget:
            yield awake


def prefixes(order: IntArray, config: SystemConfig) -> Chains:
    """[n, M]: the first of M codewords on each of the `nested_sets`, with even bits.

    A set comes with its chains' part of the budget, and at each finer resolution that the bits of
    the sleeping chains pay for.
    """
    bits = _prefix_bits(config)
    return np.array([order[chain_ranks(row[None])] for row in bits]), bits.copy()


@functools.lru_cache(maxsize=64)
def _prefix_bits(config: SystemConfig) -> IntArray:
    (fewest, most), budget, rows = config.bit_limits, config.bit_budget, []
    for awake in nested_sets(config):
        limits = np.array([fewest.clip(1), most]) * awake
        least = max(budget * awake.sum() // config.n_chains, limits[0].sum())
        evens = np.arange(config.most_bits + 1)[:, None].clip(*limits).sum(axis=1)
        rows += [spread_within(total, limits) for total in np.unique(evens.clip(least, budget))]
    return np.array(rows)


def best_prefix(problem: Problem, orders: list[IntArray]) -> Chains:
    """The best of the `prefixes` of some orders, each of M codewords that are listed best first."""
    options = (prefixes(order, problem.config) for order in orders)
    codewords, bits = map(np.vstack, zip(*options, strict=True))
    best = worth_of(problem, codewords, bits).argmax() if len(bits) > 1 else 0
    return codewords[best], bits[best]


def worth_of(problem: Problem, codewords: IntArray, bits: IntArray) -> FloatArray:
    return control_problems([problem], codewords, bits).objective


def reduced(problem: Problem, awake: BoolArray) -> Problem:
    """The problem of a receiver that has only these chains, at the same watts and bit budget."""
    if not (config := problem.config).n_sleepers:
        return problem
    fewest, most = config.bit_limits[:, awake]
    changes = {
        "n_chains": len(most),
        "min_bits": fewest.clip(1),
        "max_bits": most,
        "avg_bits": min(config.bit_budget / len(most), 64),
        "baseband_power": config.baseband_power + config.sleep_power * (~awake).sum(),
    }
    smaller = copy.copy(problem)
    smaller.config = SystemConfig.restore(vars(config) | changes)
    return smaller


def expanded(allocation: Allocation, awake: BoolArray, config: SystemConfig) -> Allocation:
    """A `reduced` problem's allocation, with the sleeping chains on the first free codewords."""
    codewords, bits = np.zeros((2, config.n_chains), np.int64)
    codewords[awake], bits[awake] = allocation.codewords, allocation.bits
    free = np.setdiff1d(np.arange(config.n_codewords), allocation.codewords)
    codewords[~awake] = free[: (~awake).sum()]
    return Allocation(codewords, bits, allocation.powers, vars(allocation).get("_precoders"))


def all_asleep(config: SystemConfig) -> Allocation:
    size = config.n_user_antennas
    silence = np.zeros((config.n_users, size, size))
    return Allocation(range(config.n_chains), [0] * config.n_chains, precoders=silence)
