"""Both environments in native batches: arrays of episodes, with the kernels on all cores."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from jbqa_env.actions import (
    ActionBatch,
    action_space,
    checked_actions,
    pick_masks,
    pick_space,
    repair,
    repair_picks,
)
from jbqa_env.arrays import Array, BoolArray, FloatArray, IntArray
from jbqa_env.beamspace import to_beamspace
from jbqa_env.checks import one_of, whole_number
from jbqa_env.envs.rendering import RENDER_MODES, render
from jbqa_env.observations import encode, observation_space, with_picks
from jbqa_env.power import Outcomes, control_powers
from jbqa_env.problem import Problem
from jbqa_env.sources import open_source, problem_at
from jbqa_env.threads import count_workers, thread_map

Result = TypeVar("Result")

# Below this many episodes, handing work to a thread costs more than it saves.
_EPISODES_PER_THREAD = 48
# The calling thread gets this much more than an even share, since the others must first wake.
_HEAD_START = 0.3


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
                "Pass vectorization_mode='sync' or 'async' to make_vec."
            )
        self.num_envs = whole_number("num_envs", num_envs, 1)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        mode = one_of("autoreset_mode", mode, [known.value for known in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode and one_of("render_mode", render_mode, RENDER_MODES)
        self.workers = count_workers(workers)
        self.source = open_source(**options)
        self.config = config = self.source.config

        self.single_observation_space, self.single_action_space = self._single_spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = actions = batch_space(self.single_action_space, self.num_envs)
        if isinstance(actions, gym.spaces.Box):
            self.action_space = ActionBatch(actions.low, actions.high, dtype=np.int64)

        count = self.num_envs
        self._streams = [np.random.default_rng() for _ in range(count)]
        self._by_user = np.zeros((count, config.n_users, config.n_antennas), dtype=complex)
        self._begun = np.zeros(count, dtype=bool)
        self._snr_db = np.zeros(count)
        self._gains = np.zeros((count, config.n_codewords, config.n_users), dtype=complex)
        self._encoded = encode(self._gains)
        self._codewords, self._bits = np.zeros((2, count, config.n_chains), dtype=np.int64)
        self._filled = np.zeros(count, dtype=np.int64)
        self._repaired = np.zeros(count, dtype=bool)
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
        for row, value in enumerate(() if seeds is None else seeds):
            if mask[row] and value is not None:
                self._streams[row] = seeding.np_random(int(value))[0]
        self._restart(np.flatnonzero(mask))
        return self._observe(), {}

    def step(self, actions: ArrayLike) -> tuple[FloatArray, Array, Array, Array, dict[str, Any]]:
        live = self._filled < self.config.n_chains
        waits = self.autoreset_mode is AutoresetMode.DISABLED and not live.all()
        if waits or not self._begun.all():
            raise gym.error.ResetNeeded("An episode has ended or not begun. Call reset().")
        space: Any = self.single_action_space
        sizes = space.nvec if space.shape else space.n
        wanted = checked_actions(actions, sizes, (self.num_envs, *space.shape))

        self._apply(np.flatnonzero(live), wanted[live])
        ended = live & (self._filled == self.config.n_chains)
        rewards, info = self._pay(ended)
        if live.any():
            info |= {"repaired": self._repaired & live, "_repaired": live}
        self._paid = info
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            info = self._as_final(info, ended)
            self._restart(np.flatnonzero(ended))
        self._restart(np.flatnonzero(~live))
        return self._observe(), rewards, ended, np.zeros(self.num_envs, dtype=bool), info

    def problem(self, index: int) -> Problem:
        """The problem that environment `index` is on."""
        return problem_at(self._by_user[index].T, self.config, self._snr_db[index])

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
    def _apply(self, rows: IntArray, actions: IntArray) -> None:
        """Fill chains of the episodes in `rows` as their actions ask."""

    @abstractmethod
    def _observe(self) -> FloatArray:
        """A fresh array of all observations."""

    def _restart(self, rows: IntArray) -> None:
        def draw(part: slice) -> None:
            streams, by_user = self._streams[part], self._by_user[part]
            self.source.fill(streams, by_user)
            self._snr_db[part] = self.source.draw_snr_db(streams)
            gains = to_beamspace(by_user, self.config, self._snr_db[part]).gains
            self._gains[part], self._encoded[part] = gains, encode(gains)

        self._in_parts(draw, rows)
        self._filled[rows], self._bits[rows], self._repaired[rows] = 0, 0, False
        self._begun[rows] = True

    def _pay(self, ended: BoolArray) -> tuple[FloatArray, dict[str, Any]]:
        def control(part: slice) -> Outcomes:
            chains = self._codewords[part], self._bits[part]
            return control_powers(self._gains[part], *chains, self.config)

        def spread(values: Array) -> Array:
            full = np.zeros((self.num_envs, *values.shape[1:]), dtype=values.dtype)
            full[ended] = values
            return full

        if not ended.any():
            return np.zeros(self.num_envs), {}
        parts = self._in_parts(control, np.flatnonzero(ended))
        outcomes = Outcomes(*map(np.concatenate, zip(*parts, strict=True)))
        info = {
            "ee": spread(outcomes.sum_rate / outcomes.total_power),
            "sum_rate": spread(outcomes.sum_rate),
            "codewords": spread(self._codewords[ended]),
            "bits": spread(self._bits[ended]),
            "powers": spread(outcomes.powers),
        }
        return spread(outcomes.objective), info | {f"_{name}": ended.copy() for name in info}

    def _as_final(self, info: dict[str, Any], ended: BoolArray) -> dict[str, Any]:
        """The info of a same-step reset, in the layout that Gymnasium's own vector envs give."""
        final_obs = np.fromiter(self._observe(), dtype=object, count=self.num_envs)
        final_obs[~ended] = None
        final = {"final_obs": final_obs, "final_info": info | {"_repaired": ended.copy()}}
        going_on = {} if ended.all() else {"repaired": info["repaired"], "_repaired": ~ended}
        return going_on | final | {f"_{name}": ended.copy() for name in final}

    def _in_parts(self, function: Callable[[slice], Result], rows: IntArray) -> list[Result]:
        """`function` of runs of consecutive rows, which as slices need no copies."""
        if not len(rows):
            return []
        threads = max(1, min(self.workers, len(rows) // _EPISODES_PER_THREAD))
        ends = len(rows) * (np.arange(1, threads) + _HEAD_START) / (threads + _HEAD_START)
        cuts = {0, len(rows), *ends.astype(int), *(np.flatnonzero(np.diff(rows) > 1) + 1)}
        parts = [slice(rows[a], rows[b - 1] + 1) for a, b in itertools.pairwise(sorted(cuts))]
        return thread_map(function, parts, threads)


class JBQAVectorEnv(ReceiverVectorEnv):
    """JBQA-v0 in a batch."""

    def _single_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        return observation_space(self.config), action_space(self.config)

    def _apply(self, rows: IntArray, actions: IntArray) -> None:
        self._codewords[rows], self._bits[rows], self._repaired[rows] = repair(actions, self.config)
        self._filled[rows] = self.config.n_chains

    def _observe(self) -> FloatArray:
        return self._encoded.copy()


class JBQASequentialVectorEnv(ReceiverVectorEnv):
    """JBQA-Sequential-v0 in a batch."""

    def action_masks(self) -> BoolArray:
        """[num_envs, S·B]: true for exactly the picks that can still be completed."""
        return pick_masks(self._picks(), self.config)

    def _single_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        return observation_space(self.config, sequential=True), pick_space(self.config)

    def _apply(self, rows: IntArray, actions: IntArray) -> None:
        codewords, bits, masked = repair_picks(actions, self._picks()[rows], self.config)
        chains = self._filled[rows]
        self._codewords[rows, chains], self._bits[rows, chains] = codewords, bits
        self._repaired[rows] |= masked
        self._filled[rows] += 1

    def _observe(self) -> FloatArray:
        return with_picks(self._encoded, self._picks(), self.config)

    def _picks(self) -> IntArray:
        picks = np.zeros((self.num_envs, self.config.n_codewords), dtype=np.int64)
        rows, chains = np.nonzero(self._bits)
        picks[rows, self._codewords[rows, chains]] = self._bits[rows, chains]
        return picks
