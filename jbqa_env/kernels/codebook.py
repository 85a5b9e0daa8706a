"""Choosing codewords, with one user per SIMD lane. `system.beamspace` has its equations."""

import math
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.runtime.elementary import scaled
from jbqa_env.runtime.lane_arrays import get, put, scalar_zeros, width, zeros
from jbqa_env.runtime.lanes import LaneArray, abs2, cartesian, constant, real

# Beyond 200 dB, the floor of the power control could no longer switch a user off.
MAX_GAIN = 1e10


class Oblique(NamedTuple):
    """Beams that are not orthogonal. One of the two arrays is empty."""

    overlaps: ComplexArray  # [B] of two beams of an oversampled DFT that are so many columns apart
    analyzer: ComplexArray  # [B, N] √N·Wᴴ of a user's own beams


class Selected(NamedTuple):
    """What `select_beams` fills in for n channels. It leaves out what is empty."""

    gains: ComplexArray  # [n, S, K] of what is known
    true_gains: ComplexArray  # the same of the channel, if it is estimated
    noise: ComplexArray  # [n, S, S] WᴴW, if the beams are oblique
    # [n] P_max / σ². It is NaN for a channel whose energy is too extreme to compute with, and
    # infinite for one with a gain above `MAX_GAIN`.
    scales: FloatArray
    codebooks: IntArray  # [n, S]
    errors: FloatArray  # [n, users or 0] the variance of a known gain's error


