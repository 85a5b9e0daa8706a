"""A channel's estimate, from NumPy's own random numbers."""

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import ComplexArray
from jbqa_env.system.problem import fingerprint


def draw_estimate(channel: ComplexArray, config: SystemConfig) -> ComplexArray:
    """H + E, where E is complex Gaussian with `csi_error_db` of each user's mean power.

    The channel's hash seeds E. The sum has single precision, so a dataset stores it exactly.
    """
    assert config.csi_error_db is not None
    stream = np.random.default_rng(fingerprint(channel))
    power = (np.abs(channel) ** 2).reshape(-1, config.n_streams).mean(axis=0)
    error = stream.standard_normal((*channel.shape, 2)).view(complex)[..., 0]
    estimate = channel + np.sqrt(10 ** (config.csi_error_db / 10) * power / 2) * error
    unit = 2.0 ** np.frexp(np.sqrt(power))[1]
    return np.asarray((estimate / unit).astype(np.complex64).astype(complex) * unit)
