"""A step of gradient descent, its learning rate, and the threads that it runs on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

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


@contextmanager
def torch_for_our_networks() -> Iterator[None]:
    """Keep torch to single precision, and to one thread unless OMP_NUM_THREADS says otherwise.

    These networks gain little from more, and beside another busy job its threads mostly wait.
    """
    before, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    torch.set_num_threads(before if "OMP_NUM_THREADS" in os.environ else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        torch.set_default_dtype(dtype)
