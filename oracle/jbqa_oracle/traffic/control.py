"""Drift plus penalty with waking chains, compiled: one decision, and many in a simulation.

A decision weighs the waiting users, and finds the best mode for each number of chains. It then
chooses how many chains are on, and plays the best mode that the ready ones allow.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.control.power import chain_table
from jbqa_env.runtime.compiler import kernel, outer_kernel, subroutine
from jbqa_env.traffic.queues import ASLEEP, arrivals, files_in, served, switch, tick
from jbqa_env.traffic.settings import Flow
from jbqa_oracle.traffic.modes import (
    MOST_SERVED,
    Menu,
    most_chains,
    most_used,
    refine,
    slot_of,
    trim,
)

HIDDEN, USER_INPUTS, CHAIN_INPUTS, CHAIN_OUTPUTS = 8, 9, 10, 3  # of the learned networks
_USUAL_PRICE, _USUAL_LOAD = 0.2, 2.4  # watts per file, and bit/s/Hz


class Scheme(NamedTuple):
    """How a rule decides.

    A user's weight is backlog^a · files^b / (oldest + `tail_offset`)^c, times the price of a file.
    All three are counted in files.
    """

    price: float = 1.0  # V, of a watt
    wake_price: float = 0.0  # in watts, of each chain that begins to wake
    timer: float = 0.0  # steps for which a chain stays on that is not needed
    reserve: float = 0.0  # chains that stay on in any case
    backlog_power: float = 0.0  # a
    files_power: float = 0.0  # b
    tail_power: float = 0.0  # c
    tail_offset: float = 0.3
    caps_rates: bool = True  # whether a rate counts only as far as its user has data
    # A learned controller's two networks, as from `_network`. A rule has none.
    user_network: FloatArray = np.empty(0)
    chain_network: FloatArray = np.empty(0)


class Station(NamedTuple):
    """The state of one episode, and scratch for its decisions."""

    backlog: FloatArray  # [K]
    waits: IntArray  # [M]
    unneeded: IntArray  # [1] steps for which more chains have been on than were needed
    fewest: int  # chains that are on
    most: int
    asleep_watts: float  # of the whole receiver
    idle_watts: float  # that a chain adds by being on
    weights: FloatArray  # [K]
    needs: FloatArray  # [K] as in `Mode`
    listed: IntArray  # [2, U] the users that are considered, and a set of them
    values: FloatArray  # [M + 1] of the best mode with at most so many chains
    modes: IntArray  # [M + 1, 3] that mode: its users as a mask on `listed`, chains and price
    work: FloatArray  # [3, any] of the networks

    @classmethod
    def of(cls, config: SystemConfig) -> Self:
        watts, count = chain_table(config)[1], config.n_chains
        return cls(
            np.zeros(config.n_users),
            np.full(count, ASLEEP, np.int64),
            np.zeros(1, np.int64),
            count - config.n_sleepers,
            most_chains(config),
            count * watts[0],
            watts[max(1, config.fewest_bits)] - watts[0],
            np.zeros(config.n_users),
            np.zeros(config.n_users),
            np.zeros((2, MOST_SERVED), np.int64),
            np.zeros(count + 1),
            np.zeros((count + 1, 3), np.int64),
            np.zeros((3, CHAIN_INPUTS)),
        )


class Deviation(NamedTuple):
    """How a rollout departs from its scheme, in its first few steps."""

    steps: int = 0
    chains: int = -1  # that are on, or -1 for the scheme's choice
    dearness: float = 1.0  # multiplies the price of a watt


@outer_kernel
def simulate(
    menu: Menu,
    flow: Flow,
    scheme: Scheme,
    station: Station,
    key: int,
    n_steps: int,
    deviation: Deviation,
) -> float:
    """The cost of so many steps from the station's state, which it changes."""
    cost, backlog, mode = 0.0, station.backlog, menu.mode
    for step in range(n_steps):
        departs = step < deviation.steps
        dearness, chains = (deviation.dearness, deviation.chains) if departs else (1.0, -1)
        cost += decide(menu, flow, scheme, station, chains, dearness, False)
        for k in range(len(backlog)):
            cost += flow.prices[k] * files_in(backlog[k])
        for i in range(mode.sizes[0]):
            backlog[mode.users[i]] = served(backlog[mode.users[i]], mode.rates[i] * flow.drain)
        for k in range(len(backlog)):
            backlog[k] += arrivals(key, step + 1, k, flow.means[k])
        tick(station.waits)
    return cost


