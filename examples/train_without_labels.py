"""Training by gradients through the system model. Usage: train_without_labels.py [BATCHES]"""

import sys

import numpy as np
import torch

from jbqa_agents import TorchModel
from jbqa_env import evaluate
from jbqa_oracle import solve_many

torch.manual_seed(0)
torch.set_num_threads(1)
model, steps = TorchModel(), int(sys.argv[1]) if len(sys.argv) > 1 else 1000
network = torch.nn.Sequential(torch.nn.Linear(9, 32), torch.nn.GELU(), torch.nn.Linear(32, 1))
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)


def decide(features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """A soft choice of the 8 beams with the highest scores, and 3 bits for each."""
    scores = network(features)[..., 0]  # All beams share the network.
    cut = scores.topk(9).values[:, 7:].mean(dim=1, keepdim=True)
    selection = torch.sigmoid(4 * (scores - cut) / scores.std(dim=1, keepdim=True)) ** 6
    return selection, torch.full_like(scores, 3)


for _, batch in zip(range(steps), model.batches(64, seed=1), strict=False):
    selection, bits = decide(batch.features)
    powers = np.array([a.powers for a in map(model.allocation, batch.problems, selection, bits)])
    loss = -model(batch.gains, selection, bits, torch.tensor(powers)).log().mean()
    optimizer.zero_grad()
    torch.autograd.backward(loss)
    optimizer.step()
    schedule.step()

test = next(model.batches(500, seed=2))
ours = map(evaluate, test.problems, map(model.allocation, test.problems, *decide(test.features)))
best = solve_many(test.problems, "search", effort=4)
print(f"share: {np.mean([a.ee / b.ee for a, b in zip(ours, best, strict=True)]):.1%}")
