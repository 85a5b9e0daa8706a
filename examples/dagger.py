"""DAgger: the learner acts, and the expert labels where it gets to. Usage: dagger.py [ROUNDS]"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import jbqa

rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 20
envs: Any = gym.make_vec("JBQA-Sequential-v0", num_envs=32)
config, expert = envs.config, jbqa.Expert(envs, method="search")

torch.manual_seed(0)
network = jbqa.EquivariantNetwork(jbqa.Architecture())
learner = jbqa.Policy(network, config, sequential=True)
optimizer = torch.optim.Adam(network.parameters(), lr=2e-3)
seen, masks, labels = [], [], []

for turn in range(rounds):
    observations, _ = envs.reset(seed=turn * envs.num_envs)
    for _ in range(config.n_chains):
        seen.append(observations)
        masks.append(envs.action_masks())
        labels.append(expert.predict(observations)[0])
        observations, rewards, *_ = envs.step(learner.predict(observations)[0])
    print(f"round {turn}, mean EE: {rewards.mean():.2f}")

    inputs, allowed, targets = (torch.tensor(np.concatenate(x)) for x in (seen, masks, labels))
    for rows in torch.randint(len(targets), (30, 64)):
        logits = network(inputs[rows], config).logits.flatten(1).masked_fill(~allowed[rows], -1e9)
        optimizer.zero_grad()
        torch.autograd.backward(torch.nn.functional.cross_entropy(logits, targets[rows]))
        optimizer.step()
