"""Continuous actions: a score and a resolution for each codeword, and perhaps a power per user."""

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.array_api import AnyArray, beside, namespace, taken
from jbqa_env.base.arrays import FloatArray, IntArray, from_tensors
from jbqa_env.system.chains import match
from jbqa_env.system.config import SystemConfig

POWER_RANGE_DB = 60.0
CENTERED_RANGE_DB = 40.0  # below the equalized power

_KNOTS, _NEAR_BITS = (-1, -0.5, 0, 0.5, 1), 1.0  # At ±0.5, centered bits are so far from the mean.


def checked_scores(actions: ArrayLike, shape: tuple[int, ...]) -> FloatArray:
    """`actions` clipped to the box, if they are numbers of this shape."""
    values = np.asarray(from_tensors(actions))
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


def scored_chains(
    actions: AnyArray, config: SystemConfig, centered: bool = False, by_score: bool = False
) -> tuple[AnyArray, AnyArray]:
    """The codewords and bits [n, M] that checked actions ask for. Ties go to the first codeword.

    The chains are in the order of the codewords, or `by_score` with the highest first.
    """
    xp, count = namespace(actions), config.n_codewords
    codewords = xp.argsort(-actions[:, :count], stable=True)[:, : config.n_chains]
    codewords = codewords if by_score else xp.sort(codewords)
    wishes = taken(actions, count + codewords)
    if centered:
        heights = _centered_bits(config)
        pieces = beside(
            wishes, np.array([_KNOTS[:-1], heights[:-1], np.diff(heights) / np.diff(_KNOTS)])
        )
        knots, starts, slopes = pieces[:, xp.sum(wishes[..., None] >= pieces[0, 1:], axis=-1)]
        bits = xp.astype(xp.round(slopes * (wishes - knots) + starts), xp.int64)
    else:
        levels = xp.round((wishes + 1) / 2 * (config.n_resolutions - 1))
        bits = config.fewest_bits + xp.astype(levels, xp.int64)
    return (
        (codewords, bits) if config.chains_are_alike else match(codewords, bits, config.bit_limits)
    )


def to_scores(
    codewords: IntArray, bits: IntArray, config: SystemConfig, centered: bool = False
) -> FloatArray:
    """The action [..., 2·S] that asks for these codewords and bits, [..., M] each."""
    actions = np.full((*codewords.shape[:-1], 2 * config.n_codewords), -1, np.float32)
    wishes = 2 * (bits - config.fewest_bits) / max(config.n_resolutions - 1, 1) - 1
    if centered:
        wishes = np.interp(bits, _centered_bits(config), _KNOTS)
    np.put_along_axis(actions, codewords, 1, axis=-1)
    np.put_along_axis(actions, config.n_codewords + codewords, wishes, axis=-1)
    return actions


def _centered_bits(config: SystemConfig) -> list[float]:
    """At `_KNOTS`. Near 0 the slope is gentle, or exploring would mostly ask for too many."""
    low, middle, high = config.fewest_bits, config.bit_budget / config.n_chains, config.most_bits
    down, up = (min(span / 2, _NEAR_BITS) for span in (middle - low, high - middle))
    return [low, middle - down, middle, middle + up, high]


def from_dials(dials: FloatArray, centers: FloatArray | None = None) -> FloatArray:
    """Powers as fractions of P_max. A dial is linear in dB, from off at -1 to P_max at 1.

    With `centers`, it has those fractions at 0, and is linear in dB on either side.
    """
    if centers is None:
        return np.where(dials > -1, 10 ** ((dials - 1) * POWER_RANGE_DB / 20), 0)
    below = centers * 10 ** (dials * CENTERED_RANGE_DB / 10) * (dials > -1)
    return np.where(dials > 0, centers ** (1 - dials), below)


def to_dials(fractions: FloatArray, centers: FloatArray | None = None) -> FloatArray:
    decades = np.log10(np.maximum(fractions, 1e-30))
    dials = 1 + decades * 20 / POWER_RANGE_DB
    if centers is not None:
        room = np.maximum(-np.log10(centers), 1e-9)
        dials = (decades + room) / np.where(fractions > centers, room, CENTERED_RANGE_DB / 10)
    return np.asarray(dials.clip(-1, 1), dtype=np.float32)
