"""Three channel models of your own. Each is a function `(config, rng) -> H`, [antennas, users].

From this folder, use one as in `jbqa generate data.h5 --channels channel_models:rician`. They are
for flat channels, and users with one antenna.
"""

import math

import numpy as np

import jbqa
from jbqa_env.base.arrays import ComplexArray, FloatArray

SPEED_OF_LIGHT = 299_792_458.0  # m/s


def rician(
    config: jbqa.SystemConfig, rng: np.random.Generator, k_factor: float = 10.0
) -> ComplexArray:
    """A line of sight with `k_factor` times the power of the scattering, and path loss."""
    sines = np.sin(rng.uniform(-np.pi / 2, np.pi / 2, config.n_users))
    direct = steering(config.n_antennas, sines) * np.exp(2j * np.pi * rng.random(config.n_users))
    scattered = gaussian(rng, config.n_antennas, config.n_users)
    fading = (np.sqrt(k_factor) * direct + scattered) / np.sqrt(k_factor + 1)
    return np.asarray(fading * path_amplitudes(config, rng))


def near_field(
    config: jbqa.SystemConfig,
    rng: np.random.Generator,
    distances: tuple[float, float] = (1.0, 10.0),
) -> ComplexArray:
    """Spherical waves in free space, from users within `distances` meters of the array's center.

    With 64 antennas at 28 GHz, the near field reaches 21 m.
    """
    wavelength = SPEED_OF_LIGHT / config.carrier_frequency
    antennas = (np.arange(config.n_antennas) - (config.n_antennas - 1) / 2) * wavelength / 2
    radii = rng.uniform(*distances, config.n_users)
    angles = rng.uniform(-np.pi / 3, np.pi / 3, config.n_users)
    lengths = np.hypot(radii * np.cos(angles), radii * np.sin(angles) - antennas[:, None])
    return np.asarray(
        wavelength / (4 * np.pi * lengths) * np.exp(-2j * np.pi * lengths / wavelength)
    )


def planar(config: jbqa.SystemConfig, rng: np.random.Generator) -> ComplexArray:
    """`n_paths` paths to an upright planar array, whose antennas are numbered row by row."""
    n_rows, n_columns = sides(config.n_antennas)
    size = config.n_users, config.n_paths
    azimuths = rng.uniform(-np.pi / 2, np.pi / 2, size)
    elevations = rng.uniform(-np.pi / 6, 0, size)
    vertical = steering(n_rows, np.sin(elevations))
    horizontal = steering(n_columns, np.cos(elevations) * np.sin(azimuths))
    gains = gaussian(rng, *size) / np.sqrt(config.n_paths)
    fading = np.einsum("rkl,ckl,kl->rck", vertical, horizontal, gains)
    return np.asarray(fading.reshape(config.n_antennas, -1) * path_amplitudes(config, rng))


def planar_codebook(n_antennas: int) -> ComplexArray:
    """The two-dimensional DFT, for `beam_matrix`. The default beams are those of a linear array."""
    vertical, horizontal = (steering(n, 2 * np.arange(n) / n) for n in sides(n_antennas))
    return np.asarray(np.kron(vertical, horizontal) / np.sqrt(n_antennas))


def sides(n_antennas: int) -> tuple[int, int]:
    """The rows and columns of the array that is nearest to a square."""
    n_rows = max(n for n in range(1, math.isqrt(n_antennas) + 1) if n_antennas % n == 0)
    return n_rows, n_antennas // n_rows


def steering(n_antennas: int, sines: FloatArray) -> ComplexArray:
    """[antennas, ...]: a plane wave at a line of antennas that are half a wavelength apart."""
    return np.asarray(np.exp(1j * np.pi * np.multiply.outer(np.arange(n_antennas), sines)))


def path_amplitudes(config: jbqa.SystemConfig, rng: np.random.Generator) -> FloatArray:
    """Of users spread evenly over the cell, with a loss of 72 + 29.2·log10(distance) dB."""
    distances = np.sqrt(rng.uniform(config.min_distance**2, config.cell_radius**2, config.n_users))
    return np.asarray(10 ** (-(72 + 29.2 * np.log10(distances)) / 20))


def gaussian(rng: np.random.Generator, *shape: int) -> ComplexArray:
    return np.asarray((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2))


if __name__ == "__main__":
    sources = {
        "Rician": jbqa.open_source(channels=rician),
        "near field": jbqa.open_source(channels=near_field),
        "planar": jbqa.open_source(channels=planar, beam_matrix=planar_codebook(64)),
    }
    for name, source in sources.items():
        ee = np.mean([jbqa.solve(problem, "leverage").ee for problem in source.problems(20)])
        print(f"{name}: {ee:.2f} bit/s/Hz/W")
