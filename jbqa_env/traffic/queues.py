"""The queues and the waking chains of an episode. The rules' simulations run the same code.

Files have one size, so a queue is one number: its backlog, in files.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.traffic.settings import Flow

ASLEEP = -1
_ROUNDING = 1e-9  # of a file. A rest below it counts as delivered.
_MOST_IN_ONE_DRAW = 500.0  # of a Poisson mean, whose e^-mean must not underflow
_U = np.uint64


class Queues(NamedTuple):
    """The state of n episodes."""

    backlog: FloatArray  # [n, K] files, of which the oldest may be a fraction
    waits: IntArray  # [n, M] steps until each chain is ready, in ascending order, and then ASLEEP
    keys: IntArray  # [n] from which all arrivals follow

    @classmethod
    def blank(cls, count: int, n_users: int, n_chains: int) -> Self:
        waits = np.full((count, n_chains), ASLEEP, np.int64)
        return cls(np.zeros((count, n_users)), waits, np.zeros(count, np.int64))


def count_files(backlog: FloatArray) -> IntArray:
    return np.asarray(np.ceil(backlog - _ROUNDING), np.int64)


@subroutine
def files_in(backlog: float) -> float:
    return float(np.ceil(backlog - _ROUNDING))


@subroutine
def switch(waits: IntArray, n_on: int, wake_steps: int) -> int:
    """Have so many chains on, and return how many of them are ready."""
    ready = 0
    for m in range(len(waits)):
        if m >= n_on:
            waits[m] = ASLEEP
        elif waits[m] == ASLEEP:
            waits[m] = wake_steps
        ready += waits[m] == 0
    return ready


@subroutine
def served(backlog: float, most: float) -> float:
    """What is left of a backlog after a step that can deliver this much."""
    return backlog - most if backlog - most > _ROUNDING else 0.0


@subroutine
def tick(waits: IntArray) -> None:
    for m in range(len(waits)):
        waits[m] -= waits[m] > 0


@subroutine
def arrivals(key: int, step: int, user: int, mean: float) -> int:
    """A Poisson number that depends on these arguments alone, by inversion."""
    count, word = 0, _mixed(_mixed(_U(key + step)) + _U(user))
    while mean > 0:
        part, word = min(mean, _MOST_IN_ONE_DRAW), _mixed(word)
        left, chance, found = float(word >> _U(11)) * 2.0**-53, math.exp(-part), 0
        while left >= chance > 0:
            left, found = left - chance, found + 1
            chance *= part / found
        count, mean = count + found, mean - part
    return count


@subroutine
def _mixed(word: np.uint64) -> np.uint64:
    """A step of SplitMix64."""
    word += _U(0x9E3779B97F4A7C15)
    word = (word ^ word >> _U(30)) * _U(0xBF58476D1CE4E5B9)
    word = (word ^ word >> _U(27)) * _U(0x94D049BB133111EB)
    return word ^ word >> _U(31)


@kernel
def begin_step(
    queues: Queues, wake_steps: int, due: BoolArray, bits: IntArray, carrying: IntArray
) -> None:
    """Switch the chains for these bits [n, M]. `carrying` gets those of the chains with data."""
    for row in range(len(due)):
        n_on = 0
        for resolution in bits[row]:
            n_on += resolution > 0
        ready = switch(queues.waits[row], n_on, wake_steps) if due[row] else 0
        for m in range(bits.shape[1]):
            carrying[row, m] = bits[row, m] if ready else 0
            ready -= carrying[row, m] > 0


@kernel
def end_step(
    queues: Queues,
    flow: Flow,
    rows: IntArray,
    steps: IntArray,
    rates: FloatArray,
    delivered: FloatArray,
    arrived: IntArray,
) -> None:
    """Serve these rows at their rates, and let files arrive. The last three have a row for each."""
    for i, row in enumerate(rows):
        backlog = queues.backlog[row]
        for k in range(len(backlog)):
            left = served(backlog[k], rates[i, k] * flow.drain)
            delivered[i, k] = backlog[k] - left
            arrived[i, k] = arrivals(queues.keys[row], steps[row], k, flow.means[k])
            backlog[k] = left + arrived[i, k]
        tick(queues.waits[row])
