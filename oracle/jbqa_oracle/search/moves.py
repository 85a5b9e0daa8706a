"""Random neighbors of an allocation. Every move keeps it feasible."""

from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.streams import Handle, uniform

# Log powers. A user is set no lower than OFF, from where a few updates can bring it back.
OFF = -14.0
_SLEEP_SHARE = 0.25  # of the moves, where chains may sleep
_SILENT = -7.0  # relative to the user's standard start


class Rules(NamedTuple):
    n_fixed: int  # the first chains, which no move touches
    limits: IntArray  # [2, M] each chain's fewest and most bits
    budget: int
    can_rebit: bool  # whether an open chain has a choice of bits
    can_exchange: bool  # whether open chains differ, so that it matters which has which beam
    can_switch: bool = True  # whether users are switched on and off, or all have to be served
    cull_every: int = 2  # rounds
    serves_all: bool = False  # whether every user counts, so that beams go to the unheard
    can_sleep: bool = False

    @classmethod
    def of(cls, n_fixed: int, limits: IntArray, budget: int) -> "Rules":
        fewest, most = limits[:, n_fixed:].tolist()
        return cls(
            n_fixed,
            limits,
            budget,
            fewest != most,
            len({*zip(fewest, most, strict=True)}) > 1,
            can_sleep=0 in fewest,
        )


class Candidate(NamedTuple):
    codewords: IntArray  # [M]
    bits: IntArray  # [M]
    log_powers: FloatArray  # [K] of users, or with several antennas of their streams
    levels: FloatArray  # [K] the standard start's log powers, at which a user is switched on


@subroutine
def mutate(
    candidate: Candidate,
    rules: Rules,
    energy: FloatArray,
    odds: FloatArray,
    stream: Handle,
) -> None:
    """Apply one move. `energy` is |gains|² [S, K], and `odds` is scratch of length S + K.

    Where all users are served, each user's energies sum to one.
    """
    n_open = len(candidate.codewords) - rules.n_fixed
    chain = rules.n_fixed + int(uniform(stream) * n_open)
    if rules.can_sleep:
        if uniform(stream) < _SLEEP_SHARE:
            _sleep_or_wake(candidate, chain, rules, energy, odds, stream)
            return
        chain = _awake_chain(candidate.bits, rules, odds, stream)
    can_swap = n_open > 0 and (rules.can_sleep or len(energy) > len(candidate.codewords))
    shares = 0.45 * can_swap + 0.35 * rules.can_rebit + 0.2
    move = uniform(stream) * (shares + 0.25 * rules.can_exchange)
    if not rules.can_switch and (can_swap or rules.can_rebit):
        move = 0.2 + move * (1 - 0.2 / (shares + 0.25 * rules.can_exchange))
    if move < 0.2:
        _switch_users(candidate, odds, stream)
    elif can_swap and move < 0.65:
        _swap_beam(candidate, chain, rules, energy, odds, stream)
    elif move < shares:
        other = rules.n_fixed + int(uniform(stream) * n_open)
        if rules.can_sleep:
            other = _awake_chain(candidate.bits, rules, odds, stream)
        _shift_bits(candidate.bits, chain, other, rules, stream)
    else:
        _exchange_beams(candidate.codewords, chain, rules, odds, stream)


@subroutine
def _exchange_beams(
    codewords: IntArray, chain: int, rules: Rules, odds: FloatArray, stream: Handle
) -> None:
    """Have a chain trade beams with one whose limits are different."""
    fewest, most = rules.limits[0], rules.limits[1]
    for m in range(len(codewords)):
        odds[m] = m >= rules.n_fixed and (fewest[m] != fewest[chain] or most[m] != most[chain])
    other = _choose(odds, len(codewords), stream)
    codewords[chain], codewords[other] = codewords[other], codewords[chain]


@subroutine
def _swap_beam(
    candidate: Candidate,
    chain: int,
    rules: Rules,
    energy: FloatArray,
    odds: FloatArray,
    stream: Handle,
) -> None:
    """Give a chain another beam; often also trade the old beam's main user for the new one's."""
    old = candidate.codewords[chain]
    _take_beam(candidate, chain, rules, energy, odds, stream)
    if rules.can_switch and not rules.serves_all and uniform(stream) < 0.4:
        joining = _joining_user(candidate, energy[candidate.codewords[chain]], odds, stream)
        if uniform(stream) < 0.6:
            _silence_main_user(candidate, energy[old], odds, stream)
        candidate.log_powers[joining] = candidate.levels[joining]


