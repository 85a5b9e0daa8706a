"""`best-action`: the codewords and bits that the environment pays most for.

`search` chooses powers too, and the environment's power control may not find those. This solver
scores every candidate with the environment's own, so it is the yardstick for an agent's regret.
"""

import heapq
import itertools
import math

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig, optimize_power
from jbqa_env.base.arrays import IntArray
from jbqa_env.base.checks import real_number
from jbqa_env.control.power import control_problems
from jbqa_env.interface.actions import from_chains, to_chains
from jbqa_env.interface.features import most_leverage
from jbqa_env.runtime.threads import breathe
from jbqa_env.system.chains import ranked_even_bits
from jbqa_oracle.search import search
from jbqa_oracle.solution import Solution

_EXPANSIONS = 24
_MOST_BEAM_SETS = 2048  # that are all tried
_MOST_NEIGHBORS = 1024
_BLOCK_VALUES = 2**17  # gains that are scored at a time


def best_action(problem: Problem, stream: np.random.Generator, *, effort: float = 1.0) -> Solution:
    """Best-first search from `search`'s answer, and from every set of beams if they are few.

    Args:
        effort: multiplies the time.
    """
    config, effort = problem.config, real_number("effort", effort, 1e-3, 1e5)
    label = search(problem, stream, effort=effort).allocation
    assert isinstance(label, Allocation)
    beam_sets = most_leverage(problem.gains[None], config)
    if math.comb(config.n_codewords, config.n_chains) <= _MOST_BEAM_SETS:
        everything = itertools.combinations(range(config.n_codewords), config.n_chains)
        beam_sets = np.vstack([beam_sets, list(everything)])
    bits = np.broadcast_to(ranked_even_bits(config), beam_sets.shape)

    frontier = _Frontier(problem)
    frontier.add(from_chains(label.codewords[None], label.bits[None], config))
    frontier.add(from_chains(beam_sets, bits, config))
    for _ in range(math.ceil(effort * _EXPANSIONS)):
        if not frontier.waiting:
            break
        neighbors = _neighbors(frontier.pop(), config)
        frontier.add(stream.permutation(neighbors)[:_MOST_NEIGHBORS])
    return Solution.of(problem, optimize_power(problem, *to_chains(frontier.best(), config)))


class _Frontier:
    """Allocations, written as each codeword's bits or 0, and what the environment pays for them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rewards: dict[bytes, float] = {}
        self.waiting: list[tuple[float, bytes]] = []  # a heap, with the best on top

    def add(self, picks: IntArray) -> None:
        config, gains = self.problem.config, self.problem.gains
        if not config.chains_are_alike:
            picks = from_chains(*to_chains(picks, config), config)
        keys = [key for key in map(bytes, picks.astype(np.uint8)) if key not in self.rewards]
        size = max(8, _BLOCK_VALUES // gains.size)
        for block in (keys[first : first + size] for first in range(0, len(keys), size)):
            breathe()
            chains = to_chains(_picks_of(b"".join(block)).reshape(len(block), -1), config)
            rewards = control_problems([self.problem], *chains).objective.tolist()
            for key, reward in zip(block, rewards, strict=True):
                self.rewards[key] = reward
                heapq.heappush(self.waiting, (-reward, key))

    def pop(self) -> IntArray:
        return _picks_of(heapq.heappop(self.waiting)[1])

    def best(self) -> IntArray:
        return _picks_of(max(self.rewards, key=self.rewards.__getitem__))


def _picks_of(key: bytes) -> IntArray:
    return np.frombuffer(key, np.uint8).astype(np.int64)


def _neighbors(picks: IntArray, config: SystemConfig) -> IntArray:
    """All that differ by one beam, by one bit, or by a bit moved between two chains.

    Where chains are unlike, two beams may also exchange theirs. Where they may sleep, one may
    also do so, or wake.
    """
    used, unit = picks > 0, np.eye(len(picks), dtype=np.int8)
    on, off = unit[used], unit[~used]
    swaps = (off[None] - on[:, None]) * picks[used, None, None].astype(np.int8)
    moves = on[None] - on[:, None]
    gaps = (picks[used, None] - picks[used]).astype(np.int8)[..., None]
    exchanges = () if config.chains_are_alike else moves * gaps
    steps = [*swaps, *moves, on, -on, *exchanges]
    if config.n_sleepers:
        steps += [-on * picks[used, None], *(off * bits for bits in {1, *picks[used].tolist()})]
    found = picks.astype(np.int8) + np.vstack(steps).astype(np.int8)
    in_range = (found == 0) | (config.fewest_bits <= found) & (found <= config.most_bits)
    asleep = config.n_chains - np.count_nonzero(found, axis=1)
    feasible = in_range.all(axis=1) & (asleep >= 0) & (asleep <= config.n_sleepers)
    feasible &= found.sum(axis=1) <= config.bit_budget
    return np.asarray(found[feasible])
