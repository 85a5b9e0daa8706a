"""MaskablePPO with the equivariant network, one chain per step. Usage: maskable_ppo.py [STEPS]"""

import sys

from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

import jbqa

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
config = jbqa.SystemConfig()
env = VecMonitor(jbqa.JBQAVecEnv("JBQA-Sequential-v0", num_envs=64, config=config))
model = MaskablePPO(
    jbqa.MaskableEquivariantPolicy,  # or "MlpPolicy", without the policy_kwargs
    env,
    policy_kwargs={"network": jbqa.EquivariantNetwork(jbqa.Architecture()), "config": config},
    n_steps=16,
    n_epochs=2,
    gamma=1.0,
    seed=0,
).learn(steps)

mean_ee, _ = evaluate_policy(model, env, n_eval_episodes=64)
print(f"mean EE: {mean_ee:.2f}")