@kernel
def roll_out(
    menu: Menu,
    flow: Flow,
    scheme: Scheme,
    station: Station,
    key: int,
    n_steps: int,
    deviation: Deviation,
) -> float:
    """The same with an estimate of what the files that are left will cost. The state is kept."""
    backlog, waits, unneeded = station.backlog.copy(), station.waits.copy(), station.unneeded[0]
    cost = simulate(menu, flow, scheme, station, key, n_steps, deviation)
    for k in range(len(backlog)):
        if station.backlog[k] and flow.prices[k]:
            steps = station.backlog[k] / (max(_rate_alone(menu, station, k), 0.5) * flow.drain)
            cost += steps * (flow.prices[k] + 2 * station.idle_watts)
        station.backlog[k] = backlog[k]
    for m in range(len(waits)):
        station.waits[m] = waits[m]
    station.unneeded[0] = unneeded
    return cost


@outer_kernel
def decide(
    menu: Menu,
    flow: Flow,
    scheme: Scheme,
    station: Station,
    chains: int,
    dearness: float,
    refines: bool,
) -> float:
    """Switch the station's chains, and leave the step's mode in the menu. Returns the watts.

    Args:
        chains, dearness: as in `Deviation`.
        refines: whether to fit the mode to the very weights, which takes most of the time.
    """
    price, on = scheme.price * dearness, 0
    for wait in station.waits:
        on += wait != ASLEEP
    n_listed = _weigh(menu, flow, scheme, station, on)
    _find_modes(menu, station, n_listed, price)
    wanted = _count_chains(menu, flow, scheme, station, on, price)
    on = wanted if chains < 0 else min(max(chains, station.fewest), station.most)
    ready = switch(station.waits, on, flow.wake_steps)
    watts, mode = _take(menu, station, station.modes[ready]), menu.mode
    mode.sizes[2] = on
    if mode.sizes[0] and (trim(menu, mode) or refines):
        watts = refine(menu, price, 3 if refines else 0)
    return station.asleep_watts + on * station.idle_watts + watts


@subroutine
def _weigh(menu: Menu, flow: Flow, scheme: Scheme, station: Station, on: int) -> int:
    """Fill the weights, and list the most promising users in ascending order. Returns how many."""
    listed, promise, count = station.listed[0], station.work[2], 0
    if len(scheme.user_network):
        _describe_station(menu, flow, station, on)
    for k, backlog in enumerate(station.backlog):
        if not (backlog and flow.prices[k]):
            continue
        files, alone = files_in(backlog), _rate_alone(menu, station, k)
        oldest = backlog - files + 1
        weight = scheme.backlog_power * math.log(backlog) + scheme.files_power * math.log(files)
        weight -= scheme.tail_power * math.log(oldest + scheme.tail_offset)
        if len(scheme.user_network):
            inputs = station.work[0]
            inputs[5], inputs[6] = min(math.log(files), 3.0), 2 * oldest - 1
            inputs[7] = max(math.log(alone / 3), -3.0)
            inputs[8] = min(math.log1p(oldest / (alone * flow.drain)) - 1, 3.0)
            _network(scheme.user_network, inputs, USER_INPUTS, station.work[1], 1)
            weight += station.work[1, 0]
        station.weights[k] = math.exp(weight) * flow.prices[k] / _USUAL_PRICE
        station.needs[k] = backlog / flow.drain if scheme.caps_rates else np.inf
        own = station.weights[k] * min(alone, station.needs[k])
        if count == MOST_SERVED:
            least = 0
            for i in range(count):
                least = i if promise[i] < promise[least] else least
            if own <= promise[least]:
                continue
            count -= 1
            for i in range(least, count):
                listed[i], promise[i] = listed[i + 1], promise[i + 1]
        listed[count], promise[count], count = k, own, count + 1
    return count


@subroutine
def _rate_alone(menu: Menu, station: Station, user: int) -> float:
    """On one chain, at a usual price."""
    station.listed[1, 0] = user
    return float(max(menu.offers[slot_of(menu, station.listed[1], 1), 0, 0, 0], 1e-9))


@subroutine
def _find_modes(menu: Menu, station: Station, n_listed: int, price: float) -> None:
    values, modes, users = station.values, station.modes, station.listed[1]
    weights, needs = station.work[1], station.work[2]
    for n in range(len(values)):
        values[n], modes[n, 0] = 0.0, 0
    for mask in range(1, 1 << n_listed):
        count = _members(station, mask)
        offers = menu.offers[slot_of(menu, users, count)]
        for i in range(count):
            weights[i], needs[i] = station.weights[users[i]], station.needs[users[i]]
        for n in range(max(0, count - 2), most_used(menu, count)):
            for level in range(offers.shape[1]):
                value = -price * offers[n, level, MOST_SERVED]
                for i in range(count):
                    value += weights[i] * min(offers[n, level, i], needs[i])
                if value > values[n + 1]:
                    values[n + 1] = value
                    modes[n + 1, 0], modes[n + 1, 1], modes[n + 1, 2] = mask, n, level
    for n in range(1, len(values)):
        if values[n] <= values[n - 1]:
            values[n] = values[n - 1]
            for i in range(3):
                modes[n, i] = modes[n - 1, i]