@subroutine
def _sleep_or_wake(
    candidate: Candidate,
    chain: int,
    rules: Rules,
    energy: FloatArray,
    odds: FloatArray,
    stream: Handle,
) -> None:
    """A chain usually has to go to sleep together with a user, and to wake with one."""
    bits, with_user = candidate.bits, rules.can_switch and uniform(stream) < 0.85
    if bits[chain]:
        bits[chain] = bits[chain] if rules.limits[0, chain] else 0
        if with_user and not bits[chain]:
            _silence_main_user(candidate, energy[candidate.codewords[chain]], odds, stream)
        return
    like = bits[_awake_chain(bits, rules, odds, stream)] or 3
    _take_beam(candidate, chain, rules, energy, odds, stream)
    bits[chain] = min(like, rules.limits[1, chain], rules.budget - bits.sum())
    for _ in range(like - bits[chain] if bits[chain] < rules.limits[1, chain] else 0):
        donor = _awake_chain(bits, rules, odds, stream)
        if bits[donor] > max(bits[chain], rules.limits[0, donor]):
            bits[donor], bits[chain] = bits[donor] - 1, min(bits[chain] + 1, rules.limits[1, chain])
    if with_user:
        joining = _joining_user(candidate, energy[candidate.codewords[chain]], odds, stream)
        candidate.log_powers[joining] = candidate.levels[joining]


@subroutine
def _awake_chain(bits: IntArray, rules: Rules, odds: FloatArray, stream: Handle) -> int:
    """An open chain, which is awake if any is."""
    for m in range(len(bits)):
        odds[m] = 0.0 if m < rules.n_fixed else 1.0 if bits[m] else 1e-9
    return _choose(odds, len(bits), stream)


@subroutine
def _take_beam(
    candidate: Candidate,
    chain: int,
    rules: Rules,
    energy: FloatArray,
    odds: FloatArray,
    stream: Handle,
) -> None:
    """One that is free, or that an open chain has in its sleep, which then gets the old one."""
    codewords, bits = candidate.codewords, candidate.bits
    for s in range(len(energy)):
        odds[s] = 1.0 / (1.0 + s / len(codewords))
    if rules.serves_all:
        _favor_the_unheard(codewords, bits, chain, energy, odds)
    for m in range(len(codewords)):
        if bits[m] or m < rules.n_fixed:
            odds[codewords[m]] = 0.0
    new = _choose(odds, len(energy), stream)
    if odds[new] > 0:
        for m in range(len(codewords)):
            codewords[m] = codewords[chain] if codewords[m] == new else codewords[m]
        codewords[chain] = new


@subroutine
def _joining_user(
    candidate: Candidate, energy: FloatArray, odds: FloatArray, stream: Handle
) -> int:
    """A silent user, by what one beam would receive of it."""
    for k in range(len(energy)):
        odds[k] = is_silent(candidate, k) * energy[k] * np.exp(candidate.levels[k])
    return _choose(odds, len(energy), stream)


@subroutine
def _silence_main_user(
    candidate: Candidate, energy: FloatArray, odds: FloatArray, stream: Handle
) -> None:
    for k in range(len(energy)):
        odds[k] = (energy[k] * np.exp(candidate.log_powers[k])) ** 2
    leaving = _choose(odds, len(energy), stream)
    candidate.log_powers[leaving] = candidate.levels[leaving] + OFF


@subroutine
def _favor_the_unheard(
    codewords: IntArray, bits: IntArray, chain: int, shares: FloatArray, odds: FloatArray
) -> None:
    """Odds by what a beam adds to each user, over what the other chains receive of that user."""
    n_codewords, n_users = shares.shape
    needs = odds[n_codewords:]
    for k in range(n_users):
        heard = 0.02
        for m in range(len(codewords)):
            heard += shares[codewords[m], k] if bits[m] and m != chain else 0.0
        needs[k] = 1 / heard
    for s in range(n_codewords):
        worth = 1e-3
        for k in range(n_users):
            worth += min(shares[s, k] * needs[k], 1.0)
        odds[s] = worth * worth


@subroutine
def _shift_bits(bits: IntArray, chain: int, other: int, rules: Rules, stream: Handle) -> None:
    """Add a bit, drop a bit, or move one from `other` to `chain`."""
    move, fewest = uniform(stream), rules.limits[0]
    has_room = bits[chain] < rules.limits[1, chain]
    if move < 0.35 and has_room and bits.sum() < rules.budget:
        bits[chain] += 1
    elif move < 0.7 and has_room and other != chain and bits[other] > fewest[other]:
        bits[chain] += 1
        bits[other] -= 1
    elif bits[chain] > fewest[chain]:
        bits[chain] -= 1
    elif has_room and bits.sum() < rules.budget:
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
        odds[k] = is_silent(candidate, k)
    joining = _choose(odds, n_users, stream)
    if move < 0.7:
        for k in range(n_users):
            odds[k] = 1.0 - odds[k]
        leaving = _choose(odds, n_users, stream)
        log_powers[leaving] = levels[leaving] + OFF
    if move > 0.3:
        log_powers[joining] = levels[joining]


@subroutine
def is_silent(candidate: Candidate, user: int) -> bool:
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
