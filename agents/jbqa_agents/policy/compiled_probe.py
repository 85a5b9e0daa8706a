"""`jbqa_agents.policy.probe` for one problem, with a beam in each lane."""

from typing import NamedTuple

import numpy as np

from jbqa_agents.layers import LANES
from jbqa_agents.policy.probe import BEAM_FEATURES, EDGE_FEATURES, EPSILON, USER_FEATURES
from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.runtime.compiler import array_maker, kernel, subroutine
from jbqa_env.runtime.elementary import clip, exp, log, scaled
from jbqa_env.runtime.lane_arrays import get, put, zeros
from jbqa_env.runtime.lanes import (
    LaneArray,
    abs2,
    cartesian,
    conj,
    constant,
    real,
    sqrt,
    total,
    where,
)


class Probe(NamedTuple):
    """Beams and users come in blocks of `LANES`. Lanes beyond the last beam have no gains."""

    gains: LaneArray  # [blocks, K]
    heard: FloatArray  # [K]

    gates: LaneArray  # [blocks] what is proposed
    excess: LaneArray  # [blocks]
    log_powers: LaneArray  # [blocks of users]
    amplitudes: LaneArray  # [blocks of users] the roots of those powers

    white: LaneArray  # [blocks, K]
    filters: LaneArray  # [blocks, K]
    leverage: LaneArray  # [blocks]
    covariance: ComplexArray  # [K, K] of the users' errors
    errors: FloatArray  # [K]
    edges: LaneArray  # [blocks, K, EDGE_FEATURES]
    beams: LaneArray  # [blocks, BEAM_FEATURES]
    users: LaneArray  # [blocks of users, USER_FEATURES]
    beam_overlap: LaneArray  # [S, blocks]
    user_overlap: LaneArray  # [K, blocks of users]


