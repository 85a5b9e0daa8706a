"""JBQA-Traffic-v0 and JBQA-Traffic-Continuous-v0, single and batched."""

from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray
from jbqa_env.envs.base import ReceiverEnv
from jbqa_env.envs.vector import ReceiverVectorEnv
from jbqa_env.traffic.settings import TrafficSettings
from jbqa_env.traffic.world import TrafficWorld

_FRAMES_PER_SECOND = 20


class TrafficEnv(ReceiverEnv):
    """Files arrive at random, and the base station trades their delay against its energy.

    The arguments are `ReceiverEnv`'s and the fields of `TrafficSettings`.
    """

    metadata = ReceiverEnv.metadata | {"render_fps": _FRAMES_PER_SECOND}
    world_class = TrafficWorld
    _world: TrafficWorld

    @property
    def settings(self) -> TrafficSettings:
        return self._world.settings

    @property
    def channel(self) -> ComplexArray:
        """H [N, K], on which the next step will be played."""
        return self._own("channel")

    @property
    def noise_power(self) -> float:
        """σ² in watts."""
        return float(self._own("noise_power"))

    @property
    def backlog(self) -> FloatArray:
        """The bits [K] that each user has waiting."""
        return self._own("backlog")

    @property
    def waits(self) -> IntArray:
        """The steps [M] until each chain is ready, or -1 for one that sleeps."""
        return self._own("waits")

    @property
    def arrival_key(self) -> int:
        """All later arrivals follow from it, so an honest agent does not read it."""
        return int(self._own("arrival_key"))

    def _blanks(self) -> dict[str, Any]:
        counts, bits = np.zeros(self.config.n_users, np.int64), np.zeros(self.config.n_users)
        queues = {"delivered": bits, "arrived": counts, "files": counts, "backlog": bits}
        return super()._blanks() | queues | {"total_power": np.nan, "ready_chains": 0}


class ContinuousTrafficEnv(TrafficEnv):
    """The same with the actions of JBQA-Continuous-v0."""

    action_kind = "scores"


class TrafficVectorEnv(ReceiverVectorEnv):
    """JBQA-Traffic-v0 in a batch. `get_attr` gives each episode's `channel` and the like."""

    metadata = ReceiverVectorEnv.metadata | {"render_fps": _FRAMES_PER_SECOND}
    world_class = TrafficWorld
    _world: TrafficWorld

    @property
    def settings(self) -> TrafficSettings:
        return self._world.settings


class ContinuousTrafficVectorEnv(TrafficVectorEnv):
    """JBQA-Traffic-Continuous-v0 in a batch."""

    action_kind = "scores"
