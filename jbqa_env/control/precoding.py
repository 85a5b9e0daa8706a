"""A precoder as streams: each has a direction, which is a unit vector, and a power."""

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.system.physics import by_user, steer


def as_precoders(powers: FloatArray, directions: ComplexArray) -> ComplexArray:
    """[K, T, T] of powers [K·T] and directions [K·T, T]."""
    size = directions.shape[1]
    return np.asarray((np.sqrt(powers)[:, None] * directions).reshape(-1, size, size).mT)


def as_streams(precoders: ComplexArray) -> tuple[FloatArray, ComplexArray]:
    """Powers [..., K·T] and orthogonal directions [..., K·T, T] that send the same covariances."""
    vectors, values, _ = np.linalg.svd(precoders)
    powers = values.reshape(*precoders.shape[:-3], -1) ** 2
    return powers, vectors.mT.reshape(*powers.shape, -1)


def eigenvectors(gains: ComplexArray, size: int) -> ComplexArray:
    """Those of each A_kᴴA_k as columns, [K, T, T], the strongest last."""
    blocks = by_user(gains, size)
    return np.asarray(np.linalg.eigh(blocks.conj().mT @ blocks).eigenvectors)


def equalized_streams(gains: ComplexArray, size: int) -> tuple[ComplexArray, FloatArray]:
    """A start on gains [M, K·T]: directions along `eigenvectors`, and equalized powers."""
    vectors = eigenvectors(gains, size)
    powers = equalized_powers(steer(gains, vectors)).reshape(-1, size)
    powers /= powers.sum(axis=1, keepdims=True).clip(1)
    return vectors.mT.reshape(-1, size), powers.ravel()
