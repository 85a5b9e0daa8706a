"""Train with a plain policy-gradient loop, and plot the gap to the oracle as it shrinks.

    python examples/oracle_gap.py [UPDATES]

The agent learns in an ordinary batch of environments. Every few updates, it also plays a test set
whose labels were computed once, so that measuring the gap needs no solver.
"""

import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure

import jbqa

updates = int(sys.argv[1]) if len(sys.argv) > 1 else 400
task: dict[str, Any] = {"observation": "features", "reward": "relative", "bit_actions": "centered"}
task |= {"autoreset_mode": "SameStep"}
torch.manual_seed(0)
torch.set_num_threads(1)

if not Path("oracle.h5").exists():
    jbqa.generate("oracle.h5", jbqa.SystemConfig(), 128, solvers="search")
data = jbqa.open_dataset("oracle.h5")
test = data.make_vec(len(data), "JBQA-Continuous-v0", **task)
envs = gym.make_vec("JBQA-Continuous-v0", 256, config=data.config, **task)

# One small network gives each codeword a score and a resolution, from its nine features.
network = torch.nn.Sequential(torch.nn.Linear(9, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2))
optimizer = torch.optim.Adam(network.parameters(), 3e-3)


def policy(observations: np.ndarray) -> Any:
    features = torch.tensor(observations).reshape(len(observations), -1, 9)
    return torch.distributions.Normal(0.3 * network(features).mT.flatten(1), 0.15)


def gap() -> float:
    """How far the agent's likeliest actions are below the oracle, in percent."""
    observations, _ = test.reset(seed=0)
    info = test.step(policy(observations).mean.detach().numpy())[-1]
    return float(100 * (1 - np.nanmean(info["final_info"]["share"])))


observations, _ = envs.reset(seed=0)
gaps = {0: gap()}
for update in range(1, updates + 1):
    distribution = policy(observations)
    actions = distribution.sample()
    observations, rewards = envs.step(actions.numpy())[:2]
    advantages = torch.tensor(rewards - rewards.mean())
    optimizer.zero_grad()
    (-advantages * distribution.log_prob(actions).sum(1)).mean().backward()
    optimizer.step()
    if update % 10 == 0:
        gaps[update * envs.num_envs] = gap()

figure = Figure(figsize=(5, 3), layout="constrained")
axes = figure.subplots()
axes.plot(list(gaps), list(gaps.values()))
axes.set(xlabel="training steps", ylabel="gap to search (%)", ylim=(0, None))
axes.grid(alpha=0.3)
figure.savefig("oracle-gap.png", dpi=150)
print(f"The gap has gone from {gaps[0]:.1f}% to {gaps[max(gaps)]:.1f}%. See oracle-gap.png.")
