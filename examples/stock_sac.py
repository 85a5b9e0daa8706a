"""Stable-Baselines3's SAC with its own MLP. Usage: stock_sac.py [STEPS]"""

import sys

import torch
from stable_baselines3 import SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecMonitor

import jbqa

torch.set_num_threads(1)
env = VecMonitor(
    jbqa.JBQAVecEnv("JBQA-Continuous-v0", 64, observation="features", reward="relative")
)
model = SAC(
    "MlpPolicy",
    env,
    learning_rate=LinearSchedule(1e-3, 0, 1),
    learning_starts=5000,
    gradient_steps=4,
    ent_coef=0.01,
    policy_kwargs={"net_arch": [128, 128]},
    seed=0,
).learn(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)

test = VecMonitor(jbqa.JBQAVecEnv("JBQA-Continuous-v0", 256, seed=10**6, observation="features"))
print(f"mean EE: {evaluate_policy(model, test, n_eval_episodes=1024)[0]:.2f}")
