"""What a tracking agent observes: each beam's last measured gains, its age, and its bits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import as_numbers
from jbqa_env.interface import observations
from jbqa_env.interface.kinds import TRACKING
from jbqa_env.system.config import SystemConfig, config_of
from jbqa_env.system.variations import check_supported

_AGE_SCALE = 4.0


class Knowledge(NamedTuple):
    """What a tracking agent knows of each of the N beams. A batch has a further first axis.

    Attributes:
        gains: Shape [N, K], complex. The gains as they were last measured.
        ages: Shape [N]. The steps since then. It is 0 for the beams of the last step.
        bits: Shape [N]. The resolution in the last step, or 0 if no chain listened.

    Example:
        >>> env = gym.make("JBQA-Tracking-v1")
        >>> _ = env.reset(seed=0)
        >>> jbqa.tracking.decode(env.step([*range(8), *[2] * 8])[0], env).ages[6:10]
        array([0, 0, 1, 1])
    """

    gains: ComplexArray
    ages: IntArray
    bits: IntArray


def as_notes(ages: IntArray, bits: IntArray, config: SystemConfig) -> list[FloatArray]:
    """The notes of `TRACKING`, as an observation has them."""
    return [np.log1p(ages) / _AGE_SCALE, bits / config.most_bits]


def decode(observation: ArrayLike, system: Any) -> Knowledge:
    """Recover the measured gains, their ages and the bits from a tracking observation.

    Args:
        observation: An observation in the default form "gains", or a batch of those.
        system: The environment, or its config.

    Returns:
        The `Knowledge`, with `gains` of shape [N, K].

    Example:
        >>> env = gym.make("JBQA-Tracking-v1")
        >>> jbqa.tracking.decode(env.reset(seed=0)[0], env).gains.shape
        (64, 12)
    """
    config = on_all_beams(config_of(system))
    values = as_numbers("An observation", observation, float, copy=False)
    n_beams = config.n_antennas
    size = (2 * config.n_users + len(TRACKING.notes)) * n_beams
    if values.ndim not in (1, 2) or values.shape[-1] != size:
        raise ValueError(
            f"The observation has shape {values.shape}, but JBQA-Tracking-v1 gives {size} values "
            f"with n_antennas={n_beams}, n_users={config.n_users} and observation='gains'."
        )
    view, ages, bits = np.split(values, [-2 * n_beams, -n_beams], axis=-1)
    if not (0 <= values[..., -2 * n_beams :].min() <= max(ages.max() / 6, bits.max()) <= 1):
        raise ValueError("The observation has ages or bits that are NaN or out of range.")
    ages, bits = np.rint([np.expm1(ages * _AGE_SCALE), bits * config.most_bits]).astype(np.int64)
    return Knowledge(observations.decode(view, config)[0], ages, bits)


def on_all_beams(config: SystemConfig) -> SystemConfig:
    """The system in which every DFT column is a codeword."""
    check_supported("Tracking", config)
    is_complete = config.n_codewords == config.n_antennas
    return config if is_complete else config.replace(n_codewords=config.n_antennas)
