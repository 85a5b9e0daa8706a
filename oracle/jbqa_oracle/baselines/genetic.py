"""`genetic`: a genetic search over beams and bits, with the environment's power control."""

import math

import numpy as np

from jbqa_env import Problem, SystemConfig, optimize_power
from jbqa_env.base.arrays import FloatArray, IntArray, plain
from jbqa_env.base.checks import real_number
from jbqa_env.kernels.repair import repair_chains
from jbqa_env.runtime.threads import breathe
from jbqa_env.system.chains import Chains
from jbqa_oracle.awake import prefixes, worth_of
from jbqa_oracle.selection_rules import max_magnitude, qafas
from jbqa_oracle.solution import Solution

_POPULATION, _GENERATIONS, _ELITE, _TOURNAMENT = 64, 60, 8, 3


def genetic(problem: Problem, stream: np.random.Generator, *, effort: float = 1.0) -> Solution:
    """Evolve a population by tournaments, uniform crossover and mutation, and keep an elite.

    An individual is a codeword and a resolution for each chain. The first are mutants of two quick
    rules' choices. Children that break a limit are repaired, as an environment's actions are.

    Args:
        effort: multiplies the number of generations.
    """
    config = problem.config
    generations = math.ceil(real_number("effort", effort, 1e-3, 1e5) * _GENERATIONS)
    founders = [prefixes(rule(problem), config) for rule in (qafas, max_magnitude)]
    codewords, bits = (np.vstack(each) for each in zip(*founders, strict=True))
    fitness = worth_of(problem, codewords, bits)
    for _ in range(generations):
        parents = _tournament(fitness, stream), _tournament(fitness, stream)
        children = _mutated(*_crossed(codewords, bits, *parents, config, stream), config, stream)
        elite = _best_distinct(fitness)
        codewords, bits = (
            np.vstack([old[elite], new])
            for old, new in zip((codewords, bits), children, strict=True)
        )
        fitness = np.concatenate([fitness[elite], worth_of(problem, *children)])
        breathe(1 / generations)
    best = fitness.argmax()
    return Solution.of(problem, optimize_power(problem, codewords[best], bits[best]))


def _tournament(fitness: FloatArray, stream: np.random.Generator) -> IntArray:
    rivals = stream.integers(len(fitness), size=(_POPULATION - _ELITE, _TOURNAMENT))
    return np.asarray(rivals[np.arange(len(rivals)), fitness[rivals].argmax(axis=1)])


def _best_distinct(fitness: FloatArray) -> IntArray:
    return np.unique(fitness, return_index=True)[1][-_ELITE:]


def _crossed(
    codewords: IntArray,
    bits: IntArray,
    mothers: IntArray,
    fathers: IntArray,
    config: SystemConfig,
    stream: np.random.Generator,
) -> Chains:
    """Each chain comes from either parent, unless the father's beam is one that the mother has."""
    is_shared = (codewords[fathers][:, :, None] == codewords[mothers][:, None]).any(axis=2)
    is_shared &= codewords[fathers] != codewords[mothers]
    is_fathers = (stream.random(is_shared.shape) < 0.5) & ~is_shared
    parents = np.where(is_fathers, fathers[:, None], mothers[:, None])
    chains = np.arange(config.n_chains)
    return codewords[parents, chains], bits[parents, chains]


def _mutated(
    codewords: IntArray, bits: IntArray, config: SystemConfig, stream: np.random.Generator
) -> Chains:
    """About one beam in a child becomes another, most often a strong one, and one bit changes."""
    draws = stream.random((4, *bits.shape))
    others = (config.n_codewords * draws[0] ** 2).astype(np.int64)
    codewords = plain(np.where(draws[1] * config.n_chains < 1, others, codewords), np.int64)
    steps = np.where(draws[2] < 0.5, 1, -1) * (draws[3] * config.n_chains < 1)
    if config.n_sleepers:  # One bit is seldom worth a chain, so it falls asleep or wakes at a leap.
        leaps = np.where(bits > 0, -bits, math.ceil(config.avg_bits))
        steps = np.where(np.abs(draws[2] - 0.5) < 0.2, leaps * (steps != 0), steps)
    bits, strength = (
        plain((bits + steps).clip(0), np.int64),
        stream.random((len(bits), config.n_codewords)),
    )
    repair_chains(
        codewords, bits, strength, config.bit_limits, config.bit_budget, np.zeros(len(bits), bool)
    )
    return codewords, bits
