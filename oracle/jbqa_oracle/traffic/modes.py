"""A solver for Σ w_k·r_k - V·P, for the few users who are waiting.

A *mode* serves some users on some chains, with their beams, bits and powers. For each set of users,
a menu keeps a mode for every number of chains and a few prices V. Those depend on the channel
alone, so a decision is mostly a look at the menu. Rates are in bit/s/Hz.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.control.power import chain_table
from jbqa_env.kernels.power import LOWEST_LEVEL
from jbqa_env.runtime.compiler import outer_kernel, subroutine
from jbqa_env.runtime.elementary import scaled

MOST_SERVED = 5  # users in one step
_SPARE_CHAINS = 3  # that a mode may have beyond its users
_FAVORITES = 4  # beams of each user, which are the ones that are tried
_PRICES = np.array([1.2, 2.2, 4.0, 0.55, 0.2])  # bit/s/Hz for the watts of a usual chain
_SLOT_BITS = 12


class Mode(NamedTuple):
    """The mode that is being worked on."""

    sizes: IntArray  # [3] its users, its chains, and all chains that are on
    users: IntArray  # [U]
    weights: FloatArray  # [U]
    needs: FloatArray  # [U] rates beyond which a user has nothing left to send
    powers: FloatArray  # [U] fractions of the limits
    rates: FloatArray  # [U]
    beams: IntArray  # [C]
    bits: IntArray  # [C]
    covariance: ComplexArray  # [U, U] scratch
    vectors: ComplexArray  # [2, U] scratch


class Menu(NamedTuple):
    """One channel, and the modes that have been found for it. A set of users has one slot."""

    gains: ComplexArray  # [N, K]
    favorites: IntArray  # [K, any]
    excess: FloatArray  # [bits] β / (1 - β)
    watts: FloatArray  # [bits] of a chain, beyond those of an idle one
    user_watts: FloatArray  # [K] at their limits
    idle_bits: int  # of a chain that is on and has nothing to carry
    usual_bits: int
    budget: int
    reserve: int  # chains that are taken to be on, also beside a smaller mode
    prices: FloatArray  # [L]
    codes: IntArray  # [K] whose exclusive or is a set's slot
    keys: IntArray  # [slots] the set that each holds, or 0
    offers: FloatArray  # [slots, C, L, U + 1] the rates and then the watts of each mode
    powers: FloatArray  # [slots, C, L, U]
    beams: Array  # [slots, C]
    bits: Array  # [slots, C, L, C]
    mode: Mode

    @classmethod
    def of(cls, gains: ComplexArray, config: SystemConfig, reserve: float = 0.0) -> Self:
        (excess, watts), idle = chain_table(config), max(1, config.fewest_bits)
        usual = min(max(idle, config.bit_budget // config.n_chains, 2), config.most_bits)
        size, most = MOST_SERVED, most_chains(config)
        chains, slots = min(most, size + _SPARE_CHAINS), 2 ** min(_SLOT_BITS, config.n_users)
        users, grid = np.arange(config.n_users), (slots, chains, len(_PRICES))
        favorites = np.argsort(-np.abs(gains.T), kind="stable")[:, : max(_FAVORITES, chains)]
        mode = Mode(
            np.zeros(3, np.int64),
            np.zeros(size, np.int64),
            *(np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)),
            *(np.zeros(chains, np.int64), np.zeros(chains, np.int64)),
            np.zeros((size, size), complex),
            np.zeros((2, size), complex),
        )
        return cls(
            np.array(gains, complex, order="C"),
            np.ascontiguousarray(favorites),
            excess.copy(),
            watts - watts[idle],
            config.power_limits / config.amplifier_efficiency,
            idle,
            usual,
            config.bit_budget,
            min(max(round(reserve), config.n_chains - config.n_sleepers), most),
            _PRICES / (watts[usual] - watts[0] + 1e-12),
            np.where(users < _SLOT_BITS, 1 << users % _SLOT_BITS, users * 2654435761 >> 7) % slots,
            np.zeros(slots, np.int64),
            np.zeros((*grid, size + 1), np.float32),
            np.zeros((*grid, size), np.float32),
            np.zeros(grid[:2], np.int16),
            np.zeros((*grid, chains), np.int8),
            mode,
        )


def most_chains(config: SystemConfig) -> int:
    """How many the bit budget lets be on."""
    return min(config.n_chains, config.bit_budget // max(1, config.fewest_bits))


@subroutine
def slot_of(menu: Menu, users: IntArray, count: int) -> int:
    """That of the first so many users, who are in ascending order. It is filled if need be."""
    slot = key = 0
    for i in range(count):
        slot, key = slot ^ menu.codes[users[i]], key * 1024 + users[i] + 1
    if menu.keys[slot] != key:
        menu.keys[slot], menu.mode.sizes[0] = 0, count
        for i in range(count):
            menu.mode.users[i] = users[i]
        _fill(menu, slot)
        menu.keys[slot] = key
    return int(slot)


@subroutine
def most_used(menu: Menu, n_users: int) -> int:
    """The chains of the largest mode for so many users."""
    return min(len(menu.mode.beams), n_users + _SPARE_CHAINS)


@outer_kernel
def _fill(menu: Menu, slot: int) -> None:
    """Add the best beam, again and again. At each price, then settle the bits and the powers."""
    mode, count = menu.mode, menu.mode.sizes[0]
    for level in range(len(menu.prices)):
        _equalize(menu, mode)
        for n in range(most_used(menu, count)):
            mode.sizes[1], mode.sizes[2] = n + 1, max(n + 1, menu.reserve)
            mode.bits[n] = mode.bits[n - 1] if n else menu.usual_bits
            trim(menu, mode)
            if not level:
                menu.beams[slot, n] = _best_beam(menu, mode)
            mode.beams[n], offer = menu.beams[slot, n], menu.offers[slot, n, level]
            if n + 2 < count:  # So few chains cannot tell the users apart.
                offer[MOST_SERVED] = np.inf
                continue
            offer[MOST_SERVED] = refine(menu, menu.prices[level], 1 if n >= count else 2)
            for i in range(count):
                offer[i], menu.powers[slot, n, level, i] = mode.rates[i], mode.powers[i]
            for m in range(n + 1):
                menu.bits[slot, n, level, m] = mode.bits[m]


@subroutine
def _equalize(menu: Menu, mode: Mode) -> None:
    """Equal weights, and powers that hold each user down to the level of the weakest."""
    level = np.inf
    for i in range(mode.sizes[0]):
        gain = menu.gains[menu.favorites[mode.users[i], 0], mode.users[i]]
        mode.powers[i] = gain.real**2 + gain.imag**2 + 1e-30
        mode.weights[i], mode.needs[i], level = 1.0, np.inf, min(level, mode.powers[i])
    for i in range(mode.sizes[0]):
        mode.powers[i] = min(1.0, max(level, LOWEST_LEVEL) / mode.powers[i])


@subroutine
def _best_beam(menu: Menu, mode: Mode) -> int:
    """For the last chain. Each user offers its strongest few that are still free."""
    last, best, highest = mode.sizes[1] - 1, 0, -np.inf
    for i in range(mode.sizes[0]):
        tried = 0
        for beam in menu.favorites[mode.users[i]]:
            is_free = tried < _FAVORITES
            for m in range(last):
                is_free &= mode.beams[m] != beam
            if is_free:
                mode.beams[last], tried = beam, tried + 1
                value = _value(menu, 0.0)
                if value > highest:
                    best, highest = beam, value
    return best


@outer_kernel
def refine(menu: Menu, price: float, sweeps: int) -> float:
    """Change one power or one resolution at a time while that pays. Returns the mode's watts."""
    mode, value = menu.mode, _value(menu, price)
    count, n_chains = mode.sizes[0], mode.sizes[1]
    for sweep in range(sweeps):
        for i in range(count):
            before = mode.powers[i]
            for factor in (1.7, 1 / 1.7) if sweep else (3.0, 1 / 3):
                mode.powers[i] = min(1.0, before * factor)
                trial = value if mode.powers[i] == before else _value(menu, price)
                if trial > value:
                    value = trial
                    break
                mode.powers[i] = before
        for m in range(n_chains):
            for change in (1, -1):
                if not _may_change(menu, mode, m, change):
                    continue
                mode.bits[m] += change
                trial = _value(menu, price)
                if trial > value:
                    value = trial
                    break
                mode.bits[m] -= change
    _value(menu, price)
    return _watts(menu, mode)


