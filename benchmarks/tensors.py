"""Batches of tensors and `train_on_reward`, on a GPU if there is one."""

import tempfile
from functools import partial
from typing import Any

import gymnasium as gym
import torch

import jbqa
from benchmarks.reporting import in_turns, print_table, seconds, spread

_HAS_GPU = torch.cuda.is_available()
_DEVICE = "cuda" if _HAS_GPU else "cpu"


def run() -> None:
    print(f"The device is {torch.cuda.get_device_name() if _HAS_GPU else 'the processor'}.")
    counts = (4096, 65536) if _HAS_GPU else (1024,)
    print_table(
        ["environments", "observation", "steps per second", "over the kernels"],
        (_steps(count, view) for count in counts for view in ("gains", "features")),
    )
    print_table(
        ["channels in a batch of `train_on_reward`", "samples per second"],
        ([size, f"{_samples(size):,.0f}"] for size in ((32, 4096, 16384) if _HAS_GPU else (32,))),
    )


def _steps(count: int, view: str) -> list[object]:
    trials = {}
    for device in (_DEVICE, None):
        envs = gym.make_vec(
            "JBQA-v0", count, device=device, observation=view, autoreset_mode="SameStep"
        )
        envs.reset(seed=0)
        actions = torch.tensor(envs.action_space.sample(), device=device)
        trials[str(device)] = partial(seconds, partial(_step, envs, actions), 0.5)
    own, kernels = in_turns(trials, 3).values()
    return [f"{count:,}", view, spread(count / own, ",.0f"), spread(kernels / own)]


def _step(envs: Any, actions: torch.Tensor) -> float:
    return float(envs.step(actions)[1][0])  # Reading a reward waits for the device.


def _samples(size: int) -> float:
    def train(batches: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            options: Any = {"batch_size": size, "device": _DEVICE, "config": jbqa.SystemConfig()}
            jbqa.train_on_reward(f"{folder}/run", steps=16 * size * batches, **options)

    train(2)
    return 16 * size * 60 / seconds(partial(train, 60))
