"""Wrappers for libraries that want things in another place."""

from typing import Any

import gymnasium as gym
import numpy as np

from jbqa_env.base.arrays import Array


class MaskInObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """JBQA-Sequential-v0 with a `Dict` observation, which has the action mask as int8.

    Args:
        keys: the names of the two. Tianshou wants ("obs", "mask"), and RLlib
            ("observations", "action_mask").
    """

    def __init__(
        self, env: gym.Env[Any, Any], keys: tuple[str, str] = ("observation", "action_mask")
    ) -> None:
        if not isinstance(env.action_space, gym.spaces.Discrete):
            raise ValueError(
                "Only JBQA-Sequential-v0 has masks. Where all chains are set at once, no mask can "
                "keep their codewords distinct."
            )
        gym.utils.RecordConstructorArgs.__init__(self, keys=keys)
        super().__init__(env)
        spaces = env.observation_space, gym.spaces.MultiBinary(int(env.action_space.n))
        self.keys = keys
        self.observation_space = gym.spaces.Dict(dict(zip(keys, spaces, strict=True)))

    def observation(self, observation: Array) -> dict[str, Array]:
        mask = self.env.get_wrapper_attr("action_masks")().astype(np.int8)
        return dict(zip(self.keys, (observation, mask), strict=True))
