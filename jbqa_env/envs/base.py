"""What every single environment is: a batch of one, which may be paid through hardware."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, from_tensors
from jbqa_env.base.checks import one_of
from jbqa_env.channels.sources import ConfigLike
from jbqa_env.envs.batch import Batch
from jbqa_env.envs.declared import Declared
from jbqa_env.envs.info import recordable
from jbqa_env.envs.rendering import RENDER_MODES
from jbqa_env.hardware import Receiver
from jbqa_env.hardware.bench import is_hardware, open_bench
from jbqa_env.system.allocation import Allocation
from jbqa_env.system.problem import Problem

_ALL = np.ones(1, dtype=bool)


class ReceiverEnv(Declared, gym.Env[FloatArray, Any]):
    """The environment behind every id: a base station that chooses its beams and ADC resolutions.

    Args:
        config: A `SystemConfig`, a dictionary of settings, or a TOML file.
        receiver: "model", or hardware that the reward is measured through: "bit-true", "rtl", an
            address, or a `Receiver`. With hardware, `quantizer` is "uniform" unless you give it.
        receiver_options: Keywords of `jbqa.hardware.Link`.
        render_mode: "rgb_array" or "ansi".
        options: Any field of `SystemConfig`, `channels`, `key`, `axes` and `snr_range` as in
            `open_source`, and the keywords below.
        observation: "gains", "magnitudes" or "features".
        reward: "objective", or "relative" to what the baseline `leverage` earns.
        powers: "env" for power control, or with continuous actions "agent".
        bit_actions: "full", or with continuous actions "centered". The action 0 then asks for
            `avg_bits`, and for the equalized power.
        candidates: Show the agent only so many of the best beams, best first.

    Example:
        >>> env = gym.make("JBQA-v0", snr_db=0)
        >>> observation, info = env.reset(seed=0)
        >>> action = env.unwrapped.interface.to_action(codewords=range(8), bits=[3] * 8)
        >>> round(env.step(action)[1], 1)
        9.8
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 2}  # noqa: RUF012
    listeners: tuple[Callable[[dict[str, Any]], None], ...] = ()  # of each paid step's info

    def __init__(
        self,
        config: ConfigLike | None = None,
        *,
        receiver: str | Receiver = "model",
        receiver_options: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self.render_mode = render_mode and one_of("render_mode", render_mode, RENDER_MODES)
        self._world = world = self.world_class(
            1, 1, self.action_kind, is_hardware(receiver), config=config, **options
        )
        world.is_watched = bool(render_mode)
        self._batch = Batch(world, open_bench(receiver, self.config, receiver_options))
        self.horizon = self._batch.horizon  # steps in an episode
        self.observation_space = self.interface.observation_space()
        self.action_space = self.interface.action_space()
        self._may_retry = self.horizon == 1 and not world.kind.is_endless
        self._begun = False
        self._problem: Problem | None = None  # made when it is asked for
        self._paid: dict[str, Any] = {}

    @property
    def known_problem(self) -> Problem:
        """A copy of the problem as the receiver knows it, which is all that an agent may use."""
        self._require_reset()
        return self._world.known_problem(0)

    @property
    def problem(self) -> Problem:
        """The problem that the episode is on."""
        self._require_reset()
        if self._problem is None:
            self._problem = self._world.problem(0)
        return self._problem

    @property
    def shown_gains(self) -> ComplexArray:
        """The gains [S, K] that the observation describes, whichever view it is."""
        return self._own("shown_gains")

    @property
    def listed_codewords(self) -> Array:
        """The codeword behind each place in the observation. Only `candidates` reorders them."""
        return self._own("listed_codewords")

    @property
    def shown_noise(self) -> ComplexArray:
        """The covariance [S, S] of those beams' noise. It is empty if they are orthonormal."""
        return self._own("shown_noise")

    @property
    def shown_errors(self) -> FloatArray:
        """The variance [K] of the error in each user's gains, or zeros without an estimate."""
        return self._own("shown_errors")

    @property
    def shown_observation(self) -> FloatArray:
        """The present observation, before any wrapper."""
        return self._own("shown_observation")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[FloatArray, dict[str, Any]]:
        super().reset(seed=seed)
        batch, world, options = self._batch, self._world, options or {}
        for name in options:
            one_of("reset option", name, world.reset_options)
        if world.streams[0] is not self.np_random:
            world.adopt(0, self.np_random)
        self._begun, self._problem, self._paid = False, None, {}
        if options:
            self._problem = world.replay(options)
        else:
            world.restart(_ALL)
        self._begun = True
        return batch.observe()[0], recordable(_first(batch.hints()), self._blanks)

    def step(
        self, action: ArrayLike | Allocation
    ) -> tuple[FloatArray, float, bool, bool, dict[str, Any]]:
        """Where actions are whole numbers, it also takes an `Allocation`, and keeps its powers."""
        batch, world = self._batch, self._world
        self._require_reset()
        if not self._may_retry and world.steps[0] >= batch.horizon:
            raise gym.error.ResetNeeded("The episode has ended. Call reset().")
        sent = None
        if isinstance(action, Allocation):
            action, sent = self._taken_apart(action)
        elif not self.action_space.shape:
            action = np.squeeze(from_tensors(action))
        wanted = world.interface.checked(action)
        if is_endless := world.kind.is_endless:
            self._problem = None
        _, rewards, paid = batch.step(_ALL, wanted[None], sent)
        self._paid, reward = _first(paid), 0.0
        if paid:
            reward = float(rewards[0])
            for listener in self.listeners:
                listener(self._paid)
        repaired = {"repaired": bool(world.episodes.repaired[0])}
        info = recordable(self._paid | repaired | _first(batch.hints()), self._blanks)
        ended = bool(world.steps[0] >= batch.horizon)
        return batch.observe()[0], reward, ended and not is_endless, ended and is_endless, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return self._world.render(self.render_mode, 0, self.problem, self._paid)

    def close(self) -> None:
        """Release the file of channels and the receiver."""
        self._batch.close()

    def _require_reset(self) -> None:
        if not self._begun:
            raise gym.error.ResetNeeded("There is no problem yet. Call reset() first.")
        self._world.check_current()

    def _taken_apart(self, allocation: Allocation) -> tuple[Array, Array]:
        """The action for its chains, and its powers or precoders as a batch of one."""
        if self.action_kind != "indices":
            raise ValueError(
                "Only an environment whose actions are codewords and bits takes an Allocation."
            )
        own = self.known_problem.checked(allocation)
        sent = own.powers if self.config.n_user_antennas == 1 else own.precoders
        return self.interface.to_action(own.codewords, own.bits), sent[None]

    def _blanks(self) -> dict[str, Any]:
        """What stands for a score in the record of a step that has none."""
        chains, users = np.zeros(self.config.n_chains, np.int64), np.zeros(self.config.n_users)
        measured = ["model_ee", "model_power", "total_power"] if self._batch.bench else []
        scores: dict[str, Any] = dict.fromkeys(["ee", "sum_rate", *measured], np.nan)
        if (size := self.config.n_user_antennas) > 1:
            scores["precoders"] = np.zeros((len(users), size, size), complex)
        return scores | {
            "codewords": chains - 1,
            "bits": chains,
            "powers": users,
            "rates": users,
            "outage": 0,
            "active_chains": 0,
            "repaired": False,
        }

    def _own(self, name: str) -> Array:
        self._require_reset()
        values = self._batch.of_each(name)
        assert values is not None
        return np.asarray(values[0])


def _first(info: Mapping[str, Any]) -> dict[str, Any]:
    return {name: v.item(0) if v.ndim == 1 else v[0] for name, v in info.items()}
