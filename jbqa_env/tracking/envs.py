"""JBQA-Tracking-v1 and JBQA-Tracking-Continuous-v1, single and batched."""

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.envs.base import ReceiverEnv
from jbqa_env.envs.vector import ReceiverVectorEnv
from jbqa_env.tracking.settings import TrackingSettings
from jbqa_env.tracking.world import TrackingWorld

_FRAMES_PER_SECOND = 10


class TrackingEnv(ReceiverEnv):
    """Users move, and the receiver learns only of the beams that it listens to.

    The arguments are `ReceiverEnv`'s and the fields of `TrackingSettings`. The properties below are
    the truth, for analysis and for the rules that cheat. An honest agent reads none of them.
    """

    metadata = ReceiverEnv.metadata | {"render_fps": _FRAMES_PER_SECOND}
    world_class = TrackingWorld
    _world: TrackingWorld

    @property
    def settings(self) -> TrackingSettings:
        return self._world.settings

    @property
    def channel(self) -> ComplexArray:
        """H [N, K] of the step that has just ended, or of the initial sweep."""
        return self._own("channel")

    @property
    def true_gains(self) -> ComplexArray:
        """That frame's gains, [N, K]."""
        return self._own("true_gains")

    @property
    def coming_gains(self) -> ComplexArray:
        """The gains that the next step will be scored on."""
        return self._own("coming_gains")

    @property
    def future_gains(self) -> ComplexArray:
        """Those of the remaining steps, or of the next 200 if there are more: [steps, N, K]."""
        return self._own("future_gains")

    @property
    def steps_left(self) -> int:
        """Until the episode is truncated."""
        return int(self._own("steps_left"))

    @property
    def noise_power(self) -> float:
        """σ² in watts, which frame 0 sets for the episode."""
        return float(self._own("noise_power"))

    @property
    def speed(self) -> float:
        """The episode's, in m/s."""
        return float(self._own("speed"))


class ContinuousTrackingEnv(TrackingEnv):
    """The same with the actions of JBQA-Continuous-v0."""

    action_kind = "scores"


class TrackingVectorEnv(ReceiverVectorEnv):
    """JBQA-Tracking-v1 in a batch. `get_attr` gives each episode's `channel` and the like."""

    metadata = ReceiverVectorEnv.metadata | {"render_fps": _FRAMES_PER_SECOND}
    world_class = TrackingWorld
    _world: TrackingWorld

    @property
    def settings(self) -> TrackingSettings:
        return self._world.settings


class ContinuousTrackingVectorEnv(TrackingVectorEnv):
    """JBQA-Tracking-Continuous-v1 in a batch."""

    action_kind = "scores"
