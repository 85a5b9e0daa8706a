"""Choosing codewords, with one user per SIMD lane. `system.beamspace` has its NumPy twin."""

import math

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.runtime.elementary import scaled
from jbqa_env.runtime.lane_arrays import get, put, scalar_zeros, width, zeros
from jbqa_env.runtime.lanes import LaneArray, abs2, cartesian, constant, real

# Beyond 200 dB, the floor of the power control could no longer switch a user off.
MAX_GAIN = 1e10


@kernel
def select_beams(
    by_user: ComplexArray,
    roots: ComplexArray,
    candidates: IntArray,
    snr_db: FloatArray,
    link_scale: float,
    shares: FloatArray,
    gains: ComplexArray,
    scales: FloatArray,
    codebooks: IntArray,
) -> None:
    """For channels Hᵀ [n, K, N], fill gains [n, S, K], their P_max / σ² [n], and codebooks [n, S].

    `roots` holds exp(-2πj·i/N). Where `snr_db` is NaN, P_max / σ² is `link_scale`. It comes back
    as NaN for a channel whose energy is too extreme to compute with, and as infinity for one with
    a gain above `MAX_GAIN`. P_max is the greatest limit, and `shares` [K] has each one over it.
    `codebooks` may be empty.
    """
    (count, n_users, n_antennas), n_codewords = by_user.shape, gains.shape[1]
    codebook = scalar_zeros((n_codewords,), np.int64)
    squares, energy = zeros((n_antennas,), np.float64), scalar_zeros((n_antennas,), np.float64)
    lanes = width(squares)
    blocks = zeros((-(-n_users // lanes), 2, n_antennas), np.complex128)
    zero, are_equal = constant(0.0, squares[0]), True
    for share in shares:
        are_equal &= share == 1
    for row in range(count):
        side = _transform(by_user[row], roots, blocks)
        for n in range(n_antennas):
            squares[n] = zero
            for block in range(len(blocks)):
                squares[n] += abs2(blocks[block, side, n])
        total = 0.0
        for n in range(n_antennas):
            energy[n] = 0.0
            for lane in range(lanes):
                energy[n] += get(squares, n, lane)
            total += energy[n]
        _strongest(energy, candidates, codebook)
        for s in range(n_codewords if len(codebooks) else 0):
            codebooks[row, s] = codebook[s]

        mean = total / (n_antennas * n_antennas * n_users)
        if not are_equal:
            mean = mean_power(by_user[row], shares)
        scale = link_scale if np.isnan(snr_db[row]) else 10 ** (snr_db[row] / 10) / mean
        loudest = 0.0
        for k in range(n_users):
            amplitude = math.sqrt(shares[k] * scale / n_antennas)
            for s in range(n_codewords):
                place = (k // lanes, side, codebook[s])
                gain = gains[row, s, k] = scaled(get(blocks, place, k % lanes), amplitude)
                loudest = max(loudest, gain.real**2 + gain.imag**2)
        scale = scale if loudest <= MAX_GAIN**2 else np.inf
        scales[row] = scale if 1e-200 < mean < 1e200 else np.nan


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
        side = _transform(by_user[row], roots, blocks)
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
    mean = 0.0
    for k in range(len(by_user)):
        for value in by_user[k]:
            mean += shares[k] * float(value.real**2 + value.imag**2) / by_user.size
    return mean


@subroutine
def _transform(by_user: ComplexArray, roots: ComplexArray, blocks: LaneArray) -> int:
    """The FFT of each user's channel, into `blocks[user // lanes, side]`. Returns the side."""
    (n_users, n_antennas), lanes, side = by_user.shape, width(blocks), 0
    zero = constant(0.0, real(blocks[0, 0, 0]))
    for n in range(n_antennas):
        blocks[-1, 0, n] = cartesian(zero, zero)
    for k in range(n_users):
        for n in range(n_antennas):
            put(blocks, (k // lanes, 0, n), k % lanes, by_user[k, n])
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
