"""Stable-Baselines3's PPO with moving users. Usage: stock_ppo_tracking.py [STEPS]"""

import sys
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecMonitor

import jbqa

torch.set_num_threads(1)
task: dict[str, Any] = {"observation": "features", "bit_actions": "centered", "candidates": 16}
env = VecMonitor(jbqa.JBQAVecEnv("JBQA-Tracking-Continuous-v1", 128, reward="relative", **task))
model = PPO(
    "MlpPolicy",
    env,
    learning_rate=LinearSchedule(1e-3, 0, 1),
    n_steps=16,
    batch_size=512,
    n_epochs=4,
    gamma=0.5,  # A choice of beams has little effect beyond the next few steps.
    policy_kwargs={"log_std_init": -1.5},
    seed=0,
).learn(int(sys.argv[1]) if len(sys.argv) > 1 else 600_000)

test = VecMonitor(jbqa.JBQAVecEnv("JBQA-Tracking-Continuous-v1", 32, seed=10**6, **task))
returns, _ = evaluate_policy(model, test, n_eval_episodes=32)
print(f"mean EE: {np.mean(returns) / 100:.2f}")  # An episode has 100 steps.
