"""Spreading a bit budget over the RF chains, and assigning beams to chains that differ."""

import math

import numpy as np

from jbqa_env.base.array_api import AnyArray, is_tensor, taken
from jbqa_env.base.arrays import IntArray, plain
from jbqa_env.kernels.repair import match_chains, repair_chains
from jbqa_env.system.chain_equations import matched_entries, trimmed
from jbqa_env.system.config import SystemConfig

Chains = tuple[IntArray, IntArray]  # codewords and bits, [..., M] each


def spread_bits(total: int, n_chains: int) -> IntArray:
    """`total` bits as evenly as they go, the first chains taking the remainder."""
    return (total + np.arange(n_chains)[::-1]) // n_chains


def spread_within(total: int, limits: IntArray) -> IntArray:
    """The same, within each chain's fewest and most bits, [2, chains]."""
    fewest, most = limits
    bits = fewest.tolist()
    spare = total - sum(bits)
    for level in range(min(bits, default=0), max(most, default=0)):
        for chain, ceiling in enumerate(most.tolist()):
            if spare > 0 and bits[chain] == level < ceiling:
                bits[chain], spare = level + 1, spare - 1
    return np.array(bits, dtype=np.int64)


def even_bits(config: SystemConfig) -> IntArray:
    """The whole budget, spread over the chains."""
    return spread_within(config.bit_budget, config.bit_limits)


def ranked_even_bits(config: SystemConfig) -> IntArray:
    """The same, finest first: for beams that are listed best first."""
    return -np.sort(-even_bits(config))


def evenly(codewords: IntArray, config: SystemConfig) -> Chains:
    """Chains with `even_bits` for codewords [..., M] that are listed best first."""
    bits = even_bits(config)
    return codewords[..., chain_ranks(bits[None])], bits


def chain_ranks(limits: IntArray) -> IntArray:
    """[chains]: 0 for the finest chain, and so on. Beams, best first, are dealt out by it."""
    return np.argsort(np.argsort(-limits.sum(axis=0), kind="stable"))


def match(codewords: IntArray, bits: IntArray, limits: IntArray) -> Chains:
    """Beams and their bits [..., chains] in an order that suits these limits, if any order does.

    If none does, finer bits go to finer chains, and of equal ones the earlier entry's.
    """
    if is_tensor(bits):
        entries = matched_entries(bits, limits)
        return taken(codewords, entries), taken(bits, entries)
    rows = plain(bits, np.int64).reshape(math.prod(bits.shape[:-1]), limits.shape[1])
    entries = match_chains(rows, plain(limits, np.int64)).reshape(bits.shape)
    return np.take_along_axis(codewords, entries, -1), np.take_along_axis(bits, entries, -1)


def fit(
    codewords: AnyArray, bits: AnyArray, limits: IntArray, budget: int, n_codewords: int
) -> tuple[AnyArray, AnyArray]:
    """`match` and then `repair` distinct beams and their bits, [..., chains] each."""
    codewords, bits = match(codewords, bits, limits)
    if is_tensor(bits):
        return codewords, trimmed(codewords, bits, limits, budget)
    codewords, bits = plain(codewords, np.int64), plain(bits, np.int64)
    rows = codewords.reshape(-1, limits.shape[1]), bits.reshape(-1, limits.shape[1])
    strength, repaired = np.zeros((len(rows[0]), n_codewords)), np.zeros(len(rows[0]), bool)
    repair_chains(*rows, strength, plain(limits, np.int64), budget, repaired)
    return codewords, bits
