"""`observation="features"` and `"magnitudes"`: views of the gains that a plain network can use."""

import functools

import numpy as np

from jbqa_env.arrays import BoolArray, ComplexArray, FloatArray, IntArray, plain
from jbqa_env.config import SystemConfig
from jbqa_env.kernels.features import FEATURES, choose_by_leverage, describe_beams
from jbqa_env.power_equations import equalized_powers
from jbqa_env.quantizers import distortion

LIMIT = 12.0

# About each feature's spread over the beams of the default system.
_SPREADS = np.array([0.75, 0.15, 0.5, 0.35, 0.2, 0.15, 0.45, 0.4, 0.2], np.float32)
_USUAL_POWER = 3.0


def features(gains: ComplexArray, config: SystemConfig) -> FloatArray:
    """`FEATURES` of each codeword, [n, S, F], for gains [n, S, K]."""
    found = np.empty((*gains.shape[:2], len(FEATURES)), np.float32)
    describe_beams(plain(gains, complex), config.n_chains, usual_excess(config), found)
    return found


def standardized(found: FloatArray) -> FloatArray:
    """Features as they are observed, [n, S·F]: less their mean over the beams, and of order one.

    Only the power keeps its level, which tells the SNR.
    """
    centers = np.einsum("nsf->nf", found)[:, None] / found.shape[1]
    centers[..., 0] = _USUAL_POWER
    return np.clip((found - centers) / _SPREADS, -LIMIT, LIMIT).reshape(len(found), -1)


def magnitudes(gains: ComplexArray) -> FloatArray:
    """[n, S·K + K]: how each user's energy is shared among the codewords, and then its strength.

    Users are ordered by strength, which is the logarithm of their energy over the noise.
    """
    energy = gains.real**2 + gains.imag**2
    heard = energy.sum(axis=1, keepdims=True)
    order = np.argsort(-heard, axis=2, kind="stable")
    rows = np.concatenate([4 * energy / np.maximum(heard, 1e-300), np.log1p(heard) / 4 - 1], 1)
    return np.take_along_axis(rows, order, 2).reshape(len(gains), -1).astype(np.float32)


def most_leverage(gains: ComplexArray, config: SystemConfig) -> IntArray:
    """The M codewords of most leverage, [n, M], for gains [n, S, K]."""
    codewords = np.empty((len(gains), config.n_chains), np.int64)
    choose_by_leverage(plain(gains, complex), usual_excess(config), codewords)
    return codewords


@functools.lru_cache(maxsize=64)
def usual_excess(config: SystemConfig) -> float:
    """β / (1 - β) of a converter with an even part of the bit budget."""
    beta = float(distortion(config.bit_budget / config.n_chains, config.quantizer))
    return beta / (1 - beta)


def feature_equations(gains: ComplexArray, config: SystemConfig) -> FloatArray:
    """`features` of one channel, in NumPy."""
    arriving = gains * np.sqrt(equalized_powers(gains, config.n_chains))
    energy = np.abs(arriving) ** 2
    received = energy.sum(axis=1)
    white = arriving / np.sqrt(1 + usual_excess(config) * (1 + received))[:, None]

    def covariance(beams: BoolArray) -> ComplexArray:
        return np.linalg.inv(np.eye(white.shape[1]) + white[beams].conj().T @ white[beams])

    def leverage(beams: BoolArray) -> FloatArray:
        return np.asarray((white @ covariance(beams) @ white.conj().T).diagonal().real)

    def worth(beams: BoolArray) -> list[FloatArray]:
        """Each user's rate with a beam less that without it: the sum, and the largest."""
        ratios = [
            covariance(beams & ~one).diagonal() / covariance(beams | one).diagonal() for one in eye
        ]
        return [np.log(np.real(ratios)).sum(axis=1), np.log(np.real(ratios)).max(axis=1)]

    eye, everything = np.eye(len(gains), dtype=bool), np.ones(len(gains), dtype=bool)
    shortlist = everything.copy()
    while shortlist.sum() > config.n_chains:
        shortlist[::-1][np.where(shortlist, leverage(shortlist), 2)[::-1].argmin()] = False

    gram = white @ white.conj().T
    norms, first = 1 + gram.diagonal().real, leverage(everything)
    overlap = np.abs(gram) ** 2 / np.outer(norms, norms) * ~eye
    return np.column_stack(
        [
            np.log1p(received),
            first,
            *worth(everything),
            energy.max(axis=1) / (received + 1e-30),
            (overlap * (first > first[:, None])).max(axis=1),
            *worth(shortlist),
            overlap @ shortlist,
        ]
    )
