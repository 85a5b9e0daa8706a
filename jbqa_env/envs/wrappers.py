"""Wrappers for libraries that want things in another place."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array
from jbqa_env.system.config import config_of


class MaskInObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Put the mask of valid actions into the observation of JBQA-Sequential-v0.

    Args:
        env: The environment.
        keys: The names of the observation and of the mask in the `Dict`. Tianshou needs ("obs",
            "mask"), and RLlib needs ("observations", "action_mask").

    Example:
        >>> env = jbqa.MaskInObservation(gym.make("JBQA-Sequential-v0"), ("obs", "mask"))
        >>> env.reset(seed=0)[0]["mask"].shape
        (96,)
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
    """For constrained RL: put the users' total shortfall from a minimum rate into `info["cost"]`.

    The cost is in bit/s/Hz, and the reward stays as it is. Put this wrapper outside any wrapper
    that repeats actions, so that the cost covers the same steps as the reward.

    Args:
        env: A single or a vector environment.
        min_rate: In bit/s/Hz. It is one number, or one for each user.

    Example:
        >>> env = jbqa.RateCost(gym.make("JBQA-v0"), min_rate=0.5)
        >>> _ = env.reset(seed=0)
        >>> round(env.step([*range(8), *[2] * 8])[-1]["cost"], 1)
        2.5
    """

    def __new__(cls, env: Any = None, *args: Any, **keywords: Any) -> Any:
        is_batch = isinstance(env, gym.vector.VectorEnv)
        return _RateCosts(env, *args, **keywords) if is_batch else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any], min_rate: ArrayLike) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, min_rate=min_rate)
        super().__init__(env)
        self.min_rate, self._cost = _checked_rates(env, min_rate), 0.0
        inner: Any = env.unwrapped
        inner.listeners += (self._add_cost,)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**keywords)
        info["cost"] = 0.0  # Minari needs the same entries as after a step.
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._cost = 0.0
        observation, reward, terminated, truncated, info = self.env.step(action)
        info["cost"] = self._cost
        return observation, reward, terminated, truncated, info

    def _add_cost(self, info: dict[str, Any]) -> None:
        self._cost += float((self.min_rate - info["rates"]).clip(0).sum())


class _RateCosts(gym.vector.VectorWrapper):
    """`RateCost` for a batch. After a same-step reset, the cost is in `final_info`."""

    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any], min_rate: ArrayLike) -> None:
        super().__init__(env)
        self.min_rate, inner = _checked_rates(env, min_rate), env.unwrapped
        if hasattr(inner, "env_fns") and any(inner.call("has_wrapper_attr", "num_repeats")):  # type: ignore[attr-defined]
            raise ValueError("With RepeatAction, put RateCost after it in make_vec's wrappers.")

    def step(self, actions: Any) -> Any:
        *outcome, info = self.env.step(actions)
        for part in (info, info["final_info"]) if "final_info" in info else (info,):
            part["cost"], part["_cost"] = np.zeros(self.num_envs), np.ones(self.num_envs, bool)
            if "rates" in part:
                part["cost"] = (self.min_rate - part["rates"]).clip(0).sum(axis=1) * part["_rates"]
        return *outcome, info


def _checked_rates(env: Any, min_rate: ArrayLike) -> Array:
    return np.asarray(config_of({"n_users": config_of(env).n_users, "min_rate": min_rate}).min_rate)
