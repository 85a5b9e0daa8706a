"""What each beam is worth, one channel per SIMD lane. See `interface.feature_equations`.

With W the whitened gains, the users' error covariance is C = (I + WᴴW)⁻¹. Listening to one more
beam, or one fewer, changes it by a matrix of rank one, so nothing is ever inverted.
"""

from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.kernels.power import equalize
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_env.runtime.elementary import clip, exp, log
from jbqa_env.runtime.lane_arrays import get, put, width, zeros
from jbqa_env.runtime.lanes import LaneArray, Lanes, abs2, conj, constant, real, sqrt, where

FEATURES = (
    "power",
    "leverage",
    "worth",
    "worth to one user",
    "purity",
    "overlap with better beams",
    "worth on the shortlist",
    "worth to one user on the shortlist",
    "overlap with the shortlist",
)
_COUNT = len(FEATURES)
_TINY = 1e-30


class Listener(NamedTuple):
    """An MMSE receiver that can be put on any set of beams."""

    white: LaneArray  # [S, K] W
    filters: LaneArray  # [S, K] WC
    errors: LaneArray  # [K] the diagonal of C
    gates: LaneArray  # [S] one where it listens, and else zero
    leverage: LaneArray  # [S] the diagonal of WCWᴴ
    received: LaneArray  # [S] the users' power on each beam, over the noise
    pivot: LaneArray  # [K] the filter of the beam that is being switched


@kernel
def choose_by_leverage(
    gains: ComplexArray, n_subcarriers: int, excess: float, codewords: IntArray
) -> None:
    """Fill `codewords` [n, M] with the beams of most leverage, for gains [n, S, F·K]."""
    listener, (count, n_chains) = _listener(gains, n_subcarriers), codewords.shape
    leverage = zeros((gains.shape[1],), np.float64)
    for first in range(0, count, width(leverage)):
        block = gains[first : first + width(leverage)]
        for f in range(n_subcarriers):
            _listen_to_all(listener, block, f, n_chains, excess)
            for s in range(len(leverage)):
                leverage[s] = listener.leverage[s] + leverage[s] if f else listener.leverage[s]
        for lane in range(len(block)):
            for m in range(n_chains):
                best = 0
                for s in range(gains.shape[1]):
                    if get(leverage, s, lane) > get(leverage, best, lane):
                        best = s
                codewords[first + lane, m] = best
                put(leverage, best, lane, -1.0)


@kernel
def describe_beams(
    gains: ComplexArray, n_subcarriers: int, n_chains: int, excess: float, features: FloatArray
) -> None:
    """Fill `features` [n, S, 9] in the order of `FEATURES`, as means over the band."""
    listener, (count, n_codewords, _) = _listener(gains, n_subcarriers), gains.shape
    found, sums = zeros((_COUNT, n_codewords), np.float64), zeros((_COUNT, n_codewords), np.float64)
    for first in range(0, count, width(found)):
        block = gains[first : first + width(found)]
        for f in range(n_subcarriers):
            _listen_to_all(listener, block, f, n_chains, excess)
            for s in range(n_codewords):
                found[0, s], found[1, s] = log(1.0 + listener.received[s]), listener.leverage[s]
                found[4, s] = _purity(listener.white[s])
            _worth(listener, found[2], found[3])
            for _ in range(n_codewords - n_chains):
                _drop_least(listener)
            _worth(listener, found[6], found[7])
            _overlaps(listener, found[1], found[5], found[8])
            for i in range(_COUNT):
                for s in range(n_codewords):
                    part = found[i, s] * (1 / n_subcarriers)
                    sums[i, s] = sums[i, s] + part if f else part
        for lane in range(len(block)):
            for s in range(n_codewords):
                for feature in range(_COUNT):
                    features[first + lane, s, feature] = get(sums, (feature, s), lane)


@array_maker
def _listener(gains: ComplexArray, n_subcarriers: int) -> Listener:
    n_codewords, n_users = gains.shape[1], gains.shape[2] // n_subcarriers
    return Listener(
        zeros((n_codewords, n_users), np.complex128),
        zeros((n_codewords, n_users), np.complex128),
        zeros((n_users,), np.float64),
        zeros((n_codewords,), np.float64),
        zeros((n_codewords,), np.float64),
        zeros((n_codewords,), np.float64),
        zeros((n_users,), np.complex128),
    )


