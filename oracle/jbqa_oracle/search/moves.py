"""Random neighbors of an allocation. Every move keeps it feasible."""

from typing import NamedTuple

import numpy as np

from jbqa_env.arrays import FloatArray, IntArray
from jbqa_env.kernels.compiler import subroutine
from jbqa_env.kernels.streams import Handle, uniform

# Log powers. A user is set no lower than OFF, from where a few updates can bring it back.
OFF = -14.0
_SILENT = -7.0  # relative to the user's standard start


class Rules(NamedTuple):
    n_fixed: int  # the first chains, which no move touches
    min_bits: int
    max_bits: int
    budget: int


class Candidate(NamedTuple):
    codewords: IntArray  # [M]
    bits: IntArray  # [M]
    log_powers: FloatArray  # [K]
    levels: FloatArray  # [K] the standard start's log powers, at which a user is switched on


@subroutine
def mutate(
    candidate: Candidate,
    rules: Rules,
    energy: FloatArray,
    odds: FloatArray,
    stream: Handle,
) -> None:
    """Apply one move. `energy` is |gains|² [S, K], and `odds` is scratch of length S + K."""
    n_open = len(candidate.codewords) - rules.n_fixed
    chain = rules.n_fixed + int(uniform(stream) * n_open)
    can_swap = n_open > 0 and len(energy) > len(candidate.codewords)
    can_rebit = n_open > 0 and rules.max_bits > rules.min_bits
    move = uniform(stream) * (0.45 * can_swap + 0.35 * can_rebit + 0.2)
    if move < 0.2:
        _switch_users(candidate, odds, stream)
    elif can_swap and move < 0.65:
        _swap_beam(candidate, chain, energy, odds, stream)
    else:
        other = rules.n_fixed + int(uniform(stream) * n_open)
        _shift_bits(candidate.bits, chain, other, rules, stream)


@subroutine
def _swap_beam(
    candidate: Candidate,
    chain: int,
    energy: FloatArray,
    odds: FloatArray,
    stream: Handle,
) -> None:
    """Give a chain another beam; often also trade the old beam's main user for the new one's."""
    codewords, _, log_powers, levels = candidate
    n_codewords, n_users = energy.shape
    for s in range(n_codewords):
        odds[s] = 1.0 / (1.0 + s / len(codewords))
    for s in codewords:
        odds[s] = 0.0
    old, new = codewords[chain], _choose(odds, n_codewords, stream)
    codewords[chain] = new
    if uniform(stream) < 0.4:
        for k in range(n_users):
            odds[k] = _is_silent(candidate, k) * energy[new, k] * np.exp(levels[k])
        joining = _choose(odds, n_users, stream)
        if uniform(stream) < 0.6:
            for k in range(n_users):
                odds[k] = (energy[old, k] * np.exp(log_powers[k])) ** 2
            leaving = _choose(odds, n_users, stream)
            log_powers[leaving] = levels[leaving] + OFF
        log_powers[joining] = levels[joining]


@subroutine
def _shift_bits(bits: IntArray, chain: int, other: int, rules: Rules, stream: Handle) -> None:
    """Add a bit, drop a bit, or move one from `other` to `chain`."""
    move = uniform(stream)
    has_room = bits[chain] < rules.max_bits
    if move < 0.35 and has_room and bits.sum() < rules.budget:
        bits[chain] += 1
    elif move < 0.7 and has_room and other != chain and bits[other] > rules.min_bits:
        bits[chain] += 1
        bits[other] -= 1
    elif bits[chain] > rules.min_bits:
        bits[chain] -= 1
    elif bits.sum() < rules.budget:
        bits[chain] += 1


@subroutine
def _switch_users(candidate: Candidate, odds: FloatArray, stream: Handle) -> None:
    """Switch a user on, switch one off, do both, or put all back to the standard start."""
    _, _, log_powers, levels = candidate
    n_users = len(levels)
    move = uniform(stream)
    if move < 0.1:
        for k in range(n_users):
            log_powers[k] = levels[k]
        return
    for k in range(n_users):
        odds[k] = _is_silent(candidate, k)
    joining = _choose(odds, n_users, stream)
    if move < 0.7:
        for k in range(n_users):
            odds[k] = 1.0 - odds[k]
        leaving = _choose(odds, n_users, stream)
        log_powers[leaving] = levels[leaving] + OFF
    if move > 0.3:
        log_powers[joining] = levels[joining]


@subroutine
def _is_silent(candidate: Candidate, user: int) -> bool:
    return bool(candidate.log_powers[user] < candidate.levels[user] + _SILENT)


@subroutine
def _choose(odds: FloatArray, count: int, stream: Handle) -> int:
    """An index below `count`, drawn in proportion to its odds; 0 if all are zero."""
    total, chosen = 0.0, 0
    for i in range(count):
        total += odds[i]
    remaining = uniform(stream) * total
    for i in range(count):
        if odds[i] > 0 and remaining >= 0:
            chosen = i
        remaining -= odds[i]
    return chosen
