"""Choosing beams and bits when magnitudes are known roughly, and phases not at all.

A local search raises the mean log objective over some guesses at the channel, plus a bonus for
each beam that is listened to, which is what makes it explore.
"""

import functools
from typing import NamedTuple

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray, plain
from jbqa_env.control.power import costs_of
from jbqa_env.system.chains import Chains
from jbqa_oracle.search.moves import Rules
from jbqa_oracle.tracking.local_search import Effort as Effort
from jbqa_oracle.tracking.local_search import search_locally

QUANTILES = 8  # of each amplitude, at probabilities (i + ½) / 8
GUESSES = 16
# Single precision resolves amplitudes up to here. Power control would hold larger ones down.
LARGEST_AMPLITUDE = 1e4

_PATTERNS = 2048
_EVEN_WEIGHTS = np.full(GUESSES, 1 / GUESSES)


class Plan(NamedTuple):
    chains: Chains
    value: float  # the mean log objective, plus the bonus


def plan(
    amplitudes: FloatArray,
    bonus: FloatArray,
    start: Chains,
    config: SystemConfig,
    stream: np.random.Generator,
    effort: Effort = Effort(),  # noqa: B008
) -> Chains:
    """Codewords and bits [M] that improve on those of `start`.

    Args:
        amplitudes: [S, K, QUANTILES], the belief about each gain's magnitude.
        bonus: [S], what listening to a beam is worth besides, as a share of the objective.
    """
    return improve(guess(amplitudes, stream), bonus, start, config, effort).chains


def guess(amplitudes: FloatArray, stream: np.random.Generator) -> ComplexArray:
    """Gains [S, K, GUESSES] with random phases, for magnitudes [S, K, QUANTILES]."""
    (quantiles, phasors), dealt = _patterns(), stream.integers(_PATTERNS, size=amplitudes.shape[:2])
    sizes = np.clip(amplitudes, 0, LARGEST_AMPLITUDE).astype(np.float32)
    return np.asarray(np.take_along_axis(sizes, quantiles[dealt], axis=2) * phasors[dealt])


def improve(
    guesses: ComplexArray,
    bonus: FloatArray,
    start: Chains,
    config: SystemConfig,
    effort: Effort,
    weights: FloatArray = _EVEN_WEIGHTS,
) -> Plan:
    """`plan` for given gains [S, K, GUESSES], whose `weights` sum to one.

    With no rounds of effort, only the bits change, and the same chains stay awake.
    """
    guesses = plain(guesses, np.complex64)
    weights = plain(weights, float)
    bonus = plain(bonus, float)

    def search(chains: Chains, rounds: int) -> Plan:
        return _search_awake(
            guesses, weights, bonus, chains, config, effort._replace(rounds=rounds)
        )

    best = search(start, effort.rounds)
    while config.n_sleepers and effort.rounds:
        offers = [search(chains, 0) for chains in _with_one_asleep(best.chains, config)]
        if not any(offer.value > best.value for offer in offers):
            offers = [search(chains, 1) for chains in _with_one_woken(best.chains, guesses, config)]
        offer = max(offers, key=lambda each: each.value, default=best)
        if not offer.value > best.value:
            break
        best = offer
    return best


def _with_one_asleep(chains: Chains, config: SystemConfig) -> list[Chains]:
    codewords, bits = chains
    may_sleep = np.flatnonzero((bits > 0) & (config.bit_limits[0] == 0))
    return [(codewords, np.where(np.arange(len(bits)) == m, 0, bits)) for m in may_sleep]


def _with_one_woken(chains: Chains, guesses: ComplexArray, config: SystemConfig) -> list[Chains]:
    """The finest sleeping chain on the strongest free beam, if the budget leaves it a bit."""
    codewords, bits = (each.copy() for each in chains)
    room = np.minimum(config.bit_limits[1], config.bit_budget - bits.sum()) * (bits == 0)
    if not room.any():
        return []
    energy = (np.abs(guesses) ** 2).sum(axis=(1, 2))
    energy[codewords[bits > 0]] = -1
    chain = room.argmax()
    codewords[chain], bits[chain] = energy.argmax(), min(room[chain], max(bits.max(), 1))
    return [(codewords, bits)]


def _search_awake(
    guesses: ComplexArray,
    weights: FloatArray,
    bonus: FloatArray,
    start: Chains,
    config: SystemConfig,
    effort: Effort,
) -> Plan:
    """The local search, as if the chains that are awake were all that there is."""
    codewords, bits = (np.array(each, np.int64) for each in start)
    awake, costs = bits > 0, costs_of(config)
    if not awake.any():
        return Plan((codewords, bits), -np.inf)
    table, beams, levels = costs.table.astype(np.float32), codewords[awake], bits[awake]
    table[1] += table[1, 0] * (~awake).sum() / awake.sum()  # the sleeping chains' watts
    limits = plain(config.bit_limits[:, awake].clip(1), np.int64)
    rules = Rules.of(0, limits, config.bit_budget)
    value = search_locally(
        guesses, weights, bonus, costs._replace(table=table), rules, effort, beams, levels
    )
    codewords[awake], bits[awake] = beams, levels
    if not awake.all():
        codewords[~awake] = np.setdiff1d(np.arange(len(bonus)), beams)[: (~awake).sum()]
    return Plan((codewords, bits), value)


@functools.cache
def _patterns() -> tuple[IntArray, ComplexArray]:
    """Ways to deal the quantiles and the phases out to the guesses, each of them evenly."""
    stream, order = np.random.default_rng(0), np.tile(np.arange(GUESSES), (_PATTERNS, 1))
    turns = (stream.permuted(order, axis=1) + stream.random((_PATTERNS, 1))) / GUESSES
    quantiles = stream.permuted(order % QUANTILES, axis=1)
    return quantiles, np.exp(2j * np.pi * turns).astype(np.complex64)