@subroutine
def _listen_to_all(
    listener: Listener, block: ComplexArray, subcarrier: int, n_chains: int, excess: float
) -> None:
    white, filters, errors, gates, _, received, pivot = listener
    (n_codewords, n_users), zero = white.shape, constant(0.0, errors[0])
    for lane in range(len(block)):
        for s in range(n_codewords):
            for k in range(n_users):
                put(white, (s, k), lane, block[lane, s, subcarrier * n_users + k])
    amplitudes = errors  # not in use yet
    equalize(white, n_chains, 1, amplitudes)
    for k in range(n_users):
        amplitudes[k] = exp(0.5 * amplitudes[k])
    for s in range(n_codewords):
        received[s], gates[s] = zero, zero + 1.0
        for k in range(n_users):
            white[s, k] *= amplitudes[k]
            received[s] += abs2(white[s, k])
        scale = 1.0 / sqrt(1.0 + excess * (1.0 + received[s]))
        for k in range(n_users):
            filters[s, k] = white[s, k] = white[s, k] * scale
    for k in range(n_users):
        errors[k] = zero + 1.0
    for s in range(n_codewords):
        for k in range(n_users):
            pivot[k] = filters[s, k]
        _switch(listener, 1.0 / (1.0 + real(_inner(pivot, white[s]))))
    _update_leverage(listener)


@subroutine
def _drop_least(listener: Listener) -> None:
    """Stop listening to the beam of least leverage; of equals, the last."""
    _, filters, _, gates, leverage, _, pivot = listener
    zero = constant(0.0, gates[0])
    least, place = zero + 2.0, zero
    for s in range(len(gates) - 1, -1, -1):
        offer = where(gates[s] > 0.5, leverage[s], 2.0)
        least, place = where(offer < least, offer, least), where(offer < least, zero + s, place)
    for k in range(len(pivot)):
        pivot[k] *= 0.0
    for s in range(len(gates)):
        dropped = where((place - s) * (place - s) < 0.5, zero + 1.0, 0.0)
        gates[s] -= dropped
        for k in range(len(pivot)):
            pivot[k] += dropped * filters[s, k]
    _switch(listener, -1.0 / clip(1.0 - least, _TINY, 1.0))
    _update_leverage(listener)


@subroutine
def _switch(listener: Listener, weight: Lanes) -> None:
    """C -= weight·pivotᴴ·pivot."""
    white, filters, errors, _, _, _, pivot = listener
    for s in range(len(white)):
        coupling = weight * _inner(white[s], pivot)
        for k in range(len(pivot)):
            filters[s, k] -= coupling * pivot[k]
    for k in range(len(pivot)):
        errors[k] = clip(errors[k] - weight * abs2(pivot[k]), _TINY, 1.0)


@subroutine
def _update_leverage(listener: Listener) -> None:
    for s in range(len(listener.white)):
        listener.leverage[s] = real(_inner(listener.filters[s], listener.white[s]))


@subroutine
def _worth(listener: Listener, total: LaneArray, largest: LaneArray) -> None:
    """The users' rates with a beam less those without it: their sum, and the largest."""
    _, filters, errors, gates, leverage, _, _ = listener
    for s in range(len(gates)):
        sign = 2.0 * gates[s] - 1.0
        weight = sign / clip(1.0 - sign * leverage[s], _TINY, 1 / _TINY)
        total[s] = largest[s] = sign * 0.0
        for k in range(len(errors)):
            ratio = 1.0 + weight * abs2(filters[s, k]) / errors[k]
            change = sign * log(clip(ratio, _TINY, 1 / _TINY))
            total[s] += change
            largest[s] = where(change > largest[s], change, largest[s])


@subroutine
def _purity(row: LaneArray) -> Lanes:
    total = largest = abs2(row[0])
    for k in range(1, len(row)):
        total += abs2(row[k])
        largest = where(abs2(row[k]) > largest, abs2(row[k]), largest)
    return largest / (total + _TINY)


@subroutine
def _overlaps(
    listener: Listener, leverage: LaneArray, with_better: LaneArray, with_listed: LaneArray
) -> None:
    white, gates, scales = listener.white, listener.gates, listener.received  # no longer needed
    for s in range(len(white)):
        scales[s] = 1.0 / (1.0 + real(_inner(white[s], white[s])))
        with_better[s] = with_listed[s] = scales[s] * 0.0
        for t in range(s):
            overlap = abs2(_inner(white[s], white[t])) * scales[s] * scales[t]
            for this, other in ((s, t), (t, s)):
                offer = where(leverage[other] > leverage[this], overlap, 0.0)
                with_better[this] = where(offer > with_better[this], offer, with_better[this])
                with_listed[this] += overlap * gates[other]


@subroutine
def _inner(x: LaneArray, y: LaneArray) -> Lanes:
    total = x[0] * conj(y[0])
    for k in range(1, len(x)):
        total += x[k] * conj(y[k])
    return total
