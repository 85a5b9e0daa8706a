"""The native vector environments behind Stable-Baselines3's `VecEnv` protocol."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from jbqa_env.base.arrays import Array, BoolArray
from jbqa_env.base.seeds import TEST_SEED
from jbqa_env.envs.vector import ReceiverVectorEnv


class JBQAVecEnv(VecEnv):
    """Many environments that step together, as a `VecEnv` for Stable-Baselines3.

    Args:
        env_id: The id of any of JBQA's environments.
        num_envs: The number of environments.
        seed: Two seeds share no channel. In `gym.make_vec`, environment i has the seed `seed` + i.
        options: The environment's keywords, as for `gym.make_vec`.

    Example:
        >>> jbqa.JBQAVecEnv("JBQA-Continuous-v0", 8, observation="features").reset().shape
        (8, 108)
    """

    def __init__(
        self, env_id: str = "JBQA-v0", num_envs: int = 64, seed: int | None = None, **options: Any
    ) -> None:
        batch = gym.make_vec(env_id, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **options)
        assert isinstance(batch, ReceiverVectorEnv)
        self.batch = batch
        super().__init__(num_envs, batch.single_observation_space, batch.single_action_space)
        self.metadata["render_fps"] = batch.metadata["render_fps"]
        if seed is not None:
            self.seed(seed)

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Give each copy a seed for the next `reset`, derived from this one."""
        words = np.random.SeedSequence(seed).generate_state(self.num_envs, np.uint64)
        self._seeds = [int(word) % TEST_SEED for word in words]
        return self._seeds

    def reset(self) -> Array:
        if any(self._options):
            raise ValueError("The native vector env takes no reset options. Use a DummyVecEnv.")
        observations, batched = self.batch.reset(seed=self._seeds)
        self.reset_infos = _by_row(batched, np.ones(self.num_envs, bool))
        self._reset_seeds()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, batched = self.batch.step(self._actions)
        ended = terminated | truncated
        infos = _by_row(batched, np.ones_like(ended))
        finals = _by_row(batched.get("final_info", {}), ended)
        for row, final in zip(np.flatnonzero(ended), finals, strict=True):
            self.reset_infos[row] = infos[row]
            infos[row] = final | {"terminal_observation": batched["final_obs"][row]}
        for info, is_cut in zip(infos, (truncated > terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = is_cut
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.batch.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        values = self.batch.get_attr(attr_name)
        return [values[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(
            f"Cannot set {attr_name}: a batch's settings are fixed when it is made."
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"A batch has action_masks and render per env, not {method_name}.")
        results = getattr(self.batch, method_name)(*args, **kwargs)
        return [results[index] for index in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> list[Array]:
        return [self.batch.render_one(index) for index in range(self.num_envs)]


def _by_row(batched: dict[str, Any], rows: BoolArray) -> list[dict[str, Any]]:
    """The info of each of these environments."""
    names = [name for name in batched if f"_{name}" in batched and "final" not in name]
    columns = [(name, batched[name], batched[f"_{name}"]) for name in names]
    return [
        {name: values[row] for name, values, holds in columns if holds[row]}
        for row in np.flatnonzero(rows).tolist()
    ]
