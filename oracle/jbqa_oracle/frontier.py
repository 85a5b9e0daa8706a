"""Best-first search among the environment's actions.

An action is written as `picks`: each codeword's bits, or 0 where no awake chain has it.
"""

import heapq
import itertools

import numpy as np

from jbqa_env import Problem, SystemConfig
from jbqa_env.base.arrays import Array, FloatArray, IntArray
from jbqa_env.base.spelling import option
from jbqa_env.control.power import control, earned
from jbqa_env.interface.actions import from_chains, to_chains
from jbqa_env.runtime.threads import breathe
from jbqa_env.system.problem import stack_of

_BLOCK_VALUES = 2**17  # gains that are scored at a time

_FINALISTS = 16  # of an action's neighbors, that get the whole of power control
_TRIALS = 20  # neighbors to look at for each alternative that is wanted


class Frontier:
    """The actions that have been tried on a problem, and what the environment pays for them."""

    def __init__(self, problem: Problem) -> None:
        self.config, self.stack = problem.config, stack_of([problem])
        self.rewards: dict[bytes, float] = {}
        self.waiting: list[tuple[float, bytes, Array]] = []  # a heap, with the best on top

    def untried(self, picks: IntArray) -> IntArray:
        """Those of these actions that have no reward yet, each once."""
        if not self.config.chains_are_alike:
            picks = from_chains(*to_chains(picks, self.config), self.config)
        packed = np.ascontiguousarray(picks, np.uint8).view(f"V{self.config.n_codewords}")
        keys = dict.fromkeys(packed.ravel().tolist())
        return self._picks_of(list(itertools.filterfalse(self.rewards.__contains__, keys)))

    def add(self, picks: IntArray) -> None:
        """Find the rewards of these actions, which are `untried`."""
        size = max(8, _BLOCK_VALUES // self.stack.gains.size)
        for first in range(0, len(picks), size):
            breathe()
            block = picks[first : first + size]
            chains = to_chains(block, self.config)
            outcomes = control(self.stack, *chains)
            rewards = earned(self.stack, *chains, outcomes).objective.tolist()
            keys = map(bytes, block.astype(np.uint8))
            for key, reward, sent in zip(keys, rewards, outcomes.sent, strict=True):
                self.rewards[key] = reward
                heapq.heappush(self.waiting, (-reward, key, sent))

    def pop(self) -> tuple[IntArray, Array]:
        """The best action that has not been popped yet, and its powers or precoders."""
        _, key, sent = heapq.heappop(self.waiting)
        return self._picks_of([key])[0], sent

    def best(self, count: int) -> tuple[IntArray, FloatArray]:
        """The best actions [count, S], best first, and their rewards."""
        keys = heapq.nlargest(count, self.rewards, self.rewards.__getitem__)
        return self._picks_of(keys), np.array([self.rewards[key] for key in keys])

    def _picks_of(self, keys: list[bytes]) -> IntArray:
        picks = np.frombuffer(b"".join(keys), np.uint8)
        return picks.reshape(-1, self.config.n_codewords).astype(np.int64)


def find_alternatives(
    problem: Problem, labels: IntArray, count: int
) -> tuple[IntArray, FloatArray]:
    """The best distinct actions [count, S] among these labels and near them, and their rewards.

    An action's neighbors are first scored with its own powers, which is far quicker than power
    control. The order of the labels has no effect.
    """
    frontier, config = Frontier(problem), problem.config
    frontier.add(frontier.untried(np.unique(labels, axis=0)))
    rounds = trials = 0
    while frontier.waiting:
        is_enough = rounds >= count or (rounds >= 2 and trials >= _TRIALS * count)
        if is_enough and len(frontier.rewards) >= count:
            break
        picks, sent = frontier.pop()
        near = frontier.untried(neighbors(picks, config))
        rounds, trials = rounds + 1, trials + len(near)
        if len(near) > (most := max(_FINALISTS, count)):
            start = np.broadcast_to(sent, (len(near), *sent.shape))
            guesses = control(frontier.stack, *to_chains(near, config), start=start, iterations=1)
            near = near[np.argsort(-guesses.objective, kind="stable")[:most]]
        frontier.add(near)
    if (found := len(frontier.rewards)) < count:
        raise ValueError(
            f"This system has only {found} different actions, so it has no {count} alternatives. "
            f"Use {option('alternatives', found)}."
        )
    return frontier.best(count)


def neighbors(picks: IntArray, config: SystemConfig) -> IntArray:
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
