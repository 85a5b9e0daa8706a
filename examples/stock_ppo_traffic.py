"""Stable-Baselines3's PPO with queues and waking chains. Usage: stock_ppo_traffic.py [STEPS]"""

import sys
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import jbqa

torch.set_num_threads(1)
# Without centered bits, every action is over the bit budget, and no chain ever sleeps.
task: dict[str, Any] = {"observation": "features", "bit_actions": "centered", "candidates": 8}
env = VecMonitor(jbqa.JBQAVecEnv("JBQA-Traffic-Continuous-v0", 128, **task))
model = PPO(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False, gamma=0.95),
    learning_rate=LinearSchedule(1e-3, 0, 1),
    n_steps=32,
    batch_size=512,
    n_epochs=4,
    gamma=0.95,  # A chain wakes in 4 steps, and a file waits for about 6.
    policy_kwargs={"log_std_init": -1},
    seed=0,
).learn(int(sys.argv[1]) if len(sys.argv) > 1 else 2_500_000)

report = jbqa.compare_episodes("JBQA-Traffic-v0", {"PPO": model}, rules="always-on", episodes=4)
for name, row in reversed(report.summary().items()):
    print(f"cost of {name}: {row['cost']:.3f}")
