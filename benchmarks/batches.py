"""A user's small network on `paper-v1`: one problem at a time, and as a batched function."""

import functools
from typing import Any

import numpy as np
import torch

import jbqa
from benchmarks.reporting import in_turns, print_table, seconds, spread


def run() -> None:
    torch.manual_seed(0)
    layers = torch.nn.Linear(144, 64), torch.nn.ReLU(), torch.nn.Linear(64, 12)
    network = torch.nn.Sequential(*layers)

    @torch.no_grad()
    def decide(gains: Any) -> tuple[torch.Tensor, torch.Tensor]:
        sizes = torch.as_tensor(np.log1p(np.abs(gains)), dtype=torch.float32)
        codewords = network(sizes.flatten(-2)).topk(8).indices
        return codewords, torch.full_like(codewords, 3)

    methods = {
        "one at a time": lambda problem: decide(problem.gains),
        "batched": jbqa.batched(lambda problems: decide(problems.gains)),
    }
    runs = {name: functools.partial(jbqa.run_suite, m, "paper-v1") for name, m in methods.items()}
    shares = {name: run().rows()[0]["share"] for name, run in runs.items()}
    whole = in_turns({name: functools.partial(seconds, run) for name, run in runs.items()}, 15)
    each = in_turns({n: functools.partial(_decision_time, run) for n, run in runs.items()}, 15)
    print_table(
        ["", "share", "speed of a decision", "speed of the whole run"],
        (
            [
                name,
                f"{shares[name]:.4%}",
                *(spread(t["one at a time"] / t[name]) for t in (each, whole)),
            ]
            for name in methods
        ),
    )


def _decision_time(run: Any) -> float:
    return float(run().rows()[0]["seconds"])
