"""The environments in native batches: arrays of episodes, with the kernels on all cores."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array, BoolArray, FloatArray
from jbqa_env.base.checks import one_of, whole_number
from jbqa_env.base.seeds import TEST_SEED
from jbqa_env.envs.batch import Batch
from jbqa_env.envs.declared import Declared
from jbqa_env.envs.rendering import RENDER_MODES
from jbqa_env.envs.replay import Labeled, ReplayWorld
from jbqa_env.envs.world import World
from jbqa_env.hardware import DeviceError
from jbqa_env.hardware.bench import Bench, Receivers, is_hardware, open_bench
from jbqa_env.interface.actions import ActionBatch
from jbqa_env.runtime.threads import count_workers
from jbqa_env.system.allocation import Allocation
from jbqa_env.system.problem import Problem
from jbqa_env.system.stack import Stack


class ReceiverVectorEnv(Declared, VectorEnv[FloatArray, Any, Array]):
    """What `gym.make_vec` returns: many environments that step together in compiled code.

    After `reset(seed=s)`, environment i equals a single environment with the seed s + i.

    Args:
        num_envs: The number of environments.
        device: A PyTorch device, such as "cuda". The batch then runs there, on tensors.
        autoreset_mode: "NextStep", "SameStep" or "Disabled". With episodes of one step, "NextStep"
            spends every second step on resetting.
        workers: The number of threads. By default, there is one per core.
        receiver: As for a single environment, or a list of devices that work side by side.
            Environment i then uses device i modulo their number.
        receiver_options: Keywords of `jbqa.hardware.Link`, for each device.
        render_mode: "rgb_array" or "ansi".
        max_episode_steps: A time limit, as `gym.make` would set with a wrapper.
        dataset: A dataset whose rows are played, as in its `make_vec`.
        options: As for a single environment.

    Example:
        >>> envs = gym.make_vec("JBQA-v0", 64, autoreset_mode="SameStep")
        >>> envs.reset(seed=0)[0].shape
        (64, 288)
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": 2,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _time_limit = math.inf

    def __new__(cls, *arguments: Any, device: Any = None, **options: Any) -> Any:
        if device is None:
            return super().__new__(cls)
        if cls.world_class is not World or cls.action_kind == "picks":
            raise ValueError("Only JBQA-v0 and JBQA-Continuous-v0 take a device.")
        from jbqa_env.devices.vector import DeviceVectorEnv

        return DeviceVectorEnv(cls.action_kind, device, *arguments, **options)

    def __init__(
        self,
        num_envs: int = 1,
        *,
        device: None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        workers: int | None = None,
        receiver: Receivers = "model",
        receiver_options: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        dataset: Labeled | None = None,
        **options: Any,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        mode = one_of("autoreset_mode", mode, [known.value for known in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode and one_of("render_mode", render_mode, RENDER_MODES)
        self.workers = count_workers(workers)
        arguments = self.num_envs, self.workers, self.action_kind, is_hardware(receiver)
        if dataset is None:
            self._world = self.world_class(*arguments, **options)
        elif self.world_class is World:
            self._world = ReplayWorld(dataset, *arguments, **options)
        else:
            raise ValueError(
                "A dataset's rows are single channels, so this environment cannot play them."
            )
        self._world.is_watched = bool(render_mode)
        bench = open_bench(
            receiver, self.config, receiver_options, min(self.workers, self.num_envs)
        )
        self._batch = Batch(self._world, bench)
        if max_episode_steps not in (None, -1):
            self._time_limit = whole_number("max_episode_steps", max_episode_steps, 1)

        self.single_observation_space = self.interface.observation_space()
        self.single_action_space = self.interface.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = actions = batch_space(self.single_action_space, self.num_envs)
        if self.action_kind == "indices":
            assert isinstance(actions, gym.spaces.Box)
            self.action_space = ActionBatch(actions.low, actions.high, dtype=np.int64)
        self._begun = np.zeros(self.num_envs, dtype=bool)
        self._paid: dict[str, Any] = {}

    @property
    def np_random(self) -> np.random.Generator:
        """Assigning a generator seeds every environment from it."""
        return super().np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = value, -1
        for row, seed in enumerate(value.integers(TEST_SEED, size=self.num_envs)):
            self._world.adopt(row, np.random.default_rng(seed))

    @property
    def bench(self) -> Bench | None:
        """The receivers that the rewards are measured through, if there are any."""
        return self._batch.bench

    @property
    def horizon(self) -> int:
        """The steps of an episode."""
        return self._batch.horizon

    @property
    def stack(self) -> Stack:
        """The present problems, in arrays that the next episodes overwrite."""
        return self._world.stack

    def reset(
        self, *, seed: int | Sequence[Any] | None = None, options: Any = None
    ) -> tuple[FloatArray, dict[str, Any]]:
        """Start new episodes: all, or those where `options["reset_mask"]` is true.

        A list of seeds has a number, a generator or None for each environment.
        """
        for name in options or {}:
            one_of("reset option", name, ["reset_mask"])
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        seeds = range(seed, seed + self.num_envs) if isinstance(seed, int | np.integer) else seed
        if mask.shape != (self.num_envs,) or (seeds is not None and len(seeds) != self.num_envs):
            raise ValueError(f"seed and reset_mask need an entry for each of {self.num_envs} envs.")
        if mask.dtype != bool:
            raise ValueError(f"reset_mask must be true or false for each env, not {mask.dtype}.")
        if seeds is not None and isinstance(seeds[0], int | np.integer):
            super().reset(seed=int(seeds[0]))
        for row, value in enumerate(() if seeds is None else seeds):
            if mask[row] and isinstance(value, np.random.Generator):
                self._world.adopt(row, value)
            elif mask[row] and value is not None:
                self._world.adopt(row, seeding.np_random(int(value))[0])
        self._restart(mask)
        return self._batch.observe(), _flagged(self._batch.hints(), mask)

    def step(
        self, actions: ArrayLike | Sequence[Allocation]
    ) -> tuple[FloatArray, Array, Array, Array, dict[str, Any]]:
        """Where actions are codewords and bits, it also takes a list of `Allocation`s."""
        if not (
            isinstance(actions, list | tuple) and actions and isinstance(actions[0], Allocation)
        ):
            return self.step_with(actions, None)
        if self.action_kind != "indices" or len(actions) != self.num_envs:
            raise ValueError(f"Allocations need codewords and bits, and {self.num_envs} of them.")
        own = [self._world.known_problem(i).checked(each) for i, each in enumerate(actions)]
        name = "powers" if self.config.n_user_antennas == 1 else "precoders"
        codewords, bits, sent = (
            np.array([getattr(each, n) for each in own]) for n in ("codewords", "bits", name)
        )
        return self.step_with(self.interface.to_action(codewords, bits), sent)

    def step_with(
        self, actions: Any, sent: Array | None
    ) -> tuple[FloatArray, Array, Array, Array, dict[str, Any]]:
        """`step`, with feasible powers or precoders in place of those of power control."""
        batch, world = self._batch, self._world
        last = min(batch.horizon, self._time_limit)
        live = world.steps < last
        waits = self.autoreset_mode is AutoresetMode.DISABLED and not live.all()
        if waits or not self._begun.all():
            raise gym.error.ResetNeeded("An episode has ended or not begun. Call reset().")
        wanted = self.interface.checked(actions, self.num_envs)

        rewards: FloatArray = np.zeros(self.num_envs)
        info: dict[str, Any] = {}
        if live.any():
            paid, rewards, info = self._play(live, wanted, sent)
            rewards = _spread(rewards, paid)
            info = _flagged({name: _spread(values, paid) for name, values in info.items()}, paid)
            info |= _flagged({"repaired": world.episodes.repaired.copy()}, live)
        self._paid = info
        ended, over = live & (world.steps == last), ~live
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            info, over = self._as_final(info, ended), over | ended
        if over.any():
            self._restart(over)
        info = info | _flagged(batch.hints(), self._begun)
        terminated = ended & (last == batch.horizon and not world.kind.is_endless)
        truncated = ended & (last == self._time_limit or world.kind.is_endless)
        return batch.observe(), rewards, terminated, truncated, info

    def close_extras(self, **_: Any) -> None:
        self._batch.close()

    def problem(self, index: int) -> Problem:
        """The problem that environment `index` is on."""
        self._world.check_current()
        return self._world.problem(index)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """What each single environment would have under this name."""
        if name == "problem":
            return tuple(map(self.problem, range(self.num_envs)))
        if (values := self._batch.of_each(name)) is not None:
            self._world.check_current()
            return tuple(values)
        if name in ("observation_space", "action_space"):
            name = f"single_{name}"
        return (getattr(self, name),) * self.num_envs

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        return tuple(self.render_one(index) for index in range(self.num_envs))

    def render_one(self, index: int) -> Any:
        """The frame of environment `index`."""
        shown = self._world.steps[index] and "ee" in self._paid and self._paid["_ee"][index]
        paid = {name: values[index] for name, values in self._paid.items()} if shown else {}
        return self._world.render(self.render_mode or "rgb_array", index, self.problem(index), paid)

    def _play(
        self, live: BoolArray, actions: Array, sent: Array | None
    ) -> tuple[BoolArray, FloatArray, dict[str, Array]]:
        try:
            return self._batch.step(live, actions, sent)
        except DeviceError:
            self._begun[:] = False  # These episodes have used their step, and got no reward.
            raise

    def _restart(self, chosen: BoolArray) -> None:
        self._begun[chosen] = False  # So it stays after Ctrl-C, or if a channel is refused.
        self._world.restart(chosen)
        self._begun[chosen] = True

    def _as_final(self, info: dict[str, Any], ended: BoolArray) -> dict[str, Any]:
        """The info of a same-step reset, in the layout that Gymnasium's own vector envs give."""
        final_obs = np.fromiter(self._batch.observe(), dtype=object, count=self.num_envs)
        final_obs[~ended] = None
        final_info = _only(info, ended) | _flagged(self._batch.hints(), ended)
        final = {"final_obs": final_obs, "final_info": final_info}
        return _only(info, ~ended) | final | {f"_{name}": ended.copy() for name in final}


class JBQAVectorEnv(ReceiverVectorEnv):
    """JBQA-v0 in a batch."""


class JBQAContinuousVectorEnv(ReceiverVectorEnv):
    """JBQA-Continuous-v0 in a batch."""

    action_kind = "scores"


class JBQASequentialVectorEnv(ReceiverVectorEnv):
    """JBQA-Sequential-v0 in a batch."""

    action_kind = "picks"

    def action_masks(self) -> BoolArray:
        """[num_envs, S·B]: true for exactly the picks that can still be completed."""
        return self._batch.decoder.hints()["action_mask"].view(bool)


def _spread(values: Array, rows: BoolArray) -> Array:
    """The values of these rows as an array of all rows, with zeros in the others."""
    if len(values) == len(rows):
        return values
    spread = np.zeros((len(rows), *values.shape[1:]), values.dtype)
    spread[rows] = values
    return spread


def _flagged(info: dict[str, Array], rows: BoolArray) -> dict[str, Array]:
    """An info that holds for these rows: zeroed in place in the others, and with a flag per key."""
    if info and not rows.all():
        for values in info.values():
            values[~rows] = 0
    return info | {f"_{name}": rows.copy() for name in info}


def _only(info: dict[str, Array], rows: BoolArray) -> dict[str, Array]:
    """The part of a flagged info that concerns these rows."""
    if rows.all() or not rows.any():
        return info if rows.any() else {}
    part: dict[str, Array] = {}
    for name, values in info.items():
        if f"_{name}" in info and (held := info[f"_{name}"] & rows).any():
            part |= _flagged({name: values.copy()}, held)
    return part
