"""The equivariant network, by RL from scratch at 10 dB, on the reference set."""

import tempfile
import time
from collections.abc import Iterator

from benchmarks.problem_sets import reference
from benchmarks.reporting import print_table
from jbqa_agents import train_rl
from jbqa_oracle import solve_many


def run() -> None:
    print_table(["agent", "steps", "minutes", "share"], _rows())


def _rows() -> Iterator[list[object]]:
    known = reference("snr10")
    yield [
        "random beams (`rhc`)",
        "",
        "",
        f"{known.share(solve_many(known.problems, 'rhc')):.1%}",
    ]
    for algo in ("maskable-ppo", "ppo"):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            policy = train_rl(algo, folder)
        minutes, share = _minutes_since(start), known.share(map(policy.allocate, known.problems))
        yield [f"`{algo}`", f"{policy.training['steps']:,}", minutes, f"{share:.1%}"]


def _minutes_since(start: float) -> str:
    return f"{(time.perf_counter() - start) / 60:.1f}"
