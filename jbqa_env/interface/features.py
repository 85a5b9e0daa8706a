"""`observation="features"` and `"magnitudes"`: views of the gains that a plain network can use."""

import functools

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.features import FEATURES, choose_by_leverage, describe_beams
from jbqa_env.system.beamspace import to_columns
from jbqa_env.system.chains import Chains, evenly
from jbqa_env.system.config import SystemConfig

LIMIT = 12.0
LARGEST = 3  # energies of a codeword that `magnitudes` lists in order of size

# About each feature's spread over the beams of the default system.
_SPREADS = np.array([0.75, 0.15, 0.5, 0.35, 0.2, 0.15, 0.45, 0.4, 0.2], np.float32)
_USUAL_POWER = 3.0


def features(gains: ComplexArray, config: SystemConfig) -> FloatArray:
    """`FEATURES` of each codeword, [n, S, 9], for n problems' gains, as means over the band."""
    found = np.empty((len(gains), gains.shape[-2], len(FEATURES)), np.float32)
    describe_beams(
        to_columns(gains), _count_subcarriers(gains), config.n_chains, usual_excess(config), found
    )
    return found


def standardized(found: FloatArray) -> FloatArray:
    """Features as they are observed, [n, S·F]: less their mean over the beams, and of order one.

    Only the power keeps its level, which tells the SNR.
    """
    centers = np.einsum("nsf->nf", found)[:, None] / found.shape[1]
    centers[..., 0] = _USUAL_POWER
    return np.asarray((found - centers) / _SPREADS).clip(-LIMIT, LIMIT).reshape(len(found), -1)


def magnitudes(gains: ComplexArray) -> FloatArray:
    """[n, S·(3 + K) + K]: each codeword's three largest energies and every user's, then strengths.

    A user's energies are over its total, or over the median user's if that is more. Users are
    ordered by that total, and a strength is its logarithm.
    """
    energy = gains.real**2 + gains.imag**2
    heard = energy.sum(axis=1)
    order = np.argsort(-heard, axis=1, kind="stable")
    heard = np.take_along_axis(heard, order, axis=1)
    totals = np.maximum(heard, heard[:, [heard.shape[1] // 2]] + 1e-300)[:, None]
    rows = np.zeros((*gains.shape[:2], LARGEST + gains.shape[2]), np.float32)
    rows[..., LARGEST:] = np.take_along_axis(energy, order[:, None], axis=2) / totals
    rows[..., :LARGEST] = 4 * np.sort(rows, axis=2)[..., : -LARGEST - 1 : -1]
    return np.hstack([rows.reshape(len(gains), -1), np.log1p(heard) / 8 - 0.5], dtype=np.float32)


def most_leverage(gains: ComplexArray, config: SystemConfig) -> IntArray:
    """The M codewords of most leverage, [n, M], for n problems' gains."""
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
