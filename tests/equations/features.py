"""The features of each beam."""

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.interface.features import usual_excess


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