@subroutine
def _may_change(menu: Menu, mode: Mode, chain: int, change: int) -> bool:
    is_in_range = menu.idle_bits <= mode.bits[chain] + change < len(menu.watts)
    return is_in_range and change <= _spare_bits(menu, mode)


@subroutine
def trim(menu: Menu, mode: Mode) -> bool:
    """Take bits from the finest chains until the budget holds. Returns whether any had to go."""
    excess = -_spare_bits(menu, mode)
    for _ in range(excess):
        finest = 0
        for m in range(mode.sizes[1]):
            finest = m if mode.bits[m] >= mode.bits[finest] else finest
        mode.bits[finest] -= 1
    return excess > 0


@subroutine
def _spare_bits(menu: Menu, mode: Mode) -> int:
    spare = menu.budget - (mode.sizes[2] - mode.sizes[1]) * menu.idle_bits
    for m in range(mode.sizes[1]):
        spare -= mode.bits[m]
    return int(spare)


@subroutine
def _watts(menu: Menu, mode: Mode) -> float:
    watts = 0.0
    for i in range(mode.sizes[0]):
        watts += menu.user_watts[mode.users[i]] * mode.powers[i]
    for m in range(mode.sizes[1]):
        watts += menu.watts[mode.bits[m]]
    return watts


@outer_kernel
def _value(menu: Menu, price: float) -> float:
    """Σ w·min(r, need) - V·P of the mode, whose rates it fills.

    Each chain changes the covariance of the users' errors by a matrix of rank one.
    """
    mode, count = menu.mode, menu.mode.sizes[0]
    errors, heard, filtered = mode.covariance, mode.vectors[0], mode.vectors[1]
    for i in range(count):
        for j in range(count):
            errors[i, j] = mode.powers[i] if i == j else 0.0
    for m in range(mode.sizes[1]):
        received = 1.0
        for i in range(count):
            heard[i] = menu.gains[mode.beams[m], mode.users[i]]
            received += mode.powers[i] * (heard[i].real ** 2 + heard[i].imag ** 2)
        spread = 1 + menu.excess[mode.bits[m]] * received
        for i in range(count):
            total = 0j
            for j in range(count):
                total += errors[i, j] * heard[j].conjugate()
            filtered[i], spread = total, spread + (heard[i] * total).real
        for i in range(count):
            own = scaled(filtered[i], 1 / spread)
            for j in range(count):
                errors[i, j] -= own * filtered[j].conjugate()
    value = 0.0
    for i in range(count):
        mode.rates[i] = math.log2(mode.powers[i] / max(errors[i, i].real, 1e-12 * mode.powers[i]))
        value += mode.weights[i] * min(mode.rates[i], mode.needs[i])
    return value - price * _watts(menu, mode)
