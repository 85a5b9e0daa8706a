"""The planner's compiled search over beams and bits. Each SIMD lane holds one guess."""

from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.bank import Ascent, Bank, Costs, Scratch, allocate, drop_absent
from jbqa_env.kernels.power import ascend, equalize
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_env.runtime.elementary import clip, log
from jbqa_env.runtime.lane_arrays import get, put, width, zeros
from jbqa_env.runtime.lanes import LaneArray, constant
from jbqa_oracle.search.moves import Rules


class Effort(NamedTuple):
    """A swap is found in three stages, each with fewer candidates and more power iterations."""

    rounds: int = 1
    newcomers: int = 10  # beams that go on from their trial as an extra chain
    finalists: int = 16  # swaps that go on from their quick trial
    quick: int = 4  # iterations
    careful: int = 12


class _Judge(NamedTuple):
    guesses: LaneArray  # [S, K]
    weights: FloatArray  # [GUESSES]
    bonus: FloatArray  # [S]
    table: FloatArray
    bank: Bank
    scratch: Scratch
    ascent: Ascent


@kernel
def search_locally(
    gains: ComplexArray,
    weights: FloatArray,
    bonus: FloatArray,
    costs: Costs,
    rules: Rules,
    effort: Effort,
    codewords: IntArray,
    bits: IntArray,
) -> float:
    """Change the chains, which are all awake, and return their mean log objective plus bonus."""
    guesses, n_chains = zeros(gains.shape[:2], np.complex64), len(codewords)
    for s, k, lane in np.ndindex(gains.shape):
        put(guesses, (s, k), lane, gains[s, k, lane])
    judge = _judge(guesses, weights, bonus, costs, n_chains)
    wider = _judge(guesses, weights, bonus, costs, n_chains + 1)

    value = _value(judge, codewords, bits, effort.careful)
    for _ in range(effort.rounds):
        before, value = value, _swap(judge, wider, codewords, bits, value, effort)
        if value == before:
            break
    if rules.can_exchange:
        value = _exchange_beams(judge, codewords, bits, value, effort.careful)
    return _adjust_bits(judge, codewords, bits, value, rules, effort.careful)


@array_maker
def _judge(
    guesses: LaneArray, weights: FloatArray, bonus: FloatArray, costs: Costs, n_chains: int
) -> _Judge:
    bank, scratch, ascent = allocate(n_chains, costs, np.float32)
    return _Judge(guesses, weights, bonus, costs.table, bank, scratch, ascent)


@array_maker
def _swap(
    judge: _Judge, wider: _Judge, codewords: IntArray, bits: IntArray, value: float, effort: Effort
) -> float:
    """Try the most promising swaps in turn, and keep those that raise `value`. Returns that."""
    n_chains = len(codewords)
    beams, levels = np.empty(n_chains + 1, np.int64), np.empty(n_chains + 1, np.int64)
    for m in range(n_chains):
        beams[m], levels[m] = codewords[m], bits[m]
    levels[-1] = bits.sum() // n_chains
    promise = np.zeros(len(judge.bonus))
    for s in codewords:
        promise[s] = -np.inf
    for s in range(len(promise)):
        if promise[s] == 0:
            beams[-1] = s
            promise[s] = _value(wider, beams, levels, effort.quick)

    trial, quick = beams[:-1], np.full(len(promise) * n_chains, -np.inf)
    for _ in range(min(effort.newcomers, len(promise) - n_chains)):
        s = _pop_best(promise)
        for m in range(n_chains):
            trial[m] = s
            quick[s * n_chains + m] = _value(judge, trial, bits, effort.quick)
            trial[m] = codewords[m]

    for _ in range(min(effort.finalists, len(promise) - n_chains)):
        s, m = divmod(_pop_best(quick), n_chains)
        if s in codewords:
            continue
        trial[m] = s
        offer = _value(judge, trial, bits, effort.careful)
        if offer > value:
            value, codewords[m] = offer, s
        trial[m] = codewords[m]
    return value


@subroutine
def _exchange_beams(
    judge: _Judge, codewords: IntArray, bits: IntArray, value: float, iterations: int
) -> float:
    """Have chains of different resolution trade beams where that raises `value`. Returns that."""
    for m, other in np.ndindex(len(bits), len(bits)):
        if bits[m] > bits[other]:
            codewords[m], codewords[other] = codewords[other], codewords[m]
            offer = _value(judge, codewords, bits, iterations)
            if offer > value:
                value = offer
            else:
                codewords[m], codewords[other] = codewords[other], codewords[m]
    return value


@subroutine
def _adjust_bits(
    judge: _Judge,
    codewords: IntArray,
    bits: IntArray,
    value: float,
    rules: Rules,
    iterations: int,
) -> float:
    """Take a bit from each chain that does better without, and then give one where it pays."""
    fewest, most, budget = rules.limits[0], rules.limits[1], rules.budget
    for change in (-1, 1):
        for m in range(len(bits)):
            if fewest[m] <= bits[m] + change <= most[m] and bits.sum() + change <= budget:
                bits[m] += change
                offer = _value(judge, codewords, bits, iterations)
                if offer > value:
                    value = offer
                else:
                    bits[m] -= change
    return value


@kernel
def _value(judge: _Judge, codewords: IntArray, bits: IntArray, iterations: int) -> float:
    guesses, weights, bonus, table, bank, scratch, ascent = judge
    total, bank.circuit[0] = 0.0, constant(0.0, bank.circuit[0])
    for m in range(len(codewords)):
        total += bonus[codewords[m]]
        bank.excess[m] = constant(table[0, bits[m]], bank.excess[m])
        bank.circuit[0] += table[1, bits[m]]
        for k in range(guesses.shape[1]):
            bank.gains[m, k] = guesses[codewords[m], k]
    drop_absent(bank)
    equalize(bank.gains, len(codewords), 1, ascent.powers.current)
    ascend(bank, scratch, ascent, iterations)
    ascent.value[0] = log(clip(ascent.value[0], 1e-30, 1e30))
    for lane in range(width(guesses)):
        total += get(ascent.value, 0, lane) * weights[lane]
    return total


@subroutine
def _pop_best(values: FloatArray) -> int:
    best = 0
    for i in range(len(values)):
        if values[i] > values[best]:
            best = i
    values[best] = -np.inf
    return best
