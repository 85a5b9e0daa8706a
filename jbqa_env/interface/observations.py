"""What an agent sees: the gains, with their magnitudes compressed so that they are of order one."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.array_api import AnyArray, is_tensor, namespace
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import as_numbers
from jbqa_env.kernels.codebook import MAX_GAIN
from jbqa_env.kernels.compression import compress
from jbqa_env.system.config import SystemConfig

LIMIT = math.ceil(math.asinh(MAX_GAIN))


def encode(gains: AnyArray) -> AnyArray:
    """Gains a [..., S, K] as a·asinh|a| / |a|, flattened from [S, K, (real, imaginary)]."""
    if is_tensor(gains):
        xp = namespace(gains)
        magnitudes = xp.clip(xp.abs(gains), 1e-20, None)
        scaled = gains * (xp.asinh(magnitudes) / magnitudes)
        parts = xp.astype(xp.stack([scaled.real, scaled.imag], axis=-1), xp.float32)
        return xp.reshape(parts, (*gains.shape[:-2], -1))
    compressed = np.empty(gains.size, np.complex64)
    compress(plain(gains, complex).ravel(), compressed)
    return compressed.view(np.float32).reshape(*gains.shape[:-2], -1)


def with_picks(observation: FloatArray, picks: IntArray, config: SystemConfig) -> FloatArray:
    """The sequential observation. `picks` [..., S] is as in `actions.next_range`."""
    return np.concatenate([observation, (picks / config.most_bits).astype(np.float32)], axis=-1)


def decode(observation: ArrayLike, config: SystemConfig) -> tuple[ComplexArray, IntArray | None]:
    """The gains [..., (F,) S, K] in an observation, and the picks [..., S] if it is sequential."""
    values = as_numbers("An observation", observation, float, copy=False)
    size = 2 * math.prod(config.gains_shape)
    if values.ndim not in (1, 2) or values.shape[-1] not in (size, size + config.n_codewords):
        raise ValueError(
            f"The observation has shape {values.shape}, but n_codewords={config.n_codewords} and "
            f"n_users={config.n_users} give {size} values, or {size + config.n_codewords} in "
            "JBQA-Sequential-v0. Pass the config of the environment that made it."
        )
    if not (np.abs(values) <= LIMIT).all():
        raise ValueError(f"The observation has values that are NaN or beyond ±{LIMIT}.")
    compressed = np.ascontiguousarray(values[..., :size]).view(complex)
    magnitude = np.maximum(np.abs(compressed), 1e-20)
    gains = compressed * (np.sinh(magnitude) / magnitude)
    gains = gains.reshape(*values.shape[:-1], *config.gains_shape)
    if values.shape[-1] == size:
        return gains, None
    return gains, np.rint(values[..., size:] * config.most_bits).astype(np.int64)
