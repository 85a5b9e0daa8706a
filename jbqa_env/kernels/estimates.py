"""Estimates of channels. `tests/equations/channels.py` has them in NumPy."""

import math

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.runtime.compiler import kernel
from jbqa_env.runtime.lane_arrays import reshaped, scalar_zeros
from jbqa_env.runtime.seeding import fill_normal, hash_rows


@kernel
def draw_estimates(
    by_user: ComplexArray, n_users: int, error: float, estimates: ComplexArray
) -> None:
    """Fill `estimates` for channels Hᵀ [n, F·K, N]. `error` is its power over each user's."""
    count, n_columns, n_antennas = by_user.shape
    n_subcarriers, size = n_columns // n_users, 2 * n_columns * n_antennas
    parts, seeds = scalar_zeros((count, size), np.float64), scalar_zeros((count,), np.uint64)
    channels = reshaped(parts, (count, n_subcarriers, n_antennas, n_users, 2))
    for row, f, k in np.ndindex(count, n_subcarriers, n_users):
        for n in range(n_antennas):
            value = by_user[row, f * n_users + k, n]
            channels[row, f, n, k, 0], channels[row, f, n, k, 1] = value.real + 0, value.imag + 0
    hash_rows(parts.view(np.uint64), seeds)
    for row in range(count):
        fill_normal(seeds[row], parts[row])
        for k in range(n_users):
            power = 0.0
            for column in range(k, n_columns, n_users):
                for n in range(n_antennas):
                    power += by_user[row, column, n].real ** 2 + by_user[row, column, n].imag ** 2
            power /= n_subcarriers * n_antennas
            spread, exponent = math.sqrt(error * power / 2), math.frexp(math.sqrt(power))[1]
            unit, inverse = 2.0**exponent, 2.0**-exponent  # They keep single precision in range.
            for f in range(n_subcarriers):
                for n in range(n_antennas):
                    value, noise = by_user[row, f * n_users + k, n], channels[row, f, n, k]
                    real = np.float32((value.real + spread * noise[0]) * inverse)
                    imag = np.float32((value.imag + spread * noise[1]) * inverse)
                    estimates[row, f * n_users + k, n] = complex(real * unit, imag * unit)
