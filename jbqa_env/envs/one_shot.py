"""JBQA-v0."""

from typing import Any

from gymnasium.spaces import MultiDiscrete
from numpy.typing import ArrayLike

from jbqa_env.actions import action_space, checked_actions, repair
from jbqa_env.arrays import FloatArray
from jbqa_env.envs.base import ReceiverEnv
from jbqa_env.observations import encode, observation_space


class JBQAEnv(ReceiverEnv):
    """One channel, one decision: every chain's codeword and bits at once.

    The reward is the objective after power control. `ReceiverEnv` lists the arguments.
    """

    action_space: MultiDiscrete

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.observation_space = observation_space(self.config)
        self.action_space = action_space(self.config)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[FloatArray, dict[str, Any]]:
        self._begin(seed, options)
        self._observation = encode(self.problem.gains)
        return self._observation.copy(), {}

    def step(self, action: ArrayLike) -> tuple[FloatArray, float, bool, bool, dict[str, Any]]:
        sizes = self.action_space.nvec
        wanted = checked_actions(action, sizes, sizes.shape)
        codewords, bits, repaired = repair(wanted[None], self.config)
        reward, info = self._pay(codewords[0], bits[0], bool(repaired[0]))
        return self._observation.copy(), reward, True, False, info
