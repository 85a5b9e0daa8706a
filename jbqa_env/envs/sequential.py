"""JBQA-Sequential-v0."""

from typing import Any

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, FloatArray, IntArray
from jbqa_env.envs.base import ReceiverEnv
from jbqa_env.envs.batch import Batch
from jbqa_env.interface.actions import ASLEEP, pick_masks, repair_picks
from jbqa_env.interface.observations import with_picks
from jbqa_env.kernels.episodes import PAY


class PickBatch(Batch):
    """Episodes in which a step fills the next chain, and the last one pays."""

    notes, may_retry = 1, False

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.horizon = self.config.n_chains

    def play(self, live: BoolArray, actions: Array) -> BoolArray:
        rows, episodes = np.flatnonzero(live), self.episodes
        codewords, bits, masked = repair_picks(
            actions[rows], self._picks()[rows], self.interface.offered
        )
        if (listed := self.listed) is not None:
            codewords = listed[rows, codewords]
        chains = self.steps[rows]
        episodes.codewords[rows, chains], episodes.bits[rows, chains] = codewords, bits
        episodes.repaired[rows] |= masked
        self.steps[rows] += 1
        complete: BoolArray = live & (self.steps == self.horizon)
        if complete.any():
            self._run(PAY, complete)
        return complete

    def observe(self) -> FloatArray:
        return with_picks(super().observe(), self._picks(), self.config)

    def hints(self) -> dict[str, Array]:
        return {"action_mask": self.masks().view(np.int8)}

    def masks(self) -> BoolArray:
        return pick_masks(self._picks(), self.config)

    def _picks(self) -> IntArray:
        episodes = self.episodes
        picks = np.zeros(episodes.strength.shape, dtype=np.int64)
        rows, chains = np.nonzero(np.arange(self.config.n_chains) < self.steps[:, None])
        bits = episodes.bits[rows, chains]
        picks[rows, episodes.codewords[rows, chains]] = np.where(bits > 0, bits, ASLEEP)
        return self.offered(picks)


class JBQASequentialEnv(ReceiverEnv):
    """One channel, M decisions: a codeword and bits for one chain after the other.

    Only the last step pays, and as JBQA-v0 would. `ReceiverEnv` lists the arguments.
    """

    batch_class, action_kind = PickBatch, "picks"
    _batch: PickBatch

    def action_masks(self) -> BoolArray:
        """True for exactly the picks that can still be completed to a feasible allocation."""
        return np.asarray(self._batch.masks()[0])
