"""`kernels.repair` on the Array API, for codewords and bits [n, M] in order of strength."""

from jbqa_env.base.array_api import AnyArray, beside, counting, namespace, taken
from jbqa_env.base.arrays import IntArray


def separated(codewords: AnyArray, is_awake: AnyArray, n_codewords: int) -> AnyArray:
    """Distinct codewords. The first chain that asks for one keeps it, and awake chains ask first.

    The others get the strongest free ones.
    """
    xp, beams = namespace(codewords), counting(n_codewords, codewords)
    is_taken = xp.zeros_like(codewords[:, :1] == beams)
    for chains in (is_awake, ~is_awake):
        asks = (codewords[..., None] == beams) & chains[..., None] & ~is_taken[:, None]
        keeps = asks & (xp.cumulative_sum(asks, axis=1) == 1)
        moves, is_taken = chains & ~xp.any(keeps, axis=2), is_taken | xp.any(keeps, axis=1)
        free = xp.argsort(is_taken * n_codewords + beams)
        codewords = xp.where(moves, taken(free, xp.cumulative_sum(moves, axis=1) - 1), codewords)
        is_taken = is_taken | xp.any((codewords[..., None] == beams) & moves[..., None], axis=1)
    return codewords


def trimmed(codewords: AnyArray, bits: AnyArray, limits: IntArray, budget: int) -> AnyArray:
    """Bits within the limits [2, M] and the budget. The highest go first, of the weakest beam.

    Here and below, nothing is sorted, since ONNX cannot export that.
    """
    xp, (fewest, most) = namespace(bits), beside(bits, limits)
    bits, levels = xp.minimum(xp.maximum(bits, fewest), most), counting(int(limits.max()) + 1, bits)
    may_go = xp.astype((levels > fewest[:, None]) & (levels <= bits[..., None]), bits.dtype)
    higher = xp.sum(xp.sum(may_go, axis=1)[:, None] * (levels > levels[:, None]), axis=2)
    weaker = xp.sum(
        may_go[:, None] * (codewords[:, None] > codewords[..., None])[..., None], axis=2
    )
    surplus = xp.sum(bits, axis=1) - budget
    return bits - xp.sum(may_go * (higher[:, None] + weaker < surplus[:, None, None]), axis=2)


def matched_entries(bits: AnyArray, limits: IntArray) -> AnyArray:
    """Which entry each chain takes, as in the kernel `match_chains`."""
    xp, (fewest, most) = namespace(bits), beside(bits, limits)
    count, span = limits.shape[1], int(limits.max()) + 1
    chains, entries = counting(count, bits), xp.full_like(bits, -1)
    waiting = bits * count - chains
    for _ in range(count):
        entry = xp.argmin(waiting, axis=1, keepdims=True)
        waiting = xp.where(chains == entry, 2**30, waiting)
        ranks = (xp.maximum(fewest, taken(bits, entry)) * span + most) * count - chains
        chain = xp.argmin(xp.where(entries < 0, ranks, 2**30), axis=1, keepdims=True)
        entries = xp.where(chains == chain, entry, entries)
    return entries
