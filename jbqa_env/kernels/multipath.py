"""The channel model with one user per SIMD lane. `jbqa_env.channel_model` has its NumPy twin."""

import math

import numpy as np

from jbqa_env.arrays import ComplexArray, FloatArray
from jbqa_env.kernels.compiler import kernel
from jbqa_env.kernels.elementary import log, phasor
from jbqa_env.kernels.lane_arrays import get, put, width, zeros
from jbqa_env.kernels.lanes import real, sqrt


@kernel
def sum_paths(uniforms: FloatArray, amplitudes: FloatArray, n_antennas: int) -> ComplexArray:
    """Channels [users, N], from uniform numbers [users, L, 3] and amplitudes [users].

    A path's phase advances by the same factor from each antenna to the next, so the array
    response takes one multiplication per antenna and no exponential.
    """
    n_users, n_paths, _ = uniforms.shape
    channels = np.empty((n_users, n_antennas), np.complex128)
    draws = zeros((n_paths, 3), np.float64)
    waves, steps = zeros((n_paths,), np.complex128), zeros((n_paths,), np.complex128)
    totals = zeros((n_antennas,), np.complex128)
    for first in range(0, n_users, width(draws)):
        users = range(first, min(first + width(draws), n_users))
        for lane, user in enumerate(users):
            for path in range(n_paths):
                for i in range(3):
                    put(draws, (path, i), lane, uniforms[user, path, i])
        for path in range(n_paths):
            waves[path] = sqrt(0.0 - log(1.0 - draws[path, 0])) * phasor(draws[path, 1])
            sine = real(phasor(0.5 * draws[path, 2] + 0.5))  # sin(π(u - ½)) = cos(πu + π)
            steps[path] = phasor(0.5 * sine)
        for n in range(n_antennas):
            total = waves[0] * 0.0
            for path in range(n_paths):
                total += waves[path]
                waves[path] *= steps[path]
            totals[n] = total * (1 / math.sqrt(n_paths))
        for lane, user in enumerate(users):
            for n in range(n_antennas):
                channels[user, n] = amplitudes[user] * get(totals, n, lane)
    return channels
