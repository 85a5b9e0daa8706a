"""A step of gradient descent, and its learning rate."""

import torch
from torch import Tensor


def schedule(fraction: float) -> float:
    """A short warm-up, then a straight line down to zero."""
    return min(fraction / 0.02, 1 - fraction)


def descend(optimizer: torch.optim.Optimizer, loss: Tensor, learning_rate: float) -> float:
    (group,) = optimizer.param_groups
    group["lr"] = learning_rate
    optimizer.zero_grad()
    torch.autograd.backward(loss)
    torch.nn.utils.clip_grad_norm_(group["params"], 1.0, foreach=True)
    optimizer.step()
    return loss.item()