@kernel
def select_beams(
    by_user: ComplexArray,
    known: ComplexArray,
    snr_db: FloatArray,
    roots: ComplexArray,
    candidates: IntArray,
    link_scale: float,
    shares: FloatArray,
    oblique: Oblique | None,
    error: float,
    selected: Selected,
) -> None:
    """Choose codewords for channels Hᵀ [n, K, N], by what is `known` of them if that is not empty.

    `roots` holds exp(-2πj·i/B) for B beams. Where `snr_db` is NaN, P_max / σ² is `link_scale`.
    P_max is the greatest limit, and `shares` [K] has each one over it. `error` is the power of an
    estimate's error over the channel's.
    """
    (count, n_users, n_antennas), n_beams = by_user.shape, len(roots)
    codebook = scalar_zeros((selected.gains.shape[1],), np.int64)
    squares, energy = zeros((1,), np.float64), scalar_zeros((n_beams,), np.float64)
    lanes = width(squares)
    blocks = zeros((-(-n_users // lanes), 2, max(n_beams, n_antennas)), np.complex128)
    keeps_energy = oblique is None and not len(known)  # Then the beams tell the mean power.
    for share in shares:
        keeps_energy &= share == 1
    for row in range(count):
        scale = 0.0
        for is_truth in range(2 if len(known) else 1):
            channel = by_user[row] if is_truth or not len(known) else known[row]
            side = _transform(channel, roots, blocks, oblique)
            if not is_truth:
                mean = _measure(blocks, side, squares, energy) / (n_antennas * n_antennas * n_users)
                _strongest(energy, candidates, codebook)
                mean = mean if keeps_energy else mean_power(by_user[row], shares)
                scale = link_scale if np.isnan(snr_db[row]) else 10 ** (snr_db[row] / 10) / mean
                selected.scales[row] = scale if 1e-200 < mean < 1e200 else np.nan
            gains, loudest = selected.true_gains[row] if is_truth else selected.gains[row], 0.0
            for k in range(n_users):
                amplitude = math.sqrt(shares[k] * scale / n_antennas)
                for s in range(len(codebook)):
                    place = (k // lanes, side, codebook[s])
                    gain = gains[s, k] = scaled(get(blocks, place, k % lanes), amplitude)
                    loudest = max(loudest, gain.real**2 + gain.imag**2)
            if not (loudest <= MAX_GAIN**2 or is_truth):
                selected.scales[row] *= np.inf
        for s in range(len(codebook) if len(selected.codebooks) else 0):
            selected.codebooks[row, s] = codebook[s]
        _overlap(codebook, oblique, selected.noise[row])
        if len(known):
            _doubt(known[row], shares, scale * error / (1 + error), selected.errors[row])


@subroutine
def _measure(blocks: LaneArray, side: int, squares: LaneArray, energy: FloatArray) -> float:
    """Fill `energy` with what each beam receives from all users, and return its sum."""
    total = 0.0
    for n in range(len(energy)):
        squares[0], energy[n] = constant(0.0, squares[0]), 0.0
        for block in range(len(blocks)):
            squares[0] += abs2(blocks[block, side, n])
        for lane in range(width(squares)):
            energy[n] += get(squares, 0, lane)
        total += energy[n]
    return total


@subroutine
def _doubt(known: ComplexArray, shares: FloatArray, factor: float, errors: FloatArray) -> None:
    """Each user's mean power in the estimate, times its share and the factor."""
    for k in range(len(errors)):
        errors[k] = 0.0
        for column in range(k, len(known), len(errors)):
            errors[k] += mean_power(known[column : column + 1], shares[column:])
        errors[k] *= factor * len(errors) / len(known)


@subroutine
def _overlap(codebook: IntArray, oblique: Oblique | None, noise: ComplexArray) -> None:
    if oblique is not None:
        overlaps, analyzer = oblique
        for i in range(len(codebook)):
            for j in range(i + 1):
                entry = overlaps[codebook[j] - codebook[i]] if len(overlaps) else 0j
                for n in range(analyzer.shape[1]):
                    term = analyzer[codebook[i], n] * analyzer[codebook[j], n].conjugate()
                    entry += scaled(term, 1 / analyzer.shape[1])
                noise[i, j], noise[j, i] = entry, entry.conjugate()


@kernel
def all_beams(
    by_user: ComplexArray,
    roots: ComplexArray,
    scales: FloatArray,
    shares: FloatArray,
    gains: ComplexArray,
) -> None:
    """Fill gains [n, N, K] with every DFT column's, in order, for Hᵀ [n, K, N] and P_max / σ² [n].

    The scale of a channel with a gain above `MAX_GAIN` becomes infinite.
    """
    count, n_users, n_antennas = by_user.shape
    lanes = width(zeros((1,), np.float64))
    blocks = zeros((-(-n_users // lanes), 2, n_antennas), np.complex128)
    for row in range(count):
        side = _transform(by_user[row], roots, blocks, None)
        loudest = 0.0
        for k in range(n_users):
            amplitude = math.sqrt(shares[k] * scales[row] / n_antennas)
            for n in range(n_antennas):
                place = (k // lanes, side, n)
                gain = gains[row, n, k] = scaled(get(blocks, place, k % lanes), amplitude)
                loudest = max(loudest, gain.real**2 + gain.imag**2)
        if loudest > MAX_GAIN**2:
            scales[row] = np.inf


@subroutine
def mean_power(by_user: ComplexArray, shares: FloatArray) -> float:
    """The mean of share_k·|H_nk|²."""
    total = 0.0
    for k in range(len(by_user)):
        own = 0.0
        for n in range(by_user.shape[1]):
            own += by_user[k, n].real ** 2 + by_user[k, n].imag ** 2
        total += shares[k] * own
    return total / by_user.size


@subroutine
def _transform(
    by_user: ComplexArray, roots: ComplexArray, blocks: LaneArray, oblique: Oblique | None
) -> int:
    """√N·WᴴH of all beams, into `blocks[user // lanes, side]`. Returns the side."""
    (n_users, n_antennas), lanes, side = by_user.shape, width(blocks), 0
    zero = constant(0.0, real(blocks[0, 0, 0]))
    for block in range(len(blocks)):  # Zeros pad the users, and oversample the DFT.
        for n in range(0 if block == len(blocks) - 1 else n_antennas, blocks.shape[2]):
            blocks[block, 0, n] = cartesian(zero, zero)
    for k in range(n_users):
        for n in range(n_antennas):
            put(blocks, (k // lanes, 0, n), k % lanes, by_user[k, n])
    if oblique is not None:  # noqa: SIM102 (Numba drops only a branch of this very form.)
        if len(oblique.analyzer):
            for block, beam in np.ndindex(len(blocks), len(roots)):
                total = cartesian(zero, zero)
                for n in range(n_antennas):
                    total += oblique.analyzer[beam, n] * blocks[block, 0, n]
                blocks[block, 1, beam] = total
            return 1
    for block in range(len(blocks)):
        side = _fft(blocks[block], roots)
    return side


@subroutine
def _fft(sides: LaneArray, roots: ComplexArray) -> int:
    """Stockham's FFT of `sides[0]`, a pass per prime factor. Returns the result's side."""
    size, side, stride = len(roots), 0, 1
    zero = constant(0.0, real(sides[0, 0]))
    while stride < size:
        radix = 2
        while (size // stride) % radix:
            radix += 1
        leap = size // radix
        source, target = sides[side], sides[1 - side]
        for start in range(0, leap, stride):
            if radix == 2:
                twiddle = roots[start]
                for q in range(start, start + stride):
                    first, second = source[q], source[q + leap]
                    target[start + q] = first + second
                    target[start + q + stride] = (first - second) * twiddle
                continue
            for j, q in np.ndindex(radix, stride):
                total = cartesian(zero, zero)
                for i in range(start, size, leap):
                    total += roots[i * j % size] * source[i + q]
                target[radix * start + j * stride + q] = total
        side, stride = 1 - side, stride * radix
    return side


@subroutine
def _strongest(energy: FloatArray, candidates: IntArray, codebook: IntArray) -> None:
    """Fill `codebook` by insertion, so that of two equal beams the earlier stays ahead."""
    for seen, beam in enumerate(candidates):
        place = min(seen, len(codebook))
        while place > 0 and energy[codebook[place - 1]] < energy[beam]:
            if place < len(codebook):
                codebook[place] = codebook[place - 1]
            place -= 1
        if place < len(codebook):
            codebook[place] = beam
