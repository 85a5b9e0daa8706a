"""The channel model with one user per SIMD lane. `channels.channel_model` has its equations."""

import math
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.runtime.compiler import kernel, subroutine
from jbqa_env.runtime.elementary import log, phasor, unfused_exp
from jbqa_env.runtime.lane_arrays import get, put, width, zeros
from jbqa_env.runtime.lanes import LaneArray, Lanes, real, sqrt
from jbqa_env.runtime.streams import Handle, uniform

LOSS_AT_ONE_METER_DB = 72.0
LOSS_PER_DECADE_DB = 29.2


class Band(NamedTuple):
    """The subcarriers of a wideband channel."""

    squints: FloatArray  # [F] 1 + f_i / f_c
    turns: FloatArray  # [F] f_i times the mean delay
    n_users: int


@kernel
def sum_paths(
    uniforms: FloatArray,
    inner: float,
    outer: float,
    shadowing_db: float,
    band: Band | None,
    channels: ComplexArray,
) -> None:
    """Fill channels [users, N] from uniform numbers [users, 1 + L, 3], for a ring of these radii.

    With a band, each path has a fourth number for its delay. The users then come in groups of
    `n_users`, and each group fills so many rows for one subcarrier after the other.

    A path's phase advances by the same factor from each antenna to the next, so the array
    response takes one multiplication per antenna and no exponential.
    """
    (n_users, n_rows, n_numbers), n_antennas = uniforms.shape, channels.shape[1]
    draws, totals = zeros((n_rows, n_numbers), np.float64), zeros((n_antennas,), np.complex128)
    n_paths = n_rows - 1
    gains, sines = zeros((n_paths,), np.complex128), zeros((n_paths,), np.float64)
    waves, steps = zeros((n_paths,), np.complex128), zeros((n_paths,), np.complex128)
    for first in range(0, n_users, width(draws)):
        n_lanes = min(width(draws), n_users - first)
        for lane in range(n_lanes):
            for row in range(n_rows):
                for i in range(n_numbers):
                    put(draws, (row, i), lane, uniforms[first + lane, row, i])
        scale = _amplitude(draws, inner, outer, shadowing_db) * (1 / math.sqrt(n_paths))
        for path in range(n_paths):
            gains[path] = scale * _complex_gaussian(draws[1 + path, 0], draws[1 + path, 1])
            sines[path] = real(phasor(0.5 * draws[1 + path, 2] + 0.5))  # sin(π(u - ½))
        for f in range(1 if band is None else len(band.turns)):
            for path in range(n_paths):
                if band is None:
                    waves[path], steps[path] = gains[path], phasor(0.5 * sines[path])
                else:
                    waves[path] = gains[path] * phasor(
                        band.turns[f] * log(1.0 - draws[1 + path, 3])
                    )
                    steps[path] = phasor(0.5 * band.squints[f] * sines[path])
            for n in range(n_antennas):
                total = waves[0] * 0.0
                for path in range(n_paths):
                    total += waves[path]
                    waves[path] *= steps[path]
                totals[n] = total
            for lane in range(n_lanes):
                row = first + lane
                if band is not None:
                    row += (row // band.n_users * (len(band.turns) - 1) + f) * band.n_users
                for n in range(n_antennas):
                    channels[row, n] = get(totals, n, lane)


@subroutine
def draw_paths(stream: Handle, n_user_antennas: int, uniforms: FloatArray) -> None:
    """Fill uniforms [K·T, 1 + L, 3 or 4] in the order of `channel_model.by_path`."""
    n_columns, n_rows, n_numbers = uniforms.shape
    for column in range(0, n_columns, n_user_antennas):
        for row in range(n_rows):
            for i in range(3):
                uniforms[column, row, i] = uniform(stream)
    for column in range(n_columns if n_numbers > 3 else 0):
        for row in range(n_rows):
            uniforms[column, row, 3] = uniform(stream)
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
