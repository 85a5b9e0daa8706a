"""A burst of symbols through the channel, and the rates that are measured from what comes back."""

from typing import Any, NamedTuple

import numpy as np

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.hardware.receiver import MAX_GAIN, ChainSettings
from jbqa_env.runtime.seeding import single_normals
from jbqa_env.system.allocation import Allocation
from jbqa_env.system.problem import Problem
from jbqa_env.system.quantizers import UNIFORM_STEPS

HEADROOM = 8.0  # full scale, in standard deviations of the loudest port's I or Q

_BLOCK_ROWS = 128


class Burst(NamedTuple):
    symbols: ComplexArray  # [n, K] pilots, then data; CN(0, 1), as the model assumes
    ports: ComplexArray  # [n, S] the signal at every beam port, with noise
    settings: ChainSettings | None  # of the chains that are awake, if any are


def transmit(
    problem: Problem, allocation: Allocation, n_symbols: int, stream: np.random.Generator
) -> Burst:
    """What reaches the beam ports, and the gains that fit each quantizer's step to its input."""
    config = problem.config
    symbols = complex_gaussian(stream, n_symbols, config.n_users)
    gains = problem.true_gains * np.sqrt(allocation.powers / config.max_power)
    deviations = np.sqrt(((np.abs(gains) ** 2).sum(axis=1) + 1) / 2)
    scale = 1 / (HEADROOM * deviations.max())
    ports = complex_gaussian(stream, n_symbols, config.n_codewords)
    if problem.beam_noise is not None:  # Beams that overlap share noise.
        values, vectors = np.linalg.eigh(problem.beam_noise)
        ports = ports @ (vectors * np.sqrt(values.clip(0))).T.astype(np.complex64)
    mixing = gains.T.astype(np.complex64)
    for heard, sent in zip(_blocks(ports), _blocks(symbols), strict=True):
        heard += sent @ mixing
    ports *= np.float32(scale)
    settings = fitted_settings(scale * deviations, allocation.codewords, allocation.bits)
    return Burst(symbols, ports, settings)


def fitted_settings(
    deviations: FloatArray, ports: IntArray, bits: IntArray
) -> ChainSettings | None:
    """Those of the chains that are awake, with gains that fit each step to its port's deviation."""
    if not len(awake := np.flatnonzero(bits)):
        return None
    ports, bits = ports[awake], bits[awake]
    gains = np.minimum(1 / (deviations[ports] * UNIFORM_STEPS[bits - 1]), MAX_GAIN)
    return ChainSettings(len(deviations), *(tuple(v.tolist()) for v in (ports, bits, gains, awake)))


def measure_rates(symbols: ComplexArray, samples: ComplexArray, n_pilots: int) -> FloatArray:
    """Fit a linear receiver to the pilots, and return log2(1 + SINR) of each user on the data."""
    # Least squares, since a dead or doubled chain makes the covariance singular.
    filters = np.linalg.lstsq(*_correlations(samples[:n_pilots], symbols[:n_pilots])[:2])[0]
    covariance, cross, energies = _correlations(samples[n_pilots:], symbols[n_pilots:])
    signal = np.abs(np.vecdot(cross.T, filters.T)) ** 2 / energies
    rest = np.vecdot(filters.T, (covariance @ filters).T).real - signal
    return np.asarray(np.log2(1 + signal / np.where(rest > 0, rest, np.inf)))


def complex_gaussian(stream: np.random.Generator, rows: int, columns: int) -> ComplexArray:
    parts = single_normals(stream, 2 * rows * columns).reshape(rows, 2 * columns)
    parts *= np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)


def _correlations(
    samples: ComplexArray, symbols: ComplexArray
) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """YᴴY, YᴴX, and the energy of each column of X, in double precision."""
    both, count = np.concatenate([samples, symbols], axis=1, dtype=complex), samples.shape[1]
    parts = both.view(float)
    real: Any = sum((each[..., : 2 * count].mT @ each).sum(axis=0) for each in _blocks(parts))
    products = real[::2].view(complex) - 1j * real[1::2].view(complex)
    energies = np.einsum("ni,ni->i", parts[:, 2 * count :], parts[:, 2 * count :])
    return products[:, :count], products[:, count:], energies[::2] + energies[1::2]


def _blocks(rows: Array) -> tuple[Array, Array]:
    """Views [blocks, rows, columns] of most rows and of the rest.

    BLAS multiplies such small blocks on one thread, so bursts can be measured side by side.
    """
    count = len(rows) // _BLOCK_ROWS
    whole = rows[: count * _BLOCK_ROWS].reshape(count, _BLOCK_ROWS, rows.shape[1])
    return whole, rows[None, count * _BLOCK_ROWS :]
