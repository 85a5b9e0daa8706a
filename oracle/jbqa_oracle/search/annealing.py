"""The annealing loop: one walker per SIMD lane, all of them on the same problem."""

from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.bank import (
    LOG_FLOOR,
    Balance,
    allocate,
    drop_absent,
    load,
    load_errors,
    selects,
)
from jbqa_env.kernels.power import Costs, aim, ascend, equalize, put_directions
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_env.runtime.lane_arrays import get, put, width
from jbqa_env.runtime.pulse import Pulse, beat
from jbqa_env.runtime.streams import Handle, uniform
from jbqa_oracle.search.moves import OFF, Candidate, Rules, is_silent, mutate
from jbqa_oracle.search.starts import Seeds

HOT, _COLD = 0.08, 0.008  # temperatures, in units of one chain's part of the objective


class Walkers(NamedTuple):
    codewords: IntArray  # [walkers, M]
    bits: IntArray  # [walkers, M]
    log_powers: FloatArray  # [walkers, J]
    levels: FloatArray  # [walkers, J]
    directions: ComplexArray  # [walkers, J, T], or [walkers, 0, 1] for one antenna each
    value: FloatArray  # [walkers]
    prices: FloatArray  # [walkers, J] of the minimum rates

    @classmethod
    def blank(cls, n_chains: int, costs: Costs, count: int = 1) -> "Walkers":
        """To hold a result. A kernel cannot return one, since Ctrl-C would then crash Numba."""
        size, chains, streams = costs.n_user_antennas, (count, n_chains), (count, len(costs.watts))
        integers = np.zeros(chains, np.int64), np.zeros(chains, np.int64)
        directions = np.zeros((count, streams[1] * (size > 1), size), complex)
        return cls(
            *integers,
            np.zeros(streams),
            np.zeros(streams),
            directions,
            np.full(count, -1.0),
            np.zeros(streams),
        )


@kernel
def anneal(
    gains: ComplexArray,
    energy: FloatArray,
    noise: ComplexArray,
    errors: FloatArray,
    costs: Costs,
    rules: Rules,
    seeds: Seeds,
    users: BoolArray,
    rounds: int,
    iterations: int,
    heat: float,
    best: Walkers,
    stream: Handle,
    pulse: Pulse,
) -> None:
    """Fill the blank `best` with the best that walkers find from the seeds, cooling from `heat`.

    In a round, every walker tries one move, with so many `iterations` of power control. Now and
    then the worst walker is replaced by a copy of a better one, so that the effort goes where the
    objective is high. Rows of `best` from the third on get the walkers as they end. `users`
    [seeds, K] are those that a seed starts with.
    """
    (n_seeds, n_chains), table, watts = seeds.bits.shape, costs.table, costs.watts
    bank, scratch, ascent = allocate(n_chains, costs, table.dtype)
    count, powers, aims = width(bank.gains), ascent.powers, ascent.directions
    walkers, trials = _walkers(count, best), _walkers(count, best)
    odds = np.empty(len(gains) + len(watts))
    for lane in range(count):
        load_errors(bank.balance, lane, errors)
        for m in range(n_chains):
            walkers.codewords[lane, m] = seeds.codewords[lane % n_seeds, m]
            walkers.bits[lane, m] = seeds.bits[lane % n_seeds, m]
        for k in range(len(watts)):
            walkers.log_powers[lane, k] = 0.0 if users[lane % n_seeds, k] else LOG_FLOOR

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
            # The first round spreads the walkers out, and leaves one at each seed.
            for _ in range(1 if turn else lane // n_seeds):
                mutate(trial, rules, energy, odds, stream)
            for k in range(len(watts) if selects(bank.balance) and rules.can_switch else 0):
                trial.log_powers[k] = LOG_FLOOR if is_silent(trial, k) else trial.log_powers[k]
            load(bank, lane, gains, trial.codewords, trial.bits, table, noise)
            put_directions(ascent, lane, trials.directions[lane])
        drop_absent(bank)
        aim(bank, scratch, ascent, turn == 0, costs.steers)
        equalize(bank.gains, bank.awake[0], 1, powers.current)
        for lane in range(count):
            for k in range(len(watts)):
                level = trials.levels[lane, k] = get(powers.current, k, lane)
                if selects(bank.balance) and trials.log_powers[lane, k] == LOG_FLOOR:
                    put(powers.current, k, lane, LOG_FLOOR)
                elif turn:
                    put(powers.current, k, lane, max(trials.log_powers[lane, k], level + OFF))
        _carry_prices(bank.balance, trials.prices, True)
        ascend(bank, scratch, ascent, iterations if turn else 3 * iterations)
        _carry_prices(bank.balance, trials.prices, False)

        temperature = heat * (_COLD / heat) ** (turn / rounds) / n_chains
        for lane in range(count):
            value = trials.value[lane] = get(ascent.value, 0, lane)
            for k in range(len(watts)):
                trials.log_powers[lane, k] = get(powers.best, k, lane)
            for j, u in np.ndindex(aims.best.shape):
                trials.directions[lane, j, u] = get(aims.best, (j, u), lane)
            if value > walkers.value[lane] * (1 + temperature * np.log(1 - uniform(stream))):
                _copy(trials, lane, walkers, lane)
            if value > best.value[0]:
                _copy(trials, lane, best, 0)
            _keep_if_served(bank.balance, trials, lane, best)
        if turn % rules.cull_every == 0:
            _cull(walkers, stream)
    for lane in range(len(best.value) - 2):
        _copy(walkers, lane % count, best, 2 + lane)


@subroutine
def _keep_if_served(balance: Balance | None, trials: Walkers, lane: int, best: Walkers) -> None:
    """Walkers may all end just short of a minimum rate, so row 1 goes by the very objective."""
    if balance is not None and len(best.value) > 1:
        merit = get(balance.merit, 0, lane) if balance.utility.admits else trials.value[lane]
        if merit > best.value[1]:
            _copy(trials, lane, best, 1)
            best.value[1] = merit


@subroutine
def _carry_prices(balance: Balance | None, prices: FloatArray, is_inward: bool) -> None:
    if balance is not None:
        for lane, k in np.ndindex(prices.shape):
            if is_inward:
                put(balance.multipliers, k, lane, prices[lane, k])
            else:
                prices[lane, k] = get(balance.multipliers, k, lane)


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
def _walkers(count: int, like: Walkers) -> Walkers:
    chains, streams = (count, like.bits.shape[1]), (count, like.levels.shape[1])
    codewords, bits = np.zeros(chains, np.int64), np.zeros(chains, np.int64)
    directions = np.zeros((count, *like.directions.shape[1:]), np.complex128)
    return Walkers(
        codewords,
        bits,
        np.zeros(streams),
        np.zeros(streams),
        directions,
        np.full(count, -1.0),
        np.zeros(streams),
    )


@subroutine
def _copy(source: Walkers, i: int, target: Walkers, j: int) -> None:
    for m in range(source.codewords.shape[1]):
        target.codewords[j, m], target.bits[j, m] = source.codewords[i, m], source.bits[i, m]
    for k in range(source.levels.shape[1]):
        target.log_powers[j, k], target.levels[j, k] = source.log_powers[i, k], source.levels[i, k]
        target.prices[j, k] = source.prices[i, k]
    for k, u in np.ndindex(source.directions.shape[1:]):
        target.directions[j, k, u] = source.directions[i, k, u]
    target.value[j] = source.value[i]
