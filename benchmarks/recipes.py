"""Stock algorithms with the settings of examples/stock_*.py, to which a test ties them."""

from typing import Any, NamedTuple

from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule

from jbqa_agents import JBQAVecEnv


class Recipe(NamedTuple):
    algorithm: Any
    num_envs: int
    steps: int
    settings: dict[str, Any]

    def model(self, env_id: str, seed: int, **options: Any) -> Any:
        env = JBQAVecEnv(env_id, self.num_envs, **options)
        return self.algorithm("MlpPolicy", env, seed=seed, **self.settings)


_ON_POLICY = {"learning_rate": LinearSchedule(1e-3, 0, 1), "batch_size": 512, "n_epochs": 4}
_ONE_STEP = _ON_POLICY | {"n_steps": 8}
_CAUTIOUS = {"policy_kwargs": {"log_std_init": -1.5}}
FOR_STOCK_RL: dict[str, Any] = {
    "observation": "features",
    "reward": "relative",
    "bit_actions": "centered",
}
RECIPES = {
    "PPO, centered": Recipe(PPO, 256, 500_000, _ONE_STEP | _CAUTIOUS),
    "PPO, tracking": Recipe(
        PPO, 128, 600_000, _ON_POLICY | _CAUTIOUS | {"n_steps": 16, "gamma": 0.5}
    ),
    "SAC": Recipe(
        SAC,
        64,
        200_000,
        {
            "learning_rate": LinearSchedule(1e-3, 0, 1),
            "learning_starts": 5000,
            "gradient_steps": 4,
            "ent_coef": 0.01,
            "policy_kwargs": {"net_arch": [128, 128]},
        },
    ),
    "MaskablePPO": Recipe(
        MaskablePPO,
        256,
        1_000_000,
        _ON_POLICY
        | {
            "learning_rate": LinearSchedule(3e-3, 0, 1),
            "n_steps": 16,
            "gamma": 1.0,
            "gae_lambda": 1.0,
        },
    ),
}
