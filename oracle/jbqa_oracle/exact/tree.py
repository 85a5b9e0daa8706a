"""One walk through the tree, depth first, that closes all nodes below a threshold."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.runtime.compiler import Pinned, kernel, subroutine
from jbqa_env.runtime.lane_arrays import WIDE, get, zeros
from jbqa_env.runtime.threads import own_cores, thread_map
from jbqa_oracle.exact.bounds import blank_work, bound
from jbqa_oracle.exact.branching import choose, split
from jbqa_oracle.exact.nodes import (
    FEWEST,
    HIGH,
    LANES,
    LOW,
    MOST,
    OPTIONAL,
    Space,
    blank_nodes,
    copy,
    load,
    tighten,
    unload,
)

_KERNELS = Pinned()
_BRANCHES = 32  # whatever the number of cores is, so that it has no effect on the result
_QUOTAS = 512, 8192  # of a branch in a round: the least and the most nodes
_GROWTH = 256  # of a branch in a round, at most
_WORTH_REPEATING = 0.45  # The parts by which narrowing has cut the users' ranges add up to this.


class Branch(NamedTuple):
    tree: int  # the place of its `Space`
    stack: FloatArray  # its open nodes, with the deepest last


class Walk:
    """It goes in rounds, in which branches are worked on side by side.

    Attributes:
        branches: the walk is over when none is left.
    """

    def __init__(self, spaces: Sequence[Space]) -> None:
        self._spaces, self._done = spaces, 0
        self.branches = [Branch(tree, space.root()[None]) for tree, space in enumerate(spaces)]

    def advance(self, threshold: float, most: int) -> int:
        """One round of about so many nodes at most. Returns how many were bounded."""
        active, waiting = self.branches[:_BRANCHES], self.branches[_BRANCHES:]
        quota = min(int(np.clip(self._done // (4 * _BRANCHES), *_QUOTAS)), most // len(active) + 1)

        def work_on(branch: Branch) -> tuple[Branch, int]:
            tree, nodes = branch
            stack = np.concatenate([nodes, np.empty((_GROWTH, *nodes.shape[1:]))])
            arguments = self._spaces[tree], stack, len(nodes), threshold, quota
            size, done = _KERNELS.call(descend, *arguments)
            return Branch(tree, stack[:size]), done

        results = thread_map(work_on, active, own_cores())
        self.branches = _spread([each for each, _ in results if len(each.stack)] + waiting)
        self._done += (done := sum(count for _, count in results))
        return done

    def leaves(self) -> Iterator[tuple[int, IntArray, FloatArray]]:
        """The tree, the bits [S] and the powers of each branch's deepest node with settled bits."""
        for tree, stack in self.branches[:_BRANCHES]:
            space = self._spaces[tree]
            n_beams, n_users = space.gains.shape
            optional, fewest, most = (stack[:, row, :n_beams] for row in (OPTIONAL, FEWEST, MOST))
            is_settled = ((most == 0) | ((fewest == most) & (optional == 0))).all(axis=1)
            fits = ((most > 0).sum(axis=1) == space.n_chains) & (most.sum(axis=1) <= space.budget)
            for place in np.flatnonzero(is_settled & fits)[-1:]:
                powers = stack[place, [LOW, HIGH], :n_users].mean(axis=0)
                yield tree, most[place].astype(np.int64), powers


def _spread(branches: list[Branch]) -> list[Branch]:
    """Halve the largest branches until there are enough."""
    while 0 < len(branches) < _BRANCHES:
        branches.sort(key=lambda branch: len(branch.stack))
        tree, stack = branches[-1]
        if len(stack) < 2 * LANES:
            break
        branches[-1:] = Branch(tree, stack[::2]), Branch(tree, stack[1::2])
    return branches


@kernel
def descend(
    space: Space, stack: FloatArray, size: int, threshold: float, quota: int
) -> tuple[int, int]:
    """Bound and split the deepest nodes. Returns the stack's new size, and how many it bounded."""
    nodes, work, found, done = blank_nodes(space), blank_work(space), zeros((2,), WIDE), 0
    widths = zeros((space.gains.shape[1],), WIDE)
    while size and done < quota and size + LANES <= len(stack):
        count = min(size, LANES)
        size, done = size - count, done + count
        for lane in range(LANES):
            load(space, nodes, lane, stack[size + min(lane, count - 1)], threshold)
        for k in range(len(widths)):
            widths[k] = nodes.box[HIGH, k] - nodes.box[LOW, k]
        found[0] = bound(space, nodes, work)
        found[1] = choose(space, nodes, work)
        for lane in range(count):
            if get(found, 0, lane) < 0:
                continue
            first, second, cut = stack[size], stack[size + 1], 0.0
            unload(nodes, lane, first)
            for k in range(len(widths)):
                cut += 1 - (first[HIGH, k] - first[LOW, k] + 1e-9) / (get(widths, k, lane) + 1e-9)
            if cut > _WORTH_REPEATING:
                size += tighten(space, first)
            else:
                copy(first, second)
                split(space, work, lane, int(get(found, 1, lane)), first, second)
                size += _keep_possible(space, first, second)
    return size, done


@subroutine
def _keep_possible(space: Space, first: FloatArray, second: FloatArray) -> int:
    """Move those of the two that hold any allocation to the front, and return how many do."""
    if tighten(space, first):
        return 1 + tighten(space, second)
    copy(second, first)
    return int(tighten(space, first))
