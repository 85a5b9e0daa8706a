"""Best-first branch and bound."""

import heapq
import math

import numpy as np

from jbqa_env.base.arrays import Array, FloatArray, IntArray
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_env.runtime.pulse import Pulse, beat
from jbqa_oracle.exact.bounds import Node, Space, tighten, upper_bound


@kernel
def branch_and_bound(
    space: Space,
    picks: IntArray,
    powers: FloatArray,
    value: float,
    gap: float,
    max_nodes: int,
    pulse: Pulse,
) -> float:
    """A bound on the optimum. Improves the incumbent, `picks` [S] and `powers` [K], in place."""
    n_codewords, n_users = space.gains.shape
    # An open node is a slot of these two arrays. Slots are reused, and double when they run out.
    bits, boxes = np.zeros((256, 2, n_codewords), np.int8), np.zeros((256, 2, n_users))
    bits[0, 1], boxes[0, 1] = space.max_bits, 1.0
    free = list(range(255, 0, -1))
    tighten(space, _node(bits, boxes, 0))
    queue = [(-upper_bound(space, _node(bits, boxes, 0)), 0)]
    discarded, nodes = 0.0, 1

    while queue and -queue[0][0] > (1 + gap) * value and nodes + 2 <= max_nodes:
        if not beat(pulse, nodes):
            break
        if len(free) < 2:
            free.extend(range(2 * len(bits) - 1, len(bits) - 1, -1))
            bits, boxes = np.concatenate((bits, bits)), np.concatenate((boxes, boxes))
        inherited, slot = heapq.heappop(queue)
        sibling = free.pop()
        node, spare = _node(bits, boxes, slot), _node(bits, boxes, sibling)
        if _open_codeword(node) < 0:
            value = _try_corner(space, node, picks, powers, value)
        _branch(space, node, spare)
        for child in (slot, sibling):
            node, nodes = _node(bits, boxes, child), nodes + 1
            bound = min(-inherited, upper_bound(space, node)) if tighten(space, node) else 0.0
            if bound > (1 + gap) * value:
                heapq.heappush(queue, (-bound, child))
            else:
                discarded = max(discarded, bound)
                free.append(child)
    return max(value, discarded, -queue[0][0] if queue else 0.0)


@array_maker
def _node(bits: Array, boxes: FloatArray, slot: int) -> Node:
    return Node(bits[slot, 0], bits[slot, 1], boxes[slot, 0], boxes[slot, 1])


@subroutine
def _try_corner(
    space: Space, node: Node, picks: IntArray, powers: FloatArray, value: float
) -> float:
    """Make the node's high corner the incumbent, if it is better. Returns the incumbent's value."""
    corner = upper_bound(space, Node(node.most, node.most, node.high, node.high))
    if corner <= value:
        return value
    for s in range(len(picks)):
        picks[s] = node.most[s]
    for k in range(len(powers)):
        powers[k] = node.high[k]
    return corner


@subroutine
def _branch(space: Space, node: Node, other: Node) -> None:
    """Split `node` in two, and leave the upper half in `other`: codewords, bits, then powers."""
    for s in range(len(node.most)):
        other.fewest[s], other.most[s] = node.fewest[s], node.most[s]
    for k in range(len(node.low)):
        other.low[k], other.high[k] = node.low[k], node.high[k]
    s = _open_codeword(node)
    if s < 0:
        user, middle = _widest_power(space, node)
        node.high[user] = other.low[user] = middle
    elif node.fewest[s] == 0:
        node.most[s], other.fewest[s] = 0, space.min_bits
    else:
        node.most[s] = (node.fewest[s] + node.most[s]) // 2
        other.fewest[s] = node.most[s] + 1


@subroutine
def _open_codeword(node: Node) -> int:
    """The first undecided codeword; else that with the widest range of bits; else -1."""
    widest, span = -1, 0
    for s in range(len(node.most)):
        if node.fewest[s] == 0 and node.most[s] > 0:
            return s
        if node.most[s] - node.fewest[s] > span:
            widest, span = s, node.most[s] - node.fewest[s]
    return widest


@subroutine
def _widest_power(space: Space, node: Node) -> tuple[int, float]:
    """The user whose range is widest in log(1 + SNR), and the middle of it on that scale."""
    user, middle, widest = 0, 0.0, -1.0
    for k in range(len(node.low)):
        gain = 1e-30
        for s in range(len(node.most)):
            gain += (node.most[s] > 0) * (space.gains[s, k].real ** 2 + space.gains[s, k].imag ** 2)
        low, high = math.log1p(gain * node.low[k]), math.log1p(gain * node.high[k])
        if high - low > widest:
            user, middle, widest = k, math.expm1(0.5 * (low + high)) / gain, high - low
    return user, min(max(middle, node.low[user]), node.high[user])
