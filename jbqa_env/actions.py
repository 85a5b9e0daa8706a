"""Actions that are whole numbers, and how an infeasible one is repaired."""

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from numpy.typing import ArrayLike, NDArray

from jbqa_env.allocation import integers
from jbqa_env.arrays import BoolArray, IntArray
from jbqa_env.config import SystemConfig
from jbqa_env.kernels.repair import repair_chains


def action_space(config: SystemConfig) -> MultiDiscrete:
    """JBQA-v0: M codewords, then M values of bits - `min_bits`."""
    return MultiDiscrete(np.repeat([config.n_codewords, config.n_resolutions], config.n_chains))


class ActionBatch(Box):
    """The `Box` that Gymnasium makes of a batch of JBQA-v0 actions, with a quicker `sample`.

    The general one allows for unbounded entries, and would cost a tenth of a batched step.
    """

    def sample(self, mask: None = None, probability: None = None) -> NDArray[np.int64]:
        if mask is not None or probability is not None:
            return super().sample(mask, probability)
        return (self.np_random.random(self.shape) * (self.high + 1)).astype(np.int64)


def spread_bits(total: int, n_chains: int) -> IntArray:
    """`total` bits as evenly as they go, the first chains taking the remainder."""
    return (total + np.arange(n_chains)[::-1]) // n_chains


def even_bits(config: SystemConfig) -> IntArray:
    """The whole budget, spread over the chains."""
    return spread_bits(config.bit_budget, config.n_chains)


def to_action(codewords: ArrayLike, bits: ArrayLike, config: SystemConfig) -> IntArray:
    """The JBQA-v0 action that asks for these codewords and bits, [..., M] each."""
    levels = integers("bits", bits) - config.min_bits
    return np.concatenate([integers("codewords", codewords), levels], axis=-1)


def checked_actions(
    actions: ArrayLike, sizes: IntArray | np.integer, shape: tuple[int, ...]
) -> IntArray:
    """`actions` as int64, if they have this shape and each entry is in range of its size."""
    values = integers("action", actions)
    if values.shape != shape:
        raise ValueError(
            f"The action has shape {values.shape}, but the action space has {shape}. Was the "
            "agent made for this environment and its n_chains?"
        )
    outside = (values < 0) | (values >= sizes)
    if outside.any():
        raise ValueError(
            f"The action is outside the action space: it has {values[outside][0]} where only 0 "
            f"to {np.broadcast_to(sizes, shape)[outside][0] - 1} are allowed."
        )
    return values


def requested_chains(actions: IntArray, config: SystemConfig) -> tuple[IntArray, IntArray]:
    """The codewords and bits [n, M] that checked actions [n, 2M] ask for, as new arrays."""
    codewords, levels = actions[:, : config.n_chains], actions[:, config.n_chains :]
    return codewords.copy(), np.add(levels, config.min_bits, order="C")


def repair(actions: IntArray, config: SystemConfig) -> tuple[IntArray, IntArray, BoolArray]:
    """Feasible codewords and bits [n, M] for checked actions [n, 2M], and which were changed.

    A repeated codeword becomes the strongest one that no chain asked for. Then, while the bits
    are over budget, the chain with the most loses one; on a tie, that with the weaker codeword.
    """
    codewords, bits = requested_chains(actions, config)
    repaired = np.zeros(len(actions), dtype=bool)
    strength = np.zeros((len(actions), config.n_codewords))
    repair_chains(codewords, bits, strength, config.bit_budget, repaired)
    return codewords, bits, repaired


def pick_space(config: SystemConfig) -> "Discrete[np.int64]":
    """JBQA-Sequential-v0: one chain's codeword·B + bits - `min_bits`."""
    return Discrete(config.n_codewords * config.n_resolutions)


def to_pick(codeword: ArrayLike, bits: ArrayLike, config: SystemConfig) -> IntArray:
    """The JBQA-Sequential-v0 action that gives the next chain this codeword and these bits."""
    first = integers("codeword", codeword) * config.n_resolutions
    return np.asarray(first + integers("bits", bits) - config.min_bits)


def to_chains(picks: IntArray, config: SystemConfig) -> tuple[IntArray, IntArray]:
    """Codewords and bits [..., M] of complete picks [..., S]."""
    shape = (*picks.shape[:-1], config.n_chains)
    return np.nonzero(picks)[-1].reshape(shape), picks[picks > 0].reshape(shape)


def from_chains(codewords: IntArray, bits: IntArray, config: SystemConfig) -> IntArray:
    """Picks [..., S]: each codeword's bits, or 0 where no chain takes it."""
    picks = np.zeros((*codewords.shape[:-1], config.n_codewords), dtype=np.int64)
    np.put_along_axis(picks, codewords, bits, axis=-1)
    return picks


def affordable_bits(picks: IntArray, config: SystemConfig) -> IntArray:
    """The most bits that the next chain can take, leaving `min_bits` for each later one.

    Here and below, `picks` [..., S] has each codeword's bits, or 0 where it is still free.
    """
    later = config.n_chains - np.count_nonzero(picks, axis=-1) - 1
    return np.asarray(config.bit_budget - picks.sum(axis=-1) - later * config.min_bits)


def pick_masks(picks: IntArray, config: SystemConfig) -> BoolArray:
    """[..., S·B]: the picks that can still be completed. After the last chain, all of them."""
    resolutions = np.arange(config.min_bits, config.max_bits + 1)
    affordable = resolutions <= affordable_bits(picks, config)[..., None]
    masks = (picks == 0)[..., :, None] & affordable[..., None, :]
    finished = np.count_nonzero(picks, axis=-1, keepdims=True) == config.n_chains
    return np.asarray(masks.reshape(*picks.shape[:-1], -1) | finished)


def repair_picks(
    actions: IntArray, picks: IntArray, config: SystemConfig
) -> tuple[IntArray, IntArray, BoolArray]:
    """The codeword and bits [n] that checked sequential actions [n] get, and which were masked.

    A codeword in use becomes the strongest free one, and bits are cut to what is affordable.
    """
    wanted, level = np.divmod(actions, config.n_resolutions)
    taken = picks[np.arange(len(picks)), wanted] > 0
    codewords = np.where(taken, (picks == 0).argmax(axis=1), wanted)
    bits = np.minimum(level + config.min_bits, affordable_bits(picks, config))
    return codewords, bits, taken | (bits < level + config.min_bits)
