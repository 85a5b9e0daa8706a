"""`observation="features"` and `"magnitudes"`: views of the gains that a plain network can use."""

import functools

import numpy as np

from jbqa_env.base.array_api import AnyArray, abs2, beside, is_tensor, namespace, taken
from jbqa_env.base.arrays import ComplexArray
from jbqa_env.interface.feature_equations import Listener, describe, whitened
from jbqa_env.kernels.features import FEATURES, choose_by_leverage, describe_beams
from jbqa_env.system.beamspace import to_columns
from jbqa_env.system.chains import Chains, evenly
from jbqa_env.system.config import SystemConfig

LIMIT = 12.0
LARGEST = 3  # energies of a codeword that `magnitudes` lists in order of size

# About each feature's spread over the beams of the default system.
_SPREADS = np.array([0.75, 0.15, 0.5, 0.35, 0.2, 0.15, 0.45, 0.4, 0.2], np.float32)
_USUAL_POWER = 3.0


def features(gains: AnyArray, config: SystemConfig) -> AnyArray:
    """`FEATURES` of each codeword, [n, S, 9], for n problems' gains, as means over the band."""
    if is_tensor(gains):
        return describe(gains, config.n_chains, usual_excess(config))
    found = np.empty((len(gains), gains.shape[-2], len(FEATURES)), np.float32)
    describe_beams(
        to_columns(gains), _count_subcarriers(gains), config.n_chains, usual_excess(config), found
    )
    return found


def standardized(found: AnyArray) -> AnyArray:
    """Features as they are observed, [n, S·F]: less their mean over the beams, and of order one.

    Only the power keeps its level, which tells the SNR.
    """
    xp = namespace(found)
    centers = xp.einsum("nsf->nf", found)[:, None] / found.shape[1]
    centers[..., 0] = _USUAL_POWER
    scaled = (found - centers) / beside(found, _SPREADS)
    return xp.reshape(xp.clip(scaled, -LIMIT, LIMIT), (len(found), -1))


def magnitudes(gains: AnyArray) -> AnyArray:
    """[n, S·(3 + K) + K]: each codeword's three largest energies and every user's, then strengths.

    A user's energies are over its total, or over the median user's if that is more. Users are
    ordered by that total, and a strength is its logarithm.
    """
    xp, energy = namespace(gains), abs2(gains)
    order = xp.argsort(-(heard := xp.sum(energy, axis=1)), stable=True)
    heard, energy = taken(heard, order), taken(energy.mT, order).mT
    median = heard[:, heard.shape[1] // 2, None] + xp.finfo(heard.dtype).smallest_normal
    parts = xp.astype(energy / xp.maximum(heard, median)[:, None], xp.float32)
    padded = xp.concat([xp.zeros_like(parts[..., :1])] * LARGEST + [parts], axis=2)
    largest = 4 * xp.flip(xp.sort(padded, axis=2)[..., -LARGEST:], axis=2)
    rows = xp.reshape(xp.concat([largest, parts], axis=2), (len(gains), -1))
    return xp.concat([rows, xp.astype(xp.log1p(heard) / 8 - 0.5, xp.float32)], axis=1)


def most_leverage(gains: AnyArray, config: SystemConfig) -> AnyArray:
    """The M codewords of most leverage, [n, M], for n problems' gains."""
    if is_tensor(gains):
        leverage = Listener.on(whitened(gains, config.n_chains, usual_excess(config))).leverage
        return namespace(gains).argsort(-leverage, stable=True)[:, : config.n_chains]
    codewords = np.empty((len(gains), config.n_chains), np.int64)
    choose_by_leverage(
        to_columns(gains), _count_subcarriers(gains), usual_excess(config), codewords
    )
    return codewords


def _count_subcarriers(gains: ComplexArray) -> int:
    return gains.shape[1] if gains.ndim == 4 else 1


def leverage_choice(gains: ComplexArray, config: SystemConfig) -> Chains:
    """The chains of the `leverage` baseline, for gains [S, K]."""
    return evenly(most_leverage(gains[None], config)[0], config)


@functools.lru_cache(maxsize=64)
def usual_excess(config: SystemConfig) -> float:
    """β / (1 - β) of a converter with an even part of the bit budget."""
    beta = float(config.distortion(max(config.bit_budget / config.n_chains, 1)))
    return beta / (1 - beta)
