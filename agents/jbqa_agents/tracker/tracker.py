"""A tracker: learned beliefs and curiosity, and a planner that acts on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbqa_agents.tracker.belief import BeliefNetwork, curiosities, stride_of
from jbqa_agents.tracker.compiled_belief import CompiledBelief
from jbqa_agents.tracker.memory import Memory
from jbqa_env import SystemConfig
from jbqa_env.base.arrays import Array, FloatArray
from jbqa_env.base.checks import NoEffectWarning, real_number, warn
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.chains import Chains
from jbqa_env.tracking import Knowledge
from jbqa_oracle.runner.overlap import seen_files
from jbqa_oracle.tracking.agent import TrackingSeat, stream_of
from jbqa_oracle.tracking.switching import least_gain, planned

BONUS_UNIT = 0.01  # A curiosity of one is worth this share of the objective.


@dataclass(frozen=True)
class Switching:
    """How a tracker weighs the cost of new beams. The defaults won a search on a grid."""

    margin: float = 0.1  # as in `least_gain`
    curiosity: float = 0.6  # multiplies the bonus, since a look commits a chain for many steps

    def __post_init__(self) -> None:
        for name in ("margin", "curiosity"):
            object.__setattr__(self, name, real_number(name, getattr(self, name), 0, 100))


class Tracker:
    """A learned agent for JBQA-Tracking-v1, which sees only its observations.

    Args:
        network: The network that predicts the next frame's magnitudes.
        config: The environment in which `predict` is to act, or its config.
        training: A record of how it was made.
        switching: How it weighs the environment's `switch_time`, or None if it ignores that.
        is_assumed: Whether `config` is only that of training. `predict` then refuses until it is
            set.

    Attributes:
        workers: The number of threads for a vector environment. By default, there is one per core.

    Example:
        >>> env = gym.make("JBQA-Tracking-v1")
        >>> tracker = jbqa.load_policy("pretrained-tracker", env)
        >>> action, state = tracker.predict(env.reset(seed=0)[0])
        >>> action.shape
        (16,)
    """

    switching: Switching | None = None

    def __init__(
        self,
        network: BeliefNetwork,
        config: Any,
        *,
        training: Mapping[str, Any] | None = None,
        switching: Switching | None = None,
        is_assumed: bool = False,
    ) -> None:
        self.network, self.training = network, dict(training or {})
        self.switching = switching
        self.workers: int | None = None
        self._seat = TrackingSeat(config)
        self._seat.is_assumed = is_assumed
        self._believe = CompiledBelief(network)
        if self._seat.switch_time and switching is None:
            warn(
                "This tracker ignores switch_time, and takes new beams as if they were free. "
                "pretrained-tracker weighs their cost.",
                NoEffectWarning,
            )

    @property
    def seen(self) -> list[str]:
        """The digests of the channel files that it has been trained on, in any run."""
        return seen_files(self.training)

    @property
    def config(self) -> SystemConfig:
        """The system whose observations `predict` expects. You may assign an environment to it."""
        return self._seat.config

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Memory, ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, tuple[Memory, ...]]:
        """The action or a batch of them, and the `state` to pass with the next observation.

        Without that state it has only the present observation to go by, and does a little worse.
        A new episode shows in the observation, so `episode_start` is not needed.
        """
        rows, is_batch = self._seat.read(observation)
        memories = self.remember(rows, state)
        decisions = thread_map(
            lambda row: self.decide(*row), list(zip(rows, memories, strict=True)), self.workers
        )
        return self._seat.actions(decisions, [known.gains for known in rows], is_batch), memories

    def remember(
        self, rows: list[Knowledge], state: tuple[Memory, ...] | None
    ) -> tuple[Memory, ...]:
        """Each episode's memory after what it now knows."""
        if state is not None and len(state) != len(rows):
            raise ValueError(f"The state is of {len(state)} episodes, but there are {len(rows)}.")
        return tuple(
            memory.after(known, self.config)
            if memory is not None and memory.leads_to(known)
            else Memory.of(known, self.config)
            for known, memory in zip(rows, state or [None] * len(rows), strict=True)
        )

    def decide(
        self, known: Knowledge, memory: Memory, curiosity: FloatArray | None = None
    ) -> Chains:
        """One episode's next chains. Training tries out other values of `curiosity`."""
        levels, config = memory.levels(), self.config
        if self._believe.network is not self.network:
            self._believe = CompiledBelief(self.network)
        belief = self._believe(memory.inputs(known))
        curiosity = self.network.curiosity.numpy(force=True) if curiosity is None else curiosity
        bonus = BONUS_UNIT * curiosities(belief, memory.ages, levels) @ curiosity
        amplitudes = np.sinh(belief.quantiles[0].clip(0, 10)) * levels[:, None]
        threshold, switch_time = 0.0, self._seat.switch_time
        if switch_time and self.switching is not None:
            threshold = least_gain(switch_time, stride_of(belief), self.switching.margin)
            bonus = self.switching.curiosity * bonus
        return planned(amplitudes, bonus, known, config, stream_of(known, 0), threshold)
