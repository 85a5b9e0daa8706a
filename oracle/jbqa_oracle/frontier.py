"""Best-first search among the environment's actions, for several problems at once.

An action is written as `picks`: each codeword's bits, or 0 where no awake chain has it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jbqa_env import Problem, SystemConfig
from jbqa_env.base.arrays import Array, BoolArray, FloatArray, IntArray
from jbqa_env.base.spelling import option
from jbqa_env.control.power import control, earned
from jbqa_env.interface.actions import from_chains, to_chains
from jbqa_env.runtime.threads import breathe
from jbqa_env.system.problem import stack_of
from jbqa_env.system.stack import Stack

_BLOCK_VALUES = 2**17  # gains that are scored at a time

_FINALISTS = 16  # of an action's neighbors, that get the whole of power control
_TRIALS = 20  # neighbors to look at for each alternative that is wanted


class Actions(NamedTuple):
    """Any number of actions for each problem."""

    owners: IntArray  # [n] the index of each one's problem
    picks: IntArray  # [n, S]

    def take(self, chosen: Array | slice) -> "Actions":
        return Actions(self.owners[chosen], self.picks[chosen])

    def hashes(self) -> Array:
        words = np.column_stack([self.owners, self.picks]).astype(np.uint64)
        return np.asarray(words @ np.random.PCG64(0).random_raw(words.shape[1]))


class Frontier:
    """The actions that have been tried, and what the environment pays for them."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.config, self._stack = problems[0].config, stack_of(problems)
        self.tried = Actions(np.empty(0, np.int64), np.empty((0, self.config.n_codewords), np.int8))
        self.rewards: FloatArray = np.empty(0)
        self._hashes = self.tried.hashes()
        self._is_popped: BoolArray = np.empty(0, bool)
        self._sent: list[Array] = []  # the powers or precoders of each action

    def untried(self, actions: Actions) -> Actions:
        """Those that have no reward yet, each once."""
        if not self.config.chains_are_alike:
            picks = from_chains(*to_chains(actions.picks, self.config), self.config)
            actions = actions._replace(picks=picks)
        hashes, first = np.unique(actions.hashes(), return_index=True)
        return actions.take(np.sort(first[~np.isin(hashes, self._hashes)]))

    def add(self, actions: Actions) -> None:
        """Find the rewards of these actions, which are `untried`."""
        rewards = [self.rewards]
        for _, stack, chains in self._blocks(actions):
            outcomes = control(stack, *chains)
            rewards.append(earned(stack, *chains, outcomes).objective)
            self._sent.extend(outcomes.sent)
        self.rewards = np.concatenate(rewards)
        self.tried = Actions(*map(np.concatenate, zip(self.tried, actions, strict=True)))
        self._hashes = np.append(self._hashes, actions.hashes())
        self._is_popped = np.append(self._is_popped, np.zeros(len(actions.owners), bool))

    def pop(self, among: BoolArray) -> IntArray:
        """For each of these problems, the place in `tried` of its best action not yet popped."""
        waiting = np.flatnonzero(among[self.tried.owners] & ~self._is_popped)
        places = waiting[_best_of_each(self.tried.owners[waiting], self.rewards[waiting], 1)]
        self._is_popped[places] = True
        return places

    def promising(self, actions: Actions, parents: IntArray, count: int) -> Actions:
        """Each problem's `count` best, if they keep the powers of its parent in `tried`."""
        sent = np.array([self._sent[place] for place in parents])
        guesses: list[FloatArray] = [np.empty(0)]
        whose = np.searchsorted(self.tried.owners[parents], actions.owners)
        for block, stack, chains in self._blocks(actions):
            guesses.append(
                control(stack, *chains, start=sent[whose[block]], iterations=1).objective
            )
        return actions.take(_best_of_each(actions.owners, np.concatenate(guesses), count))

    def best(self, count: int) -> tuple[IntArray, FloatArray]:
        """Each problem's best actions [n, count, S], best first, and their rewards [n, count]."""
        places = _best_of_each(self.tried.owners, self.rewards, count).reshape(-1, count)
        return self.tried.picks[places].astype(np.int64), self.rewards[places]

    def _blocks(self, actions: Actions) -> Iterator[tuple[slice, Stack, tuple[IntArray, IntArray]]]:
        size = max(8, _BLOCK_VALUES // self._stack.gains[0].size)
        for block in (slice(first, first + size) for first in range(0, len(actions.owners), size)):
            breathe()
            is_shared = len(self._stack.gains) == 1
            stack = self._stack if is_shared else self._stack.take(actions.owners[block])
            yield block, stack, to_chains(actions.picks[block], self.config)


def _best_of_each(owners: IntArray, values: FloatArray, count: int) -> IntArray:
    """The places of each owner's `count` highest values, by owner and then best first."""
    order = np.lexsort((-values, owners))
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return np.asarray(order[ranks < count])


def find_alternatives(
    problems: Sequence[Problem], labels: IntArray, count: int
) -> tuple[IntArray, FloatArray]:
    """The best distinct actions [n, count, S] near the labels [n, any, S], and their rewards.

    An action's neighbors are first scored with its own powers, which is far quicker than power
    control. Neither the order of the labels nor the other problems have any effect.
    """
    frontier, n = Frontier(problems), len(problems)
    given = Actions(np.arange(n).repeat(labels.shape[1]), labels.reshape(-1, labels.shape[2]))
    frontier.add(frontier.untried(given.take(np.lexsort(given.picks.T))))
    rounds, trials = 0, np.zeros(n, np.int64)
    while True:
        found = np.bincount(frontier.tried.owners, minlength=n)
        is_enough = (rounds >= count) | (rounds >= 2) & (trials >= _TRIALS * count)
        if not len(parents := frontier.pop(~is_enough | (found < count))):
            break
        near = frontier.untried(neighbors(frontier.tried.take(parents), frontier.config))
        frontier.add(frontier.promising(near, parents, max(_FINALISTS, count)))
        rounds, trials = rounds + 1, trials + np.bincount(near.owners, minlength=n)
    if found.min() < count:
        raise ValueError(
            f"This system has only {found.min()} different actions, so it has no {count} "
            f"alternatives. Use {option('alternatives', found.min())}."
        )
    return frontier.best(count)


def neighbors(actions: Actions, config: SystemConfig) -> Actions:
    """All that differ by one beam, by one bit, or by a bit moved between two chains.

    Where chains are unlike, two beams may also exchange theirs. Where they may sleep, one may
    also do so, or wake.
    """
    picks = actions.picks.astype(np.int8)
    # Each change takes bits from a codeword in use, or adds bits to a codeword, or does both.
    rows, sources = np.nonzero(picks)
    before, held = picks[rows], picks[rows, sources, None]
    is_source = np.arange(config.n_codewords) == sources[:, None]
    is_free, is_other = before == 0, (before > 0) & ~is_source
    changes: list[tuple[BoolArray, IntArray | int, IntArray | int]] = [
        (is_free, held, held),  # another beam
        (is_other, 1, 1),  # a bit moved
        (is_source, 0, 1),  # a bit more
        (is_source, 1, 0),  # a bit less
    ]
    if not config.chains_are_alike:
        changes.append((is_other, held - before, held - before))
    if config.n_sleepers:
        changes += [(is_source, held, 0), (is_free, 0, held), (is_free, 0, 1)]

    parents, results = [], []
    for is_target, taken, added in changes:
        chains, targets = np.nonzero(is_target)
        changed, each = before[chains], np.arange(len(chains))
        changed[each, sources[chains]] -= np.broadcast_to(taken, before.shape)[is_target]
        changed[each, targets] += np.broadcast_to(added, before.shape)[is_target]
        parents.append(rows[chains])
        results.append(changed)
    near = Actions(actions.owners[np.concatenate(parents)], np.concatenate(results))
    return near.take(_is_feasible(near.picks, config))


def _is_feasible(picks: IntArray, config: SystemConfig) -> BoolArray:
    """Within the widest of the chains' limits."""
    in_range = (picks == 0) | (config.fewest_bits <= picks) & (picks <= config.most_bits)
    asleep = config.n_chains - np.count_nonzero(picks, axis=1)
    fits = (asleep >= 0) & (asleep <= config.n_sleepers) & (picks.sum(axis=1) <= config.bit_budget)
    return np.asarray(in_range.all(axis=1) & fits)
