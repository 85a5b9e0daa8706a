"""Continuous actions: a score and a resolution for each codeword, and perhaps a power per user."""

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.system.chains import match
from jbqa_env.system.config import SystemConfig

POWER_RANGE_DB = 60.0


def checked_scores(actions: ArrayLike, shape: tuple[int, ...]) -> FloatArray:
    """`actions` clipped to the box, if they are numbers of this shape."""
    values = np.asarray(actions)
    if values.dtype.kind not in "iuf":
        raise ValueError(f"The action must be real numbers, not {actions!r}.")
    if values.shape != shape:
        raise ValueError(
            f"The action has shape {values.shape}, but the action space has {shape}: a score for "
            "each codeword, a resolution for each, and with powers='agent' a power for each user."
        )
    if np.isnan(values).any():
        place = np.argwhere(np.isnan(values))[0].tolist()
        raise ValueError(f"The action is NaN at index {place}. Has the agent's training diverged?")
    return np.asarray(values.clip(-1, 1), dtype=float)


def scored_chains(actions: FloatArray, config: SystemConfig) -> tuple[IntArray, IntArray]:
    """The codewords and bits [n, M] that checked actions ask for. Ties go to the first codeword."""
    count = config.n_codewords
    codewords = np.sort(np.argsort(-actions[:, :count], kind="stable")[:, : config.n_chains])
    wishes = actions[np.arange(len(actions))[:, None], count + codewords]
    levels = np.rint((wishes + 1) / 2 * (config.n_resolutions - 1)).astype(np.int64)
    bits = config.fewest_bits + levels
    return (
        (codewords, bits) if config.chains_are_alike else match(codewords, bits, config.bit_limits)
    )


def to_scores(codewords: IntArray, bits: IntArray, config: SystemConfig) -> FloatArray:
    """The action [..., 2·S] that asks for these codewords and bits, [..., M] each."""
    actions = np.full((*codewords.shape[:-1], 2 * config.n_codewords), -1, np.float32)
    wishes = 2 * (bits - config.fewest_bits) / max(config.n_resolutions - 1, 1) - 1
    np.put_along_axis(actions, codewords, 1, axis=-1)
    np.put_along_axis(actions, config.n_codewords + codewords, wishes, axis=-1)
    return actions


def from_dials(dials: FloatArray) -> FloatArray:
    """Powers as fractions of P_max. A dial is linear in dB, from off at -1 to P_max at 1."""
    return np.where(dials > -1, 10 ** ((dials - 1) * POWER_RANGE_DB / 20), 0)


def to_dials(fractions: FloatArray) -> FloatArray:
    dials = 1 + np.log10(np.maximum(fractions, 1e-30)) * 20 / POWER_RANGE_DB
    return np.asarray(dials.clip(-1, 1), dtype=np.float32)
