"""Both environments in native batches: arrays of episodes, with the kernels on all cores."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from jbqa_env.actions import (
    ActionBatch,
    action_space,
    checked_actions,
    pick_masks,
    pick_space,
    repair_picks,
    requested_chains,
)
from jbqa_env.arrays import Array, BoolArray, FloatArray, IntArray
from jbqa_env.checks import one_of, whole_number
from jbqa_env.envs.batch import Batch
from jbqa_env.envs.rendering import RENDER_MODES, render
from jbqa_env.observations import observation_space, with_picks
from jbqa_env.problem import Problem
from jbqa_env.sources import open_source
from jbqa_env.threads import count_workers


class ReceiverVectorEnv(VectorEnv[FloatArray, Any, Array], ABC):
    """`num_envs` receivers. After `reset(seed=s)`, number i matches a single env seeded s + i.

    Args:
        autoreset_mode: a `gymnasium.vector.AutoresetMode`, or its value.
        workers: threads to use; by default, one per core.
        options: as for the single environments.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": 2,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        workers: int | None = None,
        receiver: object = "model",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if receiver != "model":
            raise ValueError(
                f"The native vector env has no hardware, so it cannot use receiver={receiver!r}. "
                "Use gym.make_vec with vectorization_mode='sync' or 'async', or SB3's make_vec_env."
            )
        self.num_envs = whole_number("num_envs", num_envs, 1)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        mode = one_of("autoreset_mode", mode, [known.value for known in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode and one_of("render_mode", render_mode, RENDER_MODES)
        self.workers = count_workers(workers)
        self.source = open_source(**options)
        self.config = self.source.config

        self.single_observation_space, self.single_action_space = self._single_spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = actions = batch_space(self.single_action_space, self.num_envs)
        if isinstance(actions, gym.spaces.Box):
            self.action_space = ActionBatch(actions.low, actions.high, dtype=np.int64)

        self._batch = Batch(self.source, self.num_envs, self.workers)
        self._begun = np.zeros(self.num_envs, dtype=bool)
        self._filled = np.zeros(self.num_envs, dtype=np.int64)
        self._paid: dict[str, Any] = {}

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Any = None
    ) -> tuple[FloatArray, dict[str, Any]]:
        """Start new episodes: all, or those where `options["reset_mask"]` is true."""
        for name in options or {}:
            one_of("reset option", name, ["reset_mask"])
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        seeds = range(seed, seed + self.num_envs) if isinstance(seed, int | np.integer) else seed
        if mask.shape != (self.num_envs,) or (seeds is not None and len(seeds) != self.num_envs):
            raise ValueError(f"seed and reset_mask need an entry for each of {self.num_envs} envs.")
        if mask.dtype != bool:
            raise ValueError(f"reset_mask must be true or false for each env, not {mask.dtype}.")
        for row, value in enumerate(() if seeds is None else seeds):
            if mask[row] and value is not None:
                self._batch.seed(row, int(value))
        self._restart(mask)
        return self._observe(), {}

    def step(self, actions: ArrayLike) -> tuple[FloatArray, Array, Array, Array, dict[str, Any]]:
        live = self._filled < self.config.n_chains
        waits = self.autoreset_mode is AutoresetMode.DISABLED and not live.all()
        if waits or not self._begun.all():
            raise gym.error.ResetNeeded("An episode has ended or not begun. Call reset().")
        space: Any = self.single_action_space
        sizes = space.nvec if space.shape else space.n
        wanted = checked_actions(actions, sizes, (self.num_envs, *space.shape))

        if live.any():
            self._apply(live, wanted)
        ended = live & (self._filled == self.config.n_chains)
        rewards, info = self._pay(ended) if ended.any() else (np.zeros(self.num_envs), {})
        if live.any():
            info |= {"repaired": self._batch.episodes.repaired & live, "_repaired": live}
        self._paid = info
        over = ~live
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            info, over = self._as_final(info, ended), over | ended
        if over.any():
            self._restart(over)
        return self._observe(), rewards, ended, np.zeros(self.num_envs, dtype=bool), info

    def problem(self, index: int) -> Problem:
        """The problem that environment `index` is on."""
        return self._batch.problem(index)

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        return tuple(self.render_one(index) for index in range(self.num_envs))

    def render_one(self, index: int) -> Any:
        """The frame of environment `index`."""
        shown = self._filled[index] == self.config.n_chains and "ee" in self._paid
        paid = {name: values[index] for name, values in self._paid.items()} if shown else {}
        return render(self.render_mode or "rgb_array", self.problem(index), paid)

    @abstractmethod
    def _single_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """One environment's observation space and action space."""

    @abstractmethod
    def _apply(self, live: BoolArray, actions: IntArray) -> None:
        """Fill chains of the live episodes as their actions ask."""

    @abstractmethod
    def _observe(self) -> FloatArray:
        """A fresh array of all observations."""

    def _restart(self, chosen: BoolArray) -> None:
        self._begun[chosen] = False  # So it stays after Ctrl-C, or if a channel is refused.
        self._batch.restart(chosen)
        self._begun[chosen], self._filled[chosen] = True, 0

    def _pay(self, ended: BoolArray) -> tuple[FloatArray, dict[str, Any]]:
        outcomes, episodes = self._batch.pay(ended), self._batch.episodes
        info = {
            "ee": outcomes.sum_rate / outcomes.total_power,
            "sum_rate": outcomes.sum_rate,
            "codewords": episodes.codewords.copy(),
            "bits": episodes.bits.copy(),
            "powers": outcomes.powers.copy(),
        }
        if not ended.all():
            for values in (outcomes.objective, *info.values()):
                values[~ended] = 0
        return outcomes.objective, info | {f"_{name}": ended.copy() for name in info}

    def _as_final(self, info: dict[str, Any], ended: BoolArray) -> dict[str, Any]:
        """The info of a same-step reset, in the layout that Gymnasium's own vector envs give."""
        final_obs = np.fromiter(self._observe(), dtype=object, count=self.num_envs)
        final_obs[~ended] = None
        final = {"final_obs": final_obs, "final_info": info | {"_repaired": ended.copy()}}
        going_on = {} if ended.all() else {"repaired": info["repaired"], "_repaired": ~ended}
        return going_on | final | {f"_{name}": ended.copy() for name in final}


class JBQAVectorEnv(ReceiverVectorEnv):
    """JBQA-v0 in a batch."""

    def _single_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        return observation_space(self.config), action_space(self.config)

    def _apply(self, live: BoolArray, actions: IntArray) -> None:
        # `Batch.pay` repairs them, and episodes that are not live are about to restart.
        episodes = self._batch.episodes
        episodes.codewords[:], episodes.bits[:] = requested_chains(actions, self.config)
        self._filled[:] = self.config.n_chains

    def _observe(self) -> FloatArray:
        return self._batch.observations.copy()


class JBQASequentialVectorEnv(ReceiverVectorEnv):
    """JBQA-Sequential-v0 in a batch."""

    def action_masks(self) -> BoolArray:
        """[num_envs, S·B]: true for exactly the picks that can still be completed."""
        return pick_masks(self._picks(), self.config)

    def _single_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        return observation_space(self.config, sequential=True), pick_space(self.config)

    def _apply(self, live: BoolArray, actions: IntArray) -> None:
        rows, episodes = np.flatnonzero(live), self._batch.episodes
        codewords, bits, masked = repair_picks(actions[rows], self._picks()[rows], self.config)
        chains = self._filled[rows]
        episodes.codewords[rows, chains], episodes.bits[rows, chains] = codewords, bits
        episodes.repaired[rows] |= masked
        self._filled[rows] += 1

    def _observe(self) -> FloatArray:
        return with_picks(self._batch.observations, self._picks(), self.config)

    def _picks(self) -> IntArray:
        picks = np.zeros((self.num_envs, self.config.n_codewords), dtype=np.int64)
        episodes = self._batch.episodes
        rows, chains = np.nonzero(episodes.bits)
        picks[rows, episodes.codewords[rows, chains]] = episodes.bits[rows, chains]
        return picks
