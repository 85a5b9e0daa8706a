"""Training by gradients through the system model. Usage: train_without_labels.py [BATCHES]"""

import sys

import torch
from torch import Tensor, nn

from jbqa_agents import TorchModel
from jbqa_env import evaluate
from jbqa_oracle import solve_many

torch.manual_seed(0)
torch.set_num_threads(1)
model, steps = TorchModel(), int(sys.argv[1]) if len(sys.argv) > 1 else 1500
network = nn.Sequential(nn.Linear(9, 32), nn.GELU(), nn.Linear(32, 1))  # the same for every beam
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)


def decide(features: Tensor) -> tuple[Tensor, Tensor]:
    """A soft choice of the 8 beams with the highest scores, and 3 bits for each."""
    scores = network(features)[..., 0]
    cut = scores.topk(9).values[:, 7:].mean(dim=1, keepdim=True)
    odds = torch.sigmoid(scores - cut)
    hard = (scores > cut).float()
    return hard + (odds - odds.detach()), torch.full_like(scores, 3)


for _, batch in zip(range(steps), model.batches(64, seed=1), strict=False):
    objective = model(batch.gains, *decide(batch.features), batch.equalized_powers)
    optimizer.zero_grad()
    (-objective.log().mean()).backward()
    optimizer.step()
    schedule.step()

test = next(model.batches(500, seed=2))
allocations = map(model.allocation, test.problems, *decide(test.features))
scores = map(evaluate, test.problems, allocations)
best = solve_many(test.problems, "search", effort=2)
shares = [ours.objective / known.objective for ours, known in zip(scores, best, strict=True)]
print(f"share of the best known: {sum(shares) / len(shares):.1%}")
