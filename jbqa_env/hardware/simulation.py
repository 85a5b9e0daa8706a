"""Bit and symbol errors of Gray-coded QAM, through real quantizers and the config's detector."""

from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import one_of, refuse_swapped, whole_number
from jbqa_env.hardware.bit_true import BitTrueReceiver
from jbqa_env.hardware.measurement import HEADROOM, complex_gaussian, fitted_settings
from jbqa_env.hardware.receiver import MAX_BITS
from jbqa_env.system.allocation import Allocation, CombinerAllocation
from jbqa_env.system.config import MAX_CHAINS
from jbqa_env.system.physics import Link, detector_of, discounted
from jbqa_env.system.problem import Problem, checked_problem
from jbqa_env.system.quantizers import distortion
from jbqa_env.system.scoring import on_chains, seen_by
from jbqa_env.system.variations import check_supported

MODULATIONS = {"qpsk": 2, "16qam": 4, "64qam": 8}  # levels of I, and of Q

# Power control switches a user off by degrees. One who is below this part of its power limit, and
# arrives below this SNR on all chains together, does not transmit.
_SILENT = 0.01
_BLOCK_VALUES = 2**18


class LinkErrors(NamedTuple):
    """Error rates of each user, [K]. They are NaN for a user who does not transmit."""

    ber: FloatArray
    ser: FloatArray


def simulate_link(
    problem: Problem,
    allocation: Allocation | CombinerAllocation,
    modulation: str = "qpsk",
    symbols: int = 10_000,
    seed: int = 0,
) -> LinkErrors:
    """Send uncoded symbols from all users at once, and count the errors.

    The converters are uniform quantizers whose steps fit their inputs, whatever the config's
    `quantizer` is. The detector is built for those, and "sic" cancels its own decisions.

    Args:
        problem: The channel and the system.
        allocation: The beams, bits and powers.
        modulation: "qpsk", "16qam" or "64qam".
        symbols: The number of symbols that each user sends.
        seed: The seed of the symbols and of the noise.

    Returns:
        The bit error rates `ber` and the symbol error rates `ser`, each of shape [K]. They are NaN
        for a user who does not transmit.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> allocation = jbqa.optimize_power(problem, range(8), [3] * 8)
        >>> jbqa.simulate_link(problem, allocation, "16qam", symbols=1000).ber.shape
        (12,)
    """
    refuse_swapped(problem, Allocation | CombinerAllocation, "simulate_link(problem, allocation)")
    config = checked_problem(problem).config
    n_levels = MODULATIONS[one_of("modulation", modulation, MODULATIONS)]
    count = whole_number("symbols", symbols, 1, 10**9)
    stream = np.random.default_rng(whole_number("seed", seed, 0))
    check_supported("simulate_link", config)
    allocation = problem.checked(allocation)
    if allocation.bits.max() > MAX_BITS:
        raise ValueError(f"Converters have up to {MAX_BITS} bits, not {allocation.bits.max()}.")
    stack, codewords = seen_by(problem, allocation)
    codewords, bits = codewords[None, allocation.bits > 0], allocation.bits[allocation.bits > 0]
    powers = allocation.powers / config.max_power
    gains, noise = on_chains(stack.true_gains, stack.noise, codewords)
    known = gains if stack.errors is None else on_chains(stack.gains, None, codewords)[0]
    link = Link.of(known, noise, distortion(bits[None], "uniform"))
    filters, meets = detector_of(config.detector, link, discounted(powers[None], stack.errors))
    arriving, signals = gains[0] * np.sqrt(powers), link.gains[0] * np.sqrt(powers)
    values, vectors = np.linalg.eigh(np.eye(len(bits)) if noise is None else noise[0])
    coloring = vectors * np.sqrt(values.clip(0))

    wrong = np.zeros((2, config.n_users))
    size = max(1, _BLOCK_VALUES // max(config.n_users, len(bits)))
    for first in range(0, count, size):
        sent = stream.integers(n_levels, size=(min(size, count - first), config.n_users, 2))
        white = complex_gaussian(stream, len(sent), len(bits))
        inputs = _symbols(sent, n_levels) @ arriving.T + white @ coloring.T
        outputs = _converted(
            inputs, (np.abs(np.hstack([arriving, coloring])) ** 2).sum(axis=1), bits
        )
        found = _decided(
            outputs, filters[0], signals, None if meets is None else meets[0], n_levels
        )
        flipped = np.bitwise_count(_gray(sent) ^ _gray(found)).sum(axis=2)
        wrong += flipped.sum(axis=0) / (2 * np.log2(n_levels)), (flipped > 0).sum(axis=0)
    is_silent = (powers < _SILENT) & ((np.abs(arriving) ** 2).sum(axis=0) < _SILENT)
    return LinkErrors(*np.where(is_silent, np.nan, wrong / count))


def _converted(inputs: ComplexArray, received: FloatArray, bits: IntArray) -> ComplexArray:
    """The bit-true receiver's outputs, in the units of its inputs."""
    outputs, scales = np.empty_like(inputs), 1 / (HEADROOM * np.sqrt(received / 2))
    for first in range(0, len(bits), MAX_CHAINS):  # A fully digital receiver may have more.
        own, receiver = slice(first, first + MAX_CHAINS), BitTrueReceiver()
        ports = np.arange(len(bits[own]))
        settings = fitted_settings(np.full(len(ports), 1 / HEADROOM), ports, bits[own])
        assert settings is not None
        receiver.configure(settings)
        outputs[:, own] = receiver.process(inputs[:, own] * scales[own]) / (
            scales[own] * settings.gains
        )
    return outputs


def _decided(
    outputs: ComplexArray,
    filters: ComplexArray,
    signals: ComplexArray,
    meets: BoolArray | None,
    n_levels: int,
) -> IntArray:
    """The nearest levels [n, K, 2] behind each user's filter, with its bias taken out."""
    found = np.empty((len(outputs), filters.shape[1], 2), np.int64)
    wanted = np.vecdot(filters.T, signals.T)
    for k in range(len(wanted)) if meets is None else np.argsort(-meets.sum(axis=1)):
        estimates = outputs @ filters[:, k].conj() / (wanted[k] or 1)
        places = estimates.view(float).reshape(-1, 2) / _spacing(n_levels) + (n_levels - 1) / 2
        found[:, k] = np.rint(places).clip(0, n_levels - 1)
        if meets is not None:
            outputs = outputs - np.outer(_symbols(found[:, k], n_levels), signals[:, k])
    return found


def _symbols(levels: IntArray, n_levels: int) -> ComplexArray:
    """Of unit mean power, for levels [..., 2]."""
    return np.asarray(((levels - (n_levels - 1) / 2) * _spacing(n_levels)) @ np.array([1, 1j]))


def _spacing(n_levels: int) -> float:
    return float(np.sqrt(6 / (n_levels**2 - 1)))


def _gray(levels: IntArray) -> IntArray:
    return levels ^ (levels >> 1)
