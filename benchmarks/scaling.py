"""How time and memory grow with the system and with the batch. Each size gets a new process."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np

from benchmarks.reporting import in_new_process, in_turns, print_table, seconds
from jbqa_env import open_source
from jbqa_oracle import solve

SIZES = (
    (64, 12, 12, 8, 256),
    (256, 12, 12, 8, 256),
    (640, 12, 12, 8, 256),
    (64, 32, 12, 8, 256),
    (64, 120, 12, 8, 256),
    (64, 12, 64, 8, 256),
    (64, 12, 64, 16, 256),
    (64, 12, 64, 32, 256),
    (256, 32, 64, 16, 256),
    (64, 12, 12, 8, 2560),
)


def run() -> None:
    print_table(
        ["N", "K", "S", "M", "batch", "decision, µs", "`search`, ms", "`fmp` start, ms", "peak MB"],
        map(_row, SIZES),
    )


def measure(*size: int) -> None:
    """Print each trial's seconds, and their ratio to the first size's, which it alternates with."""
    for own, first in zip(_trials(*size), _trials(*SIZES[0]), strict=True):
        got = in_turns({"own": own, "first": first}, rounds=5)
        print(np.median(got["own"]), np.median(got["own"] / got["first"]))


def _trials(
    n_antennas: int, n_users: int, n_codewords: int, n_chains: int, batch: int
) -> list[Callable[[], float]]:
    source = open_source(
        n_antennas=n_antennas, n_users=n_users, n_codewords=n_codewords, n_chains=n_chains
    )
    envs = gym.make_vec("JBQA-v0", batch, config=source.config, autoreset_mode="SameStep")
    envs.reset(seed=0)
    few = source.problems(3, 0)
    return [
        lambda: seconds(lambda: envs.step(envs.action_space.sample()), 0.2) / batch,
        lambda: seconds(lambda: [solve(p, "search") for p in few], 0.2) / len(few),
        lambda: seconds(lambda: [solve(p, "fmp", starts=1) for p in few], 0.2) / len(few),
    ]


def _row(size: tuple[int, ...]) -> list[object]:
    numbers, memory = in_new_process(f"from benchmarks.scaling import measure; measure{size}")
    cells = zip(numbers[::2], numbers[1::2], (1e-6, 1e-3, 1e-3), strict=True)
    times = (f"{time / unit:,.1f} ({ratio:.1f}×)" for time, ratio, unit in cells)
    return [*size, *times, f"{memory:.0f}"]
