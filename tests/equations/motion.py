"""The motion model in NumPy: the definition that `jbqa_env.tracking.kernels` is tested against.

A channel is made of uniform numbers, as in `channel_from_uniforms`. Moving it adds to those of
each path's phase and angle, which leaves them uniform. So every frame has the paper's distribution.
"""

import numpy as np

from jbqa_env.base.arrays import FloatArray
from jbqa_env.system.config import SystemConfig
from jbqa_env.tracking.kernels import PATH_LIFE


def moved(
    uniforms: FloatArray,
    headings: FloatArray,
    stride: float,
    wavelength: float,
    config: SystemConfig,
) -> FloatArray:
    """Uniforms [K, 1 + L, 3] after `stride` meters, for paths with these headings ψ [K, L]."""
    inner, outer = config.min_distance**2, config.cell_radius**2
    distance = np.sqrt(inner + uniforms[:, :1, 0] * (outer - inner))
    after = uniforms.copy()
    after[:, 1:, 1] += stride * np.cos(headings) / wavelength
    after[:, 1:, 2] += stride * np.sin(headings) / (np.pi * distance)
    return after


def renewal_probability(stride: float) -> float:
    """That a path gives way to a fresh one within `stride` meters."""
    return float(-np.expm1(-stride / PATH_LIFE))


def measurement_variance(gains: FloatArray, excess: FloatArray, n_pilots: int) -> FloatArray:
    """Of each measured gain on beams [..., K] whose converters have β / (1 - β) = `excess`."""
    return np.asarray((1 + excess * (1 + (np.abs(gains) ** 2).sum(axis=-1))) / n_pilots)
