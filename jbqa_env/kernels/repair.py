"""Making chains feasible. `interface.actions.repair` and `system.chains.match` state the rules.

`limits` [2, M] has each chain's fewest and most bits.
"""

import numpy as np

from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.runtime.lane_arrays import scalar_zeros


@kernel
def repair_chains(
    codewords: IntArray,
    bits: IntArray,
    strength: FloatArray,
    limits: IntArray,
    budget: int,
    repaired: BoolArray,
) -> None:
    """Make codewords and bits [n, M] feasible in place. Sets `repaired` [n] where they change.

    `strength` [n, S] ranks the codewords. Of two that are equal, the first is the stronger.
    """
    owners = scalar_zeros((strength.shape[1],), np.int64)
    for row in range(len(codewords)):
        moved = _separate(codewords[row], bits[row], limits[0], strength[row], owners)
        repaired[row] |= _trim(codewords[row], bits[row], strength[row], limits, budget) or moved


@subroutine
def _separate(
    codewords: IntArray, bits: IntArray, fewest: IntArray, strength: FloatArray, owners: IntArray
) -> bool:
    """Whether an awake chain had to move. Those choose first, so a sleeping one has no effect."""
    for s in range(len(owners)):
        owners[s] = -1
    moved = False
    for is_awake in (True, False):
        for m in range(len(codewords)):
            if (bits[m] + fewest[m] > 0) == is_awake and owners[codewords[m]] < 0:
                owners[codewords[m]] = m
        for m in range(len(codewords)):
            if (bits[m] + fewest[m] > 0) == is_awake and owners[codewords[m]] != m:
                free = -1
                for s in range(len(owners)):
                    if owners[s] < 0 and (free < 0 or strength[s] > strength[free]):
                        free = s
                codewords[m], owners[free], moved = free, m, moved or is_awake
    return moved


@subroutine
def _trim(
    codewords: IntArray, bits: IntArray, strength: FloatArray, limits: IntArray, budget: int
) -> bool:
    changed, surplus = False, -budget
    for m in range(len(bits)):
        changed |= not limits[0, m] <= bits[m] <= limits[1, m]
        bits[m] = min(max(bits[m], limits[0, m]), limits[1, m])
        surplus += bits[m]
    for _ in range(surplus):
        loser, worst = 0, (0, 0.0, 0)
        for m in range(len(bits)):
            rank = (bits[m], -strength[codewords[m]], codewords[m])
            if bits[m] > limits[0, m] and rank > worst:
                loser, worst = m, rank
        bits[loser] -= 1
    return changed or surplus > 0


@kernel
def match_chains(bits: IntArray, limits: IntArray) -> IntArray:
    """[n, M]: which entry of bits [n, M] each chain takes.

    Each resolution, from the coarsest up and of equals the last first, goes to the free chain that
    can be so coarse and has the lowest ceiling. That finds a matching whenever there is one.
    """
    count, n_chains = bits.shape
    entries, fewest, most = np.full((count, n_chains), -1), limits[0], limits[1]
    for row in range(count):
        for resolution in range(bits[row].min(), bits[row].max() + 1) if n_chains else range(0):
            for entry in range(n_chains - 1, -1, -1):
                if bits[row, entry] != resolution:
                    continue
                chain, nearest = 0, (np.iinfo(np.int64).max, 0)
                for m in range(n_chains):
                    rank = (max(fewest[m], resolution), most[m])
                    if entries[row, m] < 0 and rank <= nearest:
                        chain, nearest = m, rank
                entries[row, chain] = entry
    return entries
