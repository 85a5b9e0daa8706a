"""`observation="features"` and `"magnitudes"`: views of the gains that a plain network can use."""

import functools

import numpy as np

from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.control.power_equations import equalized_powers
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


def feature_equations(gains: ComplexArray, config: SystemConfig) -> FloatArray:
    """`features` of one channel, in NumPy."""
    energy = np.abs(gains) ** 2 * equalized_powers(gains, config.n_chains)
    white, listed = _whitened(gains, config), shortlist(gains, config)
    everything = np.ones_like(listed)
    gram, leverage = white @ white.conj().T, _leverage(white, everything)
    norms = 1 + gram.diagonal().real
    overlap = np.abs(gram) ** 2 / np.outer(norms, norms) * (1 - np.eye(len(gram)))
    return np.column_stack(
        [
            np.log1p(energy.sum(axis=1)),
            leverage,
            *_worth(white, everything),
            energy.max(axis=1) / (energy.sum(axis=1) + 1e-30),
            (overlap * (leverage > leverage[:, None])).max(axis=1),
            *_worth(white, listed),
            overlap @ listed,
        ]
    )


def shortlist(gains: ComplexArray, config: SystemConfig) -> BoolArray:
    """[S]: the M beams that are left when that of least leverage is dropped, again and again."""
    white, listed = _whitened(gains, config), np.ones(len(gains), dtype=bool)
    while listed.sum() > config.n_chains:
        listed[::-1][np.where(listed, _leverage(white, listed), 2)[::-1].argmin()] = False
    return listed


def _whitened(gains: ComplexArray, config: SystemConfig) -> ComplexArray:
    """W: the gains at equalized powers, each row over the root of its noise and distortion."""
    arriving = gains * np.sqrt(equalized_powers(gains, config.n_chains))
    received = 1 + (np.abs(arriving) ** 2).sum(axis=1, keepdims=True)
    return np.asarray(arriving / np.sqrt(1 + usual_excess(config) * received))


def _errors(white: ComplexArray, beams: BoolArray) -> ComplexArray:
    """The users' error covariance behind an MMSE receiver on these beams."""
    return np.linalg.inv(np.eye(white.shape[1]) + white[beams].conj().T @ white[beams])


def _leverage(white: ComplexArray, beams: BoolArray) -> FloatArray:
    return np.asarray((white @ _errors(white, beams) @ white.conj().T).diagonal().real)


def _worth(white: ComplexArray, beams: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The users' rates with each beam less those without it: their sum, and the largest."""
    changes = np.log(
        [
            (_errors(white, beams & ~one).diagonal() / _errors(white, beams | one).diagonal()).real
            for one in np.eye(len(white), dtype=bool)
        ]
    )
    return changes.sum(axis=1), changes.max(axis=1)
