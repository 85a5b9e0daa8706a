"""The channel model with one user per SIMD lane. `channels.channel_model` has its NumPy twin."""

import math

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.runtime.elementary import log, phasor, unfused_exp
from jbqa_env.runtime.lane_arrays import get, put, width, zeros
from jbqa_env.runtime.lanes import LaneArray, Lanes, real, sqrt
from jbqa_env.runtime.streams import Handle, uniform

LOSS_AT_ONE_METER_DB = 72.0
LOSS_PER_DECADE_DB = 29.2


@kernel
def sum_paths(
    uniforms: FloatArray, inner: float, outer: float, shadowing_db: float, channels: ComplexArray
) -> None:
    """Fill channels [users, N] from uniform numbers [users, 1 + L, 3], for a ring of these radii.

    A path's phase advances by the same factor from each antenna to the next, so the array
    response takes one multiplication per antenna and no exponential.
    """
    (n_users, n_antennas), n_paths = channels.shape, uniforms.shape[1] - 1
    draws, totals = zeros((1 + n_paths, 3), np.float64), zeros((n_antennas,), np.complex128)
    waves, steps = zeros((n_paths,), np.complex128), zeros((n_paths,), np.complex128)
    for first in range(0, n_users, width(draws)):
        users = range(first, min(first + width(draws), n_users))
        for lane, user in enumerate(users):
            for row in range(1 + n_paths):
                for i in range(3):
                    put(draws, (row, i), lane, uniforms[user, row, i])
        scale = _amplitude(draws, inner, outer, shadowing_db) * (1 / math.sqrt(n_paths))
        for path in range(n_paths):
            waves[path] = scale * _complex_gaussian(draws[1 + path, 0], draws[1 + path, 1])
            sine = real(phasor(0.5 * draws[1 + path, 2] + 0.5))  # sin(π(u - ½)) = cos(πu + π)
            steps[path] = phasor(0.5 * sine)
        for n in range(n_antennas):
            total = waves[0] * 0.0
            for path in range(n_paths):
                total += waves[path]
                waves[path] *= steps[path]
            totals[n] = total
        for lane, user in enumerate(users):
            for n in range(n_antennas):
                channels[user, n] = get(totals, n, lane)


@subroutine
def draw_paths(stream: Handle, n_user_antennas: int, uniforms: FloatArray) -> None:
    """Fill uniforms [K·T, 1 + L, 3] as `channel_model.draw_uniforms` does."""
    n_columns, n_rows, _ = uniforms.shape
    for column in range(0, n_columns, n_user_antennas):
        for row in range(n_rows):
            for i in range(3):
                uniforms[column, row, i] = uniform(stream)
    for first in range(0, n_columns if n_user_antennas > 1 else 0, n_user_antennas):
        for row in range(n_rows):
            sine = math.sin(math.pi * (uniform(stream) - 0.5)) * (row > 0)
            for t in range(1, n_user_antennas):
                for i in range(3):
                    uniforms[first + t, row, i] = uniforms[first, row, i]
                uniforms[first + t, row, 1] -= t * sine / 2


@subroutine
def _amplitude(draws: LaneArray, inner: float, outer: float, shadowing_db: float) -> Lanes:
    log10_distance = log(inner**2 + draws[0, 0] * (outer**2 - inner**2)) * (0.5 / math.log(10))
    shadowing = shadowing_db * math.sqrt(2) * real(_complex_gaussian(draws[0, 1], draws[0, 2]))
    loss_db = LOSS_AT_ONE_METER_DB + LOSS_PER_DECADE_DB * log10_distance + shadowing
    return unfused_exp(loss_db * (-math.log(10) / 20))


@subroutine
def _complex_gaussian(power: Lanes, phase: Lanes) -> Lanes:
    return sqrt(0.0 - log(1.0 - power)) * phasor(phase)
