"""A step through `jbqa device` on loopback, against the same step in process, and in a batch."""

import subprocess
import sys
from typing import Any

import gymnasium as gym

from benchmarks.reporting import in_turns, print_table, seconds, spread


def run() -> None:
    print_table(
        ["back end", "in process, ms", "through `jbqa device`, ms", "ratio"],
        map(_compare, ("bit-true", "rtl")),
    )
    single = gym.make("JBQA-v0", receiver="bit-true")
    batch = gym.make_vec("JBQA-v0", 64, receiver="bit-true", autoreset_mode="SameStep")
    times = in_turns({"one": lambda: _step_time(single), "batch": lambda: _step_time(batch) / 64})
    print(f"\nA batch of 64 through `bit-true` makes {spread(1 / times['batch'], ',.0f')} steps a")
    print(f"second, which is {spread(times['one'] / times['batch'])} times as many as one does.")


def _compare(backend: str) -> list[str]:
    options = ["device", "--listen", "tcp://127.0.0.1:0", "--backend", backend]
    with subprocess.Popen(
        [sys.executable, "-m", "jbqa_cli", *options], stdout=subprocess.PIPE
    ) as server:
        try:
            assert server.stdout is not None
            address = server.stdout.readline().split()[-1].decode()
            near, far = (gym.make("JBQA-v0", receiver=receiver) for receiver in (backend, address))
            times = in_turns({"near": lambda: _step_time(near), "far": lambda: _step_time(far)})
        finally:
            server.terminate()
    cells = 1e3 * times["near"], 1e3 * times["far"], times["far"] / times["near"]
    return [f"`{backend}`", *map(spread, cells)]


def _step_time(env: Any) -> float:
    env.reset(seed=0)
    return seconds(lambda: env.step(env.action_space.sample()), 0.5)
