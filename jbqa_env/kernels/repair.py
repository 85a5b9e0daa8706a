"""The repair of JBQA-v0 actions. `jbqa_env.actions.repair` states the rule."""

import numpy as np

from jbqa_env.arrays import BoolArray, IntArray
from jbqa_env.kernels.compiler import kernel, subroutine


@kernel
def repair_chains(
    codewords: IntArray, bits: IntArray, n_codewords: int, budget: int, repaired: BoolArray
) -> None:
    """Make codewords and bits [n, M] feasible in place. Sets `repaired` [n] where they change."""
    owners = np.empty(n_codewords, np.int64)
    for row in range(len(codewords)):
        moved = _separate(codewords[row], owners)
        repaired[row] |= _trim(codewords[row], bits[row], budget) or moved


@subroutine
def _separate(codewords: IntArray, owners: IntArray) -> bool:
    owners[:] = -1
    for m in range(len(codewords) - 1, -1, -1):
        owners[codewords[m]] = m
    free, moved = 0, False
    for m in range(len(codewords)):
        if owners[codewords[m]] != m:
            while owners[free] >= 0:
                free += 1
            codewords[m], owners[free], moved = free, m, True
    return moved


@subroutine
def _trim(codewords: IntArray, bits: IntArray, budget: int) -> bool:
    surplus = int(bits.sum()) - budget
    for _ in range(surplus):
        loser = 0
        for m in range(1, len(bits)):
            if (bits[m], codewords[m]) > (bits[loser], codewords[loser]):
                loser = m
        bits[loser] -= 1
    return surplus > 0
