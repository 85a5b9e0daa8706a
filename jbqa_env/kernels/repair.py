"""The repair of JBQA-v0 actions. `jbqa_env.actions.repair` states the rule."""

import numpy as np

from jbqa_env.arrays import BoolArray, FloatArray, IntArray
from jbqa_env.kernels.compiler import kernel, subroutine


@kernel
def repair_chains(
    codewords: IntArray, bits: IntArray, strength: FloatArray, budget: int, repaired: BoolArray
) -> None:
    """Make codewords and bits [n, M] feasible in place. Sets `repaired` [n] where they change.

    `strength` [n, S] ranks the codewords. Of two that are equal, the first is the stronger.
    """
    owners = np.empty(strength.shape[1], np.int64)
    for row in range(len(codewords)):
        moved = _separate(codewords[row], strength[row], owners)
        repaired[row] |= _trim(codewords[row], bits[row], strength[row], budget) or moved


@subroutine
def _separate(codewords: IntArray, strength: FloatArray, owners: IntArray) -> bool:
    owners[:] = -1
    for m in range(len(codewords) - 1, -1, -1):
        owners[codewords[m]] = m
    moved = False
    for m in range(len(codewords)):
        if owners[codewords[m]] != m:
            free = -1
            for s in range(len(owners)):
                if owners[s] < 0 and (free < 0 or strength[s] > strength[free]):
                    free = s
            codewords[m], owners[free], moved = free, m, True
    return moved


@subroutine
def _trim(codewords: IntArray, bits: IntArray, strength: FloatArray, budget: int) -> bool:
    surplus = int(bits.sum()) - budget
    for _ in range(surplus):
        loser = 0
        for m in range(1, len(bits)):
            this, other = codewords[m], codewords[loser]
            if (bits[m], -strength[this], this) > (bits[loser], -strength[other], other):
                loser = m
        bits[loser] -= 1
    return surplus > 0
