"""The annealing loop: one walker per SIMD lane, all of them on the same problem."""

from typing import NamedTuple

import numpy as np

from jbqa_env.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.compiler import array_maker, kernel, subroutine
from jbqa_env.kernels.lane_arrays import get, put, width
from jbqa_env.kernels.power import allocate, ascend, equalize, load
from jbqa_env.kernels.pulse import Pulse, beat
from jbqa_env.kernels.streams import Handle, uniform
from jbqa_oracle.search.moves import OFF, Candidate, Rules, mutate

_ITERATIONS = 5  # of warm-started power control after each move
_HOT, _COLD = 0.08, 0.008  # temperatures, in units of one chain's part of the objective
_CULL_EVERY = 2  # rounds


class Walkers(NamedTuple):
    codewords: IntArray  # [walkers, M]
    bits: IntArray  # [walkers, M]
    log_powers: FloatArray  # [walkers, K]
    levels: FloatArray  # [walkers, K]
    value: FloatArray  # [walkers]


@kernel
def anneal(
    gains: ComplexArray,
    table: FloatArray,
    max_power: float,
    kappa: float,
    rules: Rules,
    codewords: IntArray,
    bits: IntArray,
    rounds: int,
    stream: Handle,
    pulse: Pulse,
) -> FloatArray:
    """Replace `codewords` and `bits`, the start, by the best found, and return its powers in watts.

    In a round, every walker tries one move. Now and then the worst walker is replaced by a copy
    of a better one, so that the effort goes where the objective is high.
    """
    (n_codewords, n_users), n_chains = gains.shape, len(codewords)
    bank, scratch, ascent = allocate(n_chains, n_users, max_power, kappa, table.dtype, gains.dtype)
    count = width(bank.gains)
    walkers, trials = _walkers(count, n_chains, n_users), _walkers(count, n_chains, n_users)
    best = _walkers(1, n_chains, n_users)
    energy, odds = np.empty((n_codewords, n_users)), np.empty(n_codewords + n_users)
    for s in range(n_codewords):
        for k in range(n_users):
            energy[s, k] = gains[s, k].real ** 2 + gains[s, k].imag ** 2
    _assign(best.codewords[0], codewords)
    _assign(best.bits[0], bits)
    for lane in range(count):
        _copy(best, 0, walkers, lane)

    for turn in range(rounds + 1):
        if not beat(pulse, turn):
            break
        for lane in range(count):
            _copy(walkers, lane, trials, lane)
            trial = Candidate(
                trials.codewords[lane],
                trials.bits[lane],
                trials.log_powers[lane],
                trials.levels[lane],
            )
            # The first round spreads the walkers out, and leaves one at the start.
            for _ in range(1 if turn else lane):
                mutate(trial, rules, energy, odds, stream)
            load(bank, lane, gains, trial.codewords, trial.bits, table)
        equalize(bank.gains, n_chains, ascent.current)
        for lane in range(count):
            for k in range(n_users):
                level = trials.levels[lane, k] = get(ascent.current, k, lane)
                if turn:
                    put(ascent.current, k, lane, max(trials.log_powers[lane, k], level + OFF))
        ascend(bank, scratch, ascent, _ITERATIONS if turn else 3 * _ITERATIONS)

        temperature = _HOT * (_COLD / _HOT) ** (turn / rounds) / n_chains
        for lane in range(count):
            value = trials.value[lane] = get(ascent.value, 0, lane)
            for k in range(n_users):
                trials.log_powers[lane, k] = get(ascent.best, k, lane)
            if value > walkers.value[lane] * (1 + temperature * np.log(1 - uniform(stream))):
                _copy(trials, lane, walkers, lane)
            if value > best.value[0]:
                _copy(trials, lane, best, 0)
        if turn % _CULL_EVERY == 0:
            _cull(walkers, stream)

    _assign(codewords, best.codewords[0])
    _assign(bits, best.bits[0])
    powers: FloatArray = max_power * np.exp(best.log_powers[0])
    return powers


@subroutine
def _cull(walkers: Walkers, stream: Handle) -> None:
    """Replace the worst walker by the better of two random ones."""
    value, worst = walkers.value, 0
    for lane in range(len(value)):
        if value[lane] < value[worst]:
            worst = lane
    first, second = int(uniform(stream) * len(value)), int(uniform(stream) * len(value))
    _copy(walkers, first if value[first] > value[second] else second, walkers, worst)


@array_maker
def _walkers(count: int, n_chains: int, n_users: int) -> Walkers:
    chains, users = (count, n_chains), (count, n_users)
    codewords, bits = np.zeros(chains, np.int64), np.zeros(chains, np.int64)
    return Walkers(codewords, bits, np.zeros(users), np.zeros(users), np.full(count, -1.0))


@subroutine
def _copy(source: Walkers, i: int, target: Walkers, j: int) -> None:
    for m in range(source.codewords.shape[1]):
        target.codewords[j, m], target.bits[j, m] = source.codewords[i, m], source.bits[i, m]
    for k in range(source.levels.shape[1]):
        target.log_powers[j, k], target.levels[j, k] = source.log_powers[i, k], source.levels[i, k]
    target.value[j] = source.value[i]


@subroutine
def _assign(target: Array, source: Array) -> None:
    """`target[:] = source`, which would take Numba seconds longer to compile."""
    for i in range(len(source)):
        target[i] = source[i]
