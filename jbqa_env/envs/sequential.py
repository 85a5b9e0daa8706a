"""JBQA-Sequential-v0."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.actions import checked_actions, pick_masks, pick_space, repair_picks
from jbqa_env.arrays import BoolArray, FloatArray
from jbqa_env.envs.base import ReceiverEnv
from jbqa_env.observations import encode, observation_space, with_picks


class JBQASequentialEnv(ReceiverEnv):
    """One channel, M decisions: a codeword and bits for one chain after the other.

    Only the last step pays, and as JBQA-v0 would. `ReceiverEnv` lists the arguments.
    """

    action_space: gym.spaces.Discrete[np.int64]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.observation_space = observation_space(self.config, sequential=True)
        self.action_space = pick_space(self.config)
        self._picks = np.zeros(self.config.n_codewords, dtype=np.int64)
        self._order: list[int] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[FloatArray, dict[str, Any]]:
        self._begin(seed, options)
        self._encoded = encode(self.problem.gains)
        self._picks[:], self._order, self._repaired = 0, [], False
        return with_picks(self._encoded, self._picks, self.config), {}

    def step(self, action: ArrayLike) -> tuple[FloatArray, float, bool, bool, dict[str, Any]]:
        if self._problem is None or len(self._order) == self.config.n_chains:
            raise gym.error.ResetNeeded("No chain is waiting for a pick. Call reset().")
        wanted = checked_actions(np.squeeze(action), self.action_space.n, ())
        codeword, bits, masked = repair_picks(wanted[None], self._picks[None], self.config)
        self._picks[codeword] = bits
        self._order.append(int(codeword[0]))
        self._repaired |= bool(masked[0])

        observation = with_picks(self._encoded, self._picks, self.config)
        if len(self._order) < self.config.n_chains:
            return observation, 0.0, False, False, {"repaired": self._repaired}
        reward, info = self._pay(np.array(self._order), self._picks[self._order], self._repaired)
        return observation, reward, True, False, info

    def action_masks(self) -> BoolArray:
        """True for exactly the picks that can still be completed to a feasible allocation."""
        return pick_masks(self._picks, self.config)
