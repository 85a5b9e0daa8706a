"""A burst of symbols through the channel, and the rates that are measured from what comes back."""

from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.hardware.receiver import MAX_GAIN, ChainSettings, DeviceError, Receiver
from jbqa_env.system.allocation import Allocation
from jbqa_env.system.problem import Problem
from jbqa_env.system.quantizers import UNIFORM_STEPS

HEADROOM = 8.0  # full scale, in standard deviations of the loudest port's I or Q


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
    ports += symbols @ gains.T.astype(np.complex64)
    ports *= np.float32(scale)
    codewords, bits = (
        each[allocation.bits > 0] for each in (allocation.codewords, allocation.bits)
    )
    return Burst(symbols, ports, fitted_settings(scale * deviations, codewords, bits))


def fitted_settings(
    deviations: FloatArray, ports: IntArray, bits: IntArray
) -> ChainSettings | None:
    """Gains that fit each quantizer's step to the deviation of its port's I and Q."""
    gains = np.minimum(1 / (deviations[ports] * UNIFORM_STEPS[bits - 1]), MAX_GAIN)
    return (
        ChainSettings(len(deviations), tuple(ports), tuple(bits), tuple(gains))
        if len(bits)
        else None
    )


def receive(receiver: Receiver, burst: Burst) -> tuple[ComplexArray, float | None]:
    """The receiver's samples and watts, if they are what the protocol promises."""
    if burst.settings is None:
        return np.zeros((len(burst.ports), 0), np.complex64), None
    watts = receiver.configure(burst.settings)
    if watts is not None and not 0 < watts < np.inf:
        raise DeviceError(f"{receiver} reported a power of {watts} W.")
    samples = np.asarray(receiver.process(burst.ports), np.complex64)
    expected = (len(burst.ports), len(burst.settings.ports))
    if samples.shape != expected:
        raise DeviceError(f"{receiver} returned samples of shape {samples.shape}, not {expected}.")
    if not np.isfinite(samples).all():
        raise DeviceError(f"{receiver} returned samples that are NaN or infinite.")
    return samples, watts


def measure_rates(symbols: ComplexArray, samples: ComplexArray, n_pilots: int) -> FloatArray:
    """Fit a linear receiver to the pilots, and return log2(1 + SINR) of each user on the data."""
    sent, heard = symbols.astype(complex), samples.astype(complex)
    adjoint = heard[:n_pilots].conj().T
    # Least squares, since a dead or doubled chain makes the covariance singular.
    filters = np.linalg.lstsq(adjoint @ heard[:n_pilots], adjoint @ sent[:n_pilots])[0]
    data, estimates = sent[n_pilots:].T, (heard[n_pilots:] @ filters).T
    signal = np.abs(np.vecdot(data, estimates)) ** 2 / np.vecdot(data, data).real
    rest = np.vecdot(estimates, estimates).real - signal
    return np.asarray(np.log2(1 + signal / np.where(rest > 0, rest, np.inf)))


def complex_gaussian(stream: np.random.Generator, rows: int, columns: int) -> ComplexArray:
    parts = stream.standard_normal((rows, 2 * columns), dtype=np.float32)
    return (parts * np.float32(np.sqrt(0.5))).view(np.complex64)