@array_maker
def blank_probe(n_codewords: int, n_users: int) -> Probe:
    blocks, user_blocks = -(-n_codewords // LANES), -(-n_users // LANES)
    return Probe(
        zeros((blocks, n_users), np.complex64),
        np.zeros(n_users),
        zeros((blocks,), np.float32),
        zeros((blocks,), np.float32),
        zeros((user_blocks,), np.float32),
        zeros((user_blocks,), np.float32),
        zeros((blocks, n_users), np.complex64),
        zeros((blocks, n_users), np.complex64),
        zeros((blocks,), np.float32),
        np.zeros((n_users, n_users), np.complex128),
        np.zeros(n_users),
        zeros((blocks, n_users, EDGE_FEATURES), np.float32),
        zeros((blocks, BEAM_FEATURES), np.float32),
        zeros((user_blocks, USER_FEATURES), np.float32),
        zeros((n_codewords, blocks), np.float32),
        zeros((n_users, user_blocks), np.float32),
    )


@kernel
def decode(observation: FloatArray, probe: Probe) -> None:
    """Fill the gains, and the features that no allocation changes."""
    gains, heard, edges = probe.gains, probe.heard, probe.edges
    for s, k in np.ndindex(len(probe.beam_overlap), len(heard)):
        place = 2 * (s * len(heard) + k)
        put(gains, (s // LANES, k), s % LANES, complex(observation[place], observation[place + 1]))
    for k in range(len(heard)):
        heard[k] = 0.0
        for b in range(len(gains)):
            size = sqrt(abs2(gains[b, k]))
            growth = (exp(size) - exp(0.0 - size)) / (2.0 * size)
            gains[b, k] *= where(size < 0.1, 1.0 + size * size * (1 / 6), growth)
            edges[b, k, 0] = size * 0.5
            heard[k] += total(abs2(gains[b, k]))
        heard[k] = max(heard[k], 1e-30)
        for b in range(len(gains)):
            edges[b, k, 1] = sqrt(abs2(gains[b, k]) / heard[k])


@kernel
def look(probe: Probe) -> None:
    """Fill the findings for what is proposed."""
    _whiten(probe)
    _invert(probe.covariance)
    _describe_users(probe)
    for b in range(len(probe.gains)):
        _describe_beams(probe, b)
    _compare_beams(probe)


@subroutine
def _whiten(probe: Probe) -> None:
    """Leaves I + Bᴴ·diag(gates)·B in `covariance`."""
    white, gram = probe.white, probe.covariance
    for b in range(len(white)):
        received = constant(1.0, probe.gates[b])
        for k in range(len(gram)):
            white[b, k] = probe.gains[b, k] * get(probe.amplitudes, k // LANES, k % LANES)
            received += abs2(white[b, k])
        whitening = 1.0 / sqrt(1.0 + probe.excess[b] * received)
        for k in range(len(gram)):
            white[b, k] *= whitening
        probe.beams[b, 0], probe.beams[b, 2] = probe.gates[b], log(received) * 0.25
    for k in range(len(gram)):
        for i in range(k + 1):
            entry = 1 + 0j if i == k else 0j
            for b in range(len(white)):
                entry += total(conj(white[b, k]) * white[b, i] * probe.gates[b])
            gram[k, i], gram[i, k] = entry, np.conj(entry)


@subroutine
def _invert(matrix: ComplexArray) -> None:
    """By sweeping, in the lower triangle of a Hermitian matrix. That leaves minus the inverse."""
    size = len(matrix)
    for i in range(size):
        pivot = 1 / matrix[i, i].real
        for k in range(i + 1, size):  # Row i now has its upper part too.
            matrix[i, k] = np.conj(matrix[k, i])
        for k in range(size):
            multiplier = scaled(np.conj(matrix[i, k]), pivot)
            for j in range(k + 1 if k != i else 0):
                matrix[k, j] -= multiplier * matrix[i, j]
            if k > i:
                matrix[k, i] = multiplier
        for j in range(i):
            matrix[i, j] = scaled(matrix[i, j], pivot)
        matrix[i, i] = -pivot
    for k in range(size):
        for j in range(k + 1):
            matrix[k, j] = -matrix[k, j]
            matrix[j, k] = np.conj(matrix[k, j])


@subroutine
def _describe_users(probe: Probe) -> None:
    errors = probe.errors
    for k in range(len(errors)):
        errors[k] = min(max(probe.covariance[k, k].real, EPSILON), 1.0)
        put(probe.users, (k // LANES, 0), k % LANES, errors[k])
        put(probe.users, (k // LANES, 2), k % LANES, probe.heard[k])
    for b, users in enumerate(probe.users):
        error, power = clip(users[0], EPSILON, 1.0), probe.amplitudes[b] * probe.amplitudes[b]
        users[0], users[1] = 0.0 - log(error), probe.log_powers[b] * 0.25
        users[2] = log(1.0 + users[2]) * 0.25
        users[3] = log(1.0 + (1.0 - error) / (error * (power + EPSILON))) * 0.5
    for k in range(len(errors)):
        block, lane = k // LANES, k % LANES
        for i in range(len(errors)):
            square = probe.covariance[k, i].real ** 2 + probe.covariance[k, i].imag ** 2
            overlap = (i != k) * square / (errors[k] * errors[i] + EPSILON)
            put(probe.user_overlap, (i, block), lane, overlap)


@subroutine
def _describe_beams(probe: Probe, b: int) -> None:
    white, filters, edges, gates = probe.white[b], probe.filters[b], probe.edges[b], probe.gates[b]
    zero = leverage = added = dropped = constant(0.0, gates)
    for i in range(len(white)):
        filters[i] = cartesian(zero, zero)
        for k in range(len(white)):
            filters[i] += white[k] * probe.covariance[k, i]
        edges[i, 5] = real(filters[i] * conj(white[i]))
        leverage += edges[i, 5]
    leverage = probe.leverage[b] = clip(leverage, 0.0, 1e30)
    for k in range(len(white)):
        relief = abs2(filters[k]) / probe.errors[k]
        edges[k, 2] = log(1.0 + abs2(white[k]))
        edges[k, 3] = log(1.0 + relief / (1.0 + (1.0 - gates) * leverage))
        edges[k, 4] = log(1.0 + relief / clip(1.0 - gates * leverage, 1e-3, 1.0))
        edges[k, 5] = edges[k, 5] / (1.0 + leverage)
        added, dropped = added + edges[k, 3], dropped + edges[k, 4]
    probe.beams[b, 1] = log(1.0 + leverage)
    probe.beams[b, 3], probe.beams[b, 4] = added * 0.5, dropped * 0.5


@subroutine
def _compare_beams(probe: Probe) -> None:
    for s in range(len(probe.beam_overlap)):
        block, lane = s // LANES, s % LANES
        for b in range(len(probe.filters)):
            zero = constant(0.0, probe.gates[b])
            inner = cartesian(zero, zero)
            for k in range(len(probe.errors)):
                inner += probe.filters[b, k] * np.conj(get(probe.white, (block, k), lane))
            scale = probe.leverage[b] * get(probe.leverage, block, lane) + EPSILON
            probe.beam_overlap[s, b] = abs2(inner) / scale
        put(probe.beam_overlap, (s, block), lane, 0.0)
