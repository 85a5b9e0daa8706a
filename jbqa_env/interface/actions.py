"""Actions that are whole numbers, and how an infeasible one is repaired."""

import functools

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from numpy.typing import ArrayLike, NDArray

from jbqa_env.base.array_api import namespace
from jbqa_env.base.arrays import BoolArray, IntArray
from jbqa_env.kernels.repair import repair_chains
from jbqa_env.system.allocation import integers
from jbqa_env.system.chains import Chains, fit
from jbqa_env.system.config import SystemConfig

ASLEEP = -1  # among a sequential episode's picks, for a codeword that a sleeping chain has taken


def action_space(config: SystemConfig) -> MultiDiscrete:
    """JBQA-v0: M codewords, then M values of bits - `fewest_bits`."""
    return MultiDiscrete(np.repeat([config.n_codewords, config.n_resolutions], config.n_chains))


class ActionBatch(Box):
    """The `Box` that Gymnasium makes of a batch of JBQA-v0 actions, with a quicker `sample`.

    The general one allows for unbounded entries, and would cost a tenth of a batched step.
    """

    def sample(self, mask: None = None, probability: None = None) -> NDArray[np.int64]:
        if mask is not None or probability is not None:
            return super().sample(mask, probability)
        return (self.np_random.random(self.shape) * (self.high + 1)).astype(np.int64)


def to_action(codewords: ArrayLike, bits: ArrayLike, config: SystemConfig) -> IntArray:
    """The JBQA-v0 action that asks for these codewords and bits, [..., M] each."""
    levels = integers("bits", bits) - config.fewest_bits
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
    if np.count_nonzero(outside):
        raise ValueError(
            f"The action is outside the action space: it has {values[outside][0]} where only 0 "
            f"to {np.broadcast_to(sizes, shape)[outside][0] - 1} are allowed."
        )
    return values


def requested_chains(actions: IntArray, config: SystemConfig) -> Chains:
    """The codewords and bits [n, M] that checked actions [n, 2M] ask for, as new arrays."""
    codewords, levels = actions[:, : config.n_chains], actions[:, config.n_chains :]
    return namespace(actions).asarray(codewords, copy=True), levels + config.fewest_bits


def repair(actions: IntArray, config: SystemConfig) -> tuple[IntArray, IntArray, BoolArray]:
    """Feasible codewords and bits [n, M] for checked actions [n, 2M], and which were changed.

    A repeated codeword becomes the strongest one that no awake chain asked for, and each chain's
    bits are brought into its range. Then, while they are over budget, the chain with the most loses
    one, unless it is at its minimum; on a tie, that with the weaker codeword.
    """
    codewords, bits = requested_chains(actions, config)
    repaired = np.zeros(len(actions), dtype=bool)
    strength = np.zeros((len(actions), config.n_codewords))
    repair_chains(codewords, bits, strength, config.bit_limits, config.bit_budget, repaired)
    return codewords, bits, repaired


def pick_space(config: SystemConfig) -> "Discrete[np.int64]":
    """JBQA-Sequential-v0: one chain's codeword·B + bits - `fewest_bits`."""
    return Discrete(config.n_codewords * config.n_resolutions)


def to_pick(codeword: ArrayLike, bits: ArrayLike, config: SystemConfig) -> IntArray:
    """The JBQA-Sequential-v0 action that gives the next chain this codeword and these bits."""
    first = integers("codeword", codeword) * config.n_resolutions
    return np.asarray(first + integers("bits", bits) - config.fewest_bits)


def to_chains(picks: IntArray, config: SystemConfig) -> Chains:
    """Codewords and bits [..., M] of complete picks [..., S]. Unlike chains get what `fit`s."""
    if config.chains_are_alike:
        return listed(picks, config)
    return fit(*listed(picks, config), config.bit_limits, config.bit_budget, config.n_codewords)


def listed(picks: IntArray, config: SystemConfig) -> Chains:
    """The same in the order of the codewords, whatever the chains' limits."""
    shape, is_taken = (*picks.shape[:-1], config.n_chains), picks != 0
    if config.n_sleepers:  # Chains that are left over sleep, on the first free codewords.
        left = config.n_chains - is_taken.sum(axis=-1, keepdims=True)
        is_taken, picks = is_taken | ((~is_taken).cumsum(axis=-1) <= left), picks.clip(0)
    return np.nonzero(is_taken)[-1].reshape(shape), picks[is_taken].reshape(shape)


def from_chains(codewords: IntArray, bits: IntArray, config: SystemConfig) -> IntArray:
    """Picks [..., S]: each codeword's bits, or 0 where no awake chain takes it."""
    picks = np.zeros((*codewords.shape[:-1], config.n_codewords), dtype=np.int64)
    np.put_along_axis(picks, codewords, bits, axis=-1)
    return picks


@functools.lru_cache(maxsize=64)
def next_limits(config: SystemConfig) -> IntArray:
    """[3, M]: each chain's fewest and most bits, and the most that it and earlier ones may have."""
    fewest, most = config.bit_limits
    return np.array([fewest, most, config.bit_budget - fewest.sum() + fewest.cumsum()])


def next_range(picks: IntArray, config: SystemConfig) -> Chains:
    """The fewest and most bits that the next chain can take, leaving each later one its minimum.

    Here and below, `picks` [..., S] has each codeword's bits, `ASLEEP`, or 0 where it is free.
    """
    fewest, most, allowance = _next_limits_of(picks, config)
    return np.asarray(fewest), np.asarray(
        np.minimum(most, allowance - np.maximum(picks, 0).sum(axis=-1))
    )


def _next_limits_of(picks: IntArray, config: SystemConfig) -> IntArray:
    return np.asarray(next_limits(config).take(np.count_nonzero(picks, -1), axis=1, mode="clip"))


def pick_masks(picks: IntArray, config: SystemConfig) -> BoolArray:
    """[..., S·B]: the picks that can still be completed. After the last chain, all of them."""
    resolutions = np.arange(config.fewest_bits, config.most_bits + 1)
    fewest, most = next_range(picks, config)
    allowed = (fewest[..., None] <= resolutions) & (resolutions <= most[..., None])
    masks = (picks == 0)[..., :, None] & allowed[..., None, :]
    finished = np.count_nonzero(picks, axis=-1, keepdims=True) == config.n_chains
    return np.asarray(masks.reshape(*picks.shape[:-1], -1) | finished)


def repair_picks(
    actions: IntArray, picks: IntArray, config: SystemConfig
) -> tuple[IntArray, IntArray, BoolArray]:
    """The codeword and bits [n] that checked sequential actions [n] get, and which were masked.

    A codeword in use becomes the strongest free one, and bits are brought into `next_range`.
    """
    wanted, level = np.divmod(actions, config.n_resolutions)
    taken = picks[np.arange(len(picks)), wanted] != 0
    codewords = np.where(taken, (picks == 0).argmax(axis=1), wanted)
    bits = np.clip(level + config.fewest_bits, *next_range(picks, config))
    return codewords, bits, taken | (bits != level + config.fewest_bits)
