"""Where the walkers of `search` begin."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jbqa_env import InfeasibleError, Problem, SystemConfig
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.control.power import control_problems
from jbqa_env.interface.features import most_leverage
from jbqa_env.system.allocation import integers
from jbqa_env.system.beamspace import band_energy
from jbqa_env.system.chains import chain_ranks, match, spread_within
from jbqa_env.system.objective import objective_of
from jbqa_oracle.awake import prefixes, worth_of
from jbqa_oracle.selection_rules import qafas

_SLEEPING_SEEDS = 4
_BLUR = 0.2


class Seeds(NamedTuple):
    codewords: IntArray  # [n, M]
    bits: IntArray  # [n, M]


def strongest_beams(problem: Problem, fixed: Mapping[int, int], limits: IntArray) -> Seeds:
    """The fixed chains first, then the strongest other beams at the best even resolution.

    That is seldom all of a loose budget, and moves would shed the surplus only a bit at a time.
    """
    config = problem.config
    held, held_bits = _checked(fixed, config)
    is_free = np.ones(config.n_codewords, dtype=bool)
    is_free[held] = False
    limits = limits[:, len(held) :]
    order = first_choices(problem)
    codewords = np.concatenate([held, order[is_free[order]][chain_ranks(limits)]])
    spreads = _even_spreads(limits.tobytes(), config.bit_budget - int(held_bits.sum()))
    choices = np.hstack([np.tile(held_bits, (len(spreads), 1)), spreads])
    tiled = np.tile(codewords, (len(choices), 1))
    best = control_problems([problem], tiled, choices).objective.argmax()
    return Seeds(codewords[None], choices[best, None])


def promising_beams(problem: Problem, limits: IntArray) -> Seeds:
    """For a run too short to find them: two sets of beams at the finest even resolution.

    They are those of most leverage and the strongest. The first also come at each coarser
    resolution but the last, which seldom pays.
    """
    strongest = chain_ranks(limits)
    leaned_on = most_leverage(problem.gains[None], problem.config)[0][strongest]
    strongest = first_choices(problem)[strongest]
    finest, *coarser = _even_spreads(limits.tobytes(), problem.config.bit_budget)[::-1]
    bits = np.array([finest, finest, *coarser[:-1]])
    return Seeds(np.array([leaned_on, strongest] + [leaned_on] * (len(bits) - 2)), bits)


def fewer_chains(problem: Problem) -> Seeds:
    """Where chains may sleep: the best few among all numbers of them, for two orders of beams."""
    orders = qafas(problem), first_choices(problem)[: problem.config.n_chains]
    codewords, bits = map(
        np.vstack, zip(*(prefixes(o, problem.config) for o in orders), strict=True)
    )
    best = np.argsort(-worth_of(problem, codewords, bits), kind="stable")[:_SLEEPING_SEEDS]
    return Seeds(codewords[best], bits[best])


def concentrated(problem: Problem, limits: IntArray) -> Seeds:
    """For each number of chains, the whole budget on so many. The best come first."""
    ranks = chain_ranks(limits)
    tops = np.where(ranks < np.arange(1, len(ranks) + 1)[:, None], *limits[::-1])
    spreads = [spread_within(problem.config.bit_budget, np.array([limits[0], top])) for top in tops]
    codewords, bits = np.tile(qafas(problem)[ranks], (len(spreads), 1)), np.array(spreads)
    order = np.argsort(-worth_of(problem, codewords, bits), kind="stable")
    return Seeds(codewords[order], bits[order])


def serves_everyone(config: SystemConfig) -> bool:
    """Whether the objective is of a kind that can do without no user."""
    if config.objective is not None:  # It is, if it would give up half of all rates to keep each.
        rates = np.vstack([np.full(config.n_users, 0.5), 1 - np.eye(config.n_users)])
        halved, *without_one = objective_of(rates, np.ones(len(rates)), config)
        return bool(max(without_one) < halved)
    return config.fairness >= 0.5 or bool(np.all(config.min_rate))


def user_shares(problem: Problem) -> FloatArray:
    """[S, K]: the part of each user's energy that a codeword receives."""
    energy = band_energy(problem.gains, problem.config)
    return np.asarray(energy / np.maximum(energy.sum(axis=0), 1e-300))


def first_choices(problem: Problem, stream: np.random.Generator | None = None) -> IntArray:
    """The codewords by strength, or where all users count or have weights, by what each gains.

    With a stream, it is a random order instead, or one in which what they add is blurred.
    """
    weights = problem.config.weights
    if not serves_everyone(problem.config) and np.ptp(weights) == 0:
        count = problem.config.n_codewords
        return np.arange(count) if stream is None else stream.permutation(count)
    shares, order = user_shares(problem), list[int]()
    heard = np.full(shares.shape[1], 0.01)
    for _ in range(problem.config.n_chains):
        worth = (np.log1p(shares / heard) * weights).sum(axis=1)
        worth *= 1 if stream is None else stream.lognormal(0, _BLUR, len(worth))
        worth[order] = -1
        order.append(int(worth.argmax()))
        heard += shares[order[-1]]
    return np.concatenate([order, np.setdiff1d(np.arange(len(shares)), order)])


@functools.lru_cache(maxsize=256)
def _even_spreads(packed_limits: bytes, budget: int) -> IntArray:
    """[n, chains]: all chains as near to one resolution as limits and budget let them, for each."""
    limits = np.frombuffer(packed_limits, np.int64).reshape(2, -1)
    levels = np.arange(limits.max(initial=0) + 1)[:, None]
    totals = np.unique(np.minimum(levels.clip(*limits).sum(axis=1), budget))
    return np.array([spread_within(total, limits) for total in totals])


def _checked(fixed: Mapping[int, int], config: SystemConfig) -> tuple[IntArray, IntArray]:
    """The codewords and bits of the first chains."""
    if not isinstance(fixed, Mapping):
        raise ValueError(f'fixed is a mapping of codewords to bits, as {{"0": 3}}, not {fixed!r}.')
    # Flags and datasets hold options as JSON, whose keys are strings.
    fixed = {int(key) if str(key).isdecimal() else key: value for key, value in fixed.items()}
    codewords, bits = integers("fixed", list(fixed)), integers("fixed", list(fixed.values()))
    own, others = np.split(config.bit_limits, [len(fixed)], axis=1)
    if len(fixed) <= config.n_chains and all(0 <= s < config.n_codewords for s in fixed):
        if not config.chains_are_alike and ((bits >= 0) & (bits <= config.most_bits)).all():
            codewords, bits = match(codewords, bits, own)
        in_range = ((own[0] <= bits) & (bits <= own[1])).all()
        if in_range and bits.sum() + others[0].sum() <= config.bit_budget:
            return codewords, bits
    raise InfeasibleError(
        f"fixed={dict(fixed)} cannot be completed: there are {config.n_chains} chains, "
        f"{config.n_codewords} codewords, and {config.bit_budget} bits at "
        f"{config.min_bits} to {config.max_bits} per chain. It takes the first chains."
    )
