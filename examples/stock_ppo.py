"""Stable-Baselines3's PPO, as it comes, on JBQA-v0. Usage: stock_ppo.py [STEPS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from jbqa_agents import JBQAVecEnv

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
env = VecMonitor(JBQAVecEnv("JBQA-v0", num_envs=64, snr_db=10.0))
model = PPO("MlpPolicy", env, n_steps=16, batch_size=256, seed=0).learn(steps)

mean_ee, _ = evaluate_policy(model, env, n_eval_episodes=256)
print(f"mean EE: {mean_ee:.2f}")
