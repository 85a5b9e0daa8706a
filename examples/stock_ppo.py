"""Stable-Baselines3's PPO with its own MLP, at -10 dB. Usage: stock_ppo.py [STEPS]"""

import sys
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecMonitor

import jbqa

torch.set_num_threads(1)  # A small network gains nothing from more, and the batch needs the cores.
task: dict[str, Any] = {"observation": "features", "bit_actions": "centered", "candidates": 12}
env = VecMonitor(jbqa.JBQAVecEnv("JBQA-Continuous-v0", 256, snr_db=-10, reward="relative", **task))
model = PPO(
    "MlpPolicy",
    env,
    learning_rate=LinearSchedule(1e-3, 0, 1),
    n_steps=8,
    batch_size=512,
    n_epochs=4,
    policy_kwargs={"log_std_init": -1.5},
    seed=0,
).learn(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000)

test = VecMonitor(jbqa.JBQAVecEnv("JBQA-Continuous-v0", 256, seed=10**6, snr_db=-10, **task))
print(f"mean EE: {evaluate_policy(model, test, n_eval_episodes=1024)[0]:.2f}")
