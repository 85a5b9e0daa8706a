"""MaskablePPO with its own MLP, one chain per step. Usage: stock_maskable_ppo.py [STEPS]"""

import sys

import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecMonitor

import jbqa

torch.set_num_threads(1)
env = VecMonitor(
    jbqa.JBQAVecEnv("JBQA-Sequential-v0", 256, observation="features", reward="relative")
)
model = MaskablePPO(
    "MlpPolicy",
    env,
    learning_rate=LinearSchedule(3e-3, 0, 1),
    n_steps=16,
    batch_size=512,
    n_epochs=4,
    gamma=1.0,
    gae_lambda=1.0,
    seed=0,
).learn(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)

test = VecMonitor(jbqa.JBQAVecEnv("JBQA-Sequential-v0", 256, seed=10**6, observation="features"))
print(f"mean EE: {evaluate_policy(model, test, n_eval_episodes=1024)[0]:.2f}")
