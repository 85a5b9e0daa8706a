"""What JBQA-Traffic-v0 has beyond the system: the files, the chains' waking, and the prices."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import CheckedFields, number_field, shows_fields
from jbqa_env.system.config import MAX_USERS, SystemConfig

_MOST_ARRIVALS = 1e5  # of one user in a step, since drawing them takes a time in proportion


class Flow(NamedTuple):
    """The settings as kernels take them. Time is in steps, and data in files."""

    means: FloatArray  # [K] of the arrivals in a step
    drain: float  # what a rate of 1 bit/s/Hz delivers in a step
    wake_steps: int
    prices: FloatArray  # [K] watts for a waiting file


@shows_fields
@dataclass(frozen=True, kw_only=True)
class TrafficSettings(CheckedFields):
    """The keywords that the traffic environments take beside the settings of the system.

    Example:
        >>> gym.make("JBQA-Traffic-v0", arrival_rate=150).unwrapped.settings.arrival_rate
        150.0
    """

    n_users: int = number_field(12, 1, MAX_USERS, "Number of users, as in the system.")
    arrival_rate: float | tuple[float, ...] = number_field(
        50.0, 0, 1e12, "Files per second of each user, or one rate per user.", "n_users"
    )
    file_size: float = number_field(4e6, 1, 1e15, "Size of a file, bits.")
    step_time: float = number_field(0.25e-3, 1e-9, 1e3, "Time between two decisions, s.")
    n_steps: int = number_field(600, 1, 1e9, "Steps in an episode.")
    wake_time: float = number_field(1e-3, 0, 1e3, "Time until a chain works, s.")
    delay_price: float = number_field(0.2, 0, 1e6, "Watts that each waiting file costs.")
    speed: float = number_field(0.0, 0, 1000, "Speed of every user, m/s.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (most := np.max(self.arrival_rate) * self.step_time) > _MOST_ARRIVALS:
            raise ValueError(
                f"arrival_rate gives a user {most:,.0f} files in a step, over the limit of "
                f"{_MOST_ARRIVALS:,.0f}. Use fewer and larger files."
            )

    def flow_in(self, config: SystemConfig) -> Flow:
        """Their form for the kernels, in this system."""
        return Flow(
            np.multiply(self.arrival_rate, self.step_time) * (config.weights > 0),
            config.sample_rate * self.step_time / self.file_size,
            math.ceil(self.wake_time / self.step_time - 1e-9),
            self.delay_price * config.weights,
        )