@subroutine
def _members(station: Station, mask: int) -> int:
    count = 0
    for i in range(MOST_SERVED):
        if mask >> i & 1:
            station.listed[1, count], count = station.listed[0, i], count + 1
    return count


@subroutine
def _count_chains(
    menu: Menu, flow: Flow, scheme: Scheme, station: Station, on: int, price: float
) -> int:
    """How many are to be on. A learned controller also values each for the files to come."""
    wake_price, reserve, worth = scheme.wake_price * (flow.wake_steps > 0), 0.0, 0.0
    if len(scheme.chain_network):
        _describe_station(menu, flow, station, on)
        outputs = station.work[1]
        _network(scheme.chain_network, station.work[0], CHAIN_INPUTS, outputs, CHAIN_OUTPUTS)
        wake_price, reserve = wake_price * math.exp(outputs[0]), 2 * outputs[1]
        worth = 2 * station.idle_watts * math.exp(outputs[2])
    best, highest, bonus = 0, -np.inf, 0.0
    for n in range(station.most + 1):
        if n and worth:
            bonus += worth / (1 + math.exp(n - reserve))
        watts = n * station.idle_watts + wake_price * max(0, n - on) - bonus
        if station.values[n] - price * watts > highest:
            best, highest = n, station.values[n] - price * watts
    best = min(max(best, station.fewest, round(scheme.reserve)), station.most)
    station.unneeded[0] = station.unneeded[0] + 1 if best < on else 0
    if 0 < station.unneeded[0] <= scheme.timer:
        return on
    station.unneeded[0] = 0
    return on - 1 if best < on and scheme.timer >= 1 else best


@subroutine
def _take(menu: Menu, station: Station, chosen: IntArray) -> float:
    """Copy a mode out of the menu, and return its watts."""
    mode, n, level = menu.mode, chosen[1], chosen[2]
    count = _members(station, chosen[0])
    if not count:
        mode.sizes[0] = mode.sizes[1] = 0
        return 0.0
    slot = slot_of(menu, station.listed[1], count)
    mode.sizes[0], mode.sizes[1] = count, n + 1
    for i in range(count):
        k = mode.users[i] = station.listed[1, i]
        mode.weights[i], mode.needs[i] = station.weights[k], station.needs[k]
        mode.rates[i], mode.powers[i] = (
            menu.offers[slot, n, level, i],
            menu.powers[slot, n, level, i],
        )
    for m in range(n + 1):
        mode.beams[m], mode.bits[m] = menu.beams[slot, m], menu.bits[slot, n, level, m]
    return float(menu.offers[slot, n, level, MOST_SERVED])


@outer_kernel
def _describe_station(menu: Menu, flow: Flow, station: Station, on: int) -> None:
    """Fill the networks' inputs. That of the users shares the first five."""
    files = work = waiting = load = price = 0.0
    soonest = 50.0
    for k, backlog in enumerate(station.backlog):
        load, price = load + flow.means[k] / flow.drain, max(price, flow.prices[k])
        if backlog and flow.prices[k]:
            steps = backlog / (_rate_alone(menu, station, k) * flow.drain)
            files, work, waiting = files + files_in(backlog), work + steps, waiting + 1
            soonest = min(soonest, steps)
    ready = 0
    for wait in station.waits:
        ready += wait == 0
    inputs = station.work[0]
    inputs[0] = min(max(math.log(load / _USUAL_LOAD + 1e-9), -3.0), 3.0)
    inputs[1] = min(max(math.log(price / _USUAL_PRICE + 1e-9), -3.0), 3.0) / 2
    inputs[2], inputs[3] = min(math.log1p(files), 4.0) - 1, ready / 2 - 1
    inputs[4], inputs[5] = min(math.log1p(work), 8.0) / 2 - 1, on / 2 - 1
    inputs[6], inputs[7] = min(math.log1p(waiting), 3.0) - 1, math.log1p(soonest) / 2 - 1
    inputs[8], inputs[9] = 1.0 * (files == 0), min(math.log1p(flow.wake_steps), 4.0) - 1.6


@subroutine
def _network(
    weights: FloatArray, inputs: FloatArray, n_inputs: int, outputs: FloatArray, n_outputs: int
) -> None:
    """Two dense layers with a softsign between them, and a third straight from input to output.

    The weights are those three matrices by rows, and then the first two layers' biases.
    """
    second = HIDDEN * n_inputs
    direct = second + n_outputs * HIDDEN
    biases = direct + n_outputs * n_inputs
    for o in range(n_outputs):
        outputs[o] = weights[biases + HIDDEN + o]
        for i in range(n_inputs):
            outputs[o] += weights[direct + o * n_inputs + i] * inputs[i]
    for h in range(HIDDEN):
        total = weights[biases + h]
        for i in range(n_inputs):
            total += weights[h * n_inputs + i] * inputs[i]
        for o in range(n_outputs):
            outputs[o] += weights[second + o * HIDDEN + h] * total / (1 + abs(total))
