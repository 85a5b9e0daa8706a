"""Training beams and bits by gradients through the system model.

Usage: train_without_labels.py [BATCHES [SETTINGS [TEST_CHANNELS]]], as in 400 '{"fairness": 1}'
"""

import json
import sys

import numpy as np
import torch

import jbqa

torch.manual_seed(0)
torch.set_num_threads(1)
steps, settings, count = map(json.loads, sys.argv[1:] + ["400", "{}", "500"][len(sys.argv) - 1 :])
model = jbqa.TorchModel(settings)
network = torch.nn.Sequential(torch.nn.Linear(9, 32), torch.nn.GELU(), torch.nn.Linear(32, 2))
optimizer = torch.optim.Adam(network.parameters(), 2e-2)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)


def decide(features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """A score and real-valued bits for each beam. All beams share the network."""
    scores, extra_bits = network(features).unbind(dim=-1)
    return scores, model.config.avg_bits + extra_bits


for _, batch in zip(range(steps), model.batches(32, seed=1), strict=False):
    scores, bits = decide(batch.features)
    chosen = map(model.allocation, batch.problems, *model.round(scores, bits))
    powers = torch.tensor(np.array([allocation.powers for allocation in chosen]))  # power control's
    planned = model.rounded(batch.gains, scores, bits, powers, batch.noise, errors=batch.errors)
    loss = -planned.log().mean()
    optimizer.zero_grad()
    torch.autograd.backward(loss)
    optimizer.step()
    schedule.step()

test = next(model.batches(count, seed=2))
ours = map(model.allocation, test.problems, *model.round(*decide(test.features)))
objectives = {
    "leverage": [solution.objective for solution in jbqa.solve_many(test.problems, "leverage")],
    "learned": [score.objective for score in map(jbqa.evaluate, test.problems, ours)],
}
best = [solution.objective for solution in jbqa.solve_many(test.problems, "search")]
shares = {name: np.divide(values, best).mean() for name, values in objectives.items()}
print("share of search:", ", ".join(f"{name} {share:.1%}" for name, share in shares.items()))
