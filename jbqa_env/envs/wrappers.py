"""Wrappers for libraries that want things in another place."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array
from jbqa_env.system.config import config_of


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


class RateCost(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """For constrained RL: `info["cost"]` is the users' total shortfall, in bit/s/Hz.

    The reward stays as it is. A step that pays nothing costs nothing.

    Args:
        min_rate: in bit/s/Hz, for all users or for each.
    """

    def __init__(self, env: gym.Env[Any, Any], min_rate: ArrayLike) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError("RateCost wraps a single environment. Pass it in make_vec's wrappers.")
        gym.utils.RecordConstructorArgs.__init__(self, min_rate=min_rate)
        super().__init__(env)
        users = {"n_users": config_of(env).n_users, "min_rate": min_rate}
        self.min_rate = np.asarray(config_of(users).min_rate)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        shortfalls = self.min_rate - info["rates"] if "rates" in info else np.zeros(1)
        info["cost"] = float(shortfalls.clip(0).sum())
        return observation, reward, terminated, truncated, info
