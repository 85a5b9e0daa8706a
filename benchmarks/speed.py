"""The environments and solvers against CartPole and their peers, in one run."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.performance import benchmark_step

from benchmarks import kernel
from benchmarks.peers import evolution, random_search
from benchmarks.problem_sets import reference
from benchmarks.reporting import in_new_process, in_turns, print_table, seconds, spread
from jbqa_agents import load_policy
from jbqa_oracle import solve, solve_many

_FIRST_STEP = (
    "import gymnasium; e = gymnasium.make({!r}); e.reset(); e.step(e.action_space.sample())"
)
_TRACK = """
import gymnasium
envs = gymnasium.make_vec("jbqa_env:JBQA-Tracking-v1", 64, n_steps={0})
envs.reset()
for _ in range({0}):
    envs.step(envs.action_space.sample())
"""


def run() -> None:
    _against_cartpole()
    kernel.run()
    _against_peers()


def _against_cartpole() -> None:
    cartpole, single, known = gym.make("CartPole-v1"), gym.make("JBQA-v0"), reference("snr10")

    def labels_per_second(workers: int | None) -> float:
        return len(known.problems) / seconds(
            lambda: solve_many(known.problems, "search", workers=workers), 1
        )

    def start_up(env_id: str) -> float:
        command = [sys.executable, "-c", _FIRST_STEP.format(env_id)]
        return seconds(lambda: subprocess.run(command, check=True))

    got = in_turns(
        {
            "single": lambda: benchmark_step(single, 1),
            "vector 1": decisions_per_second(1),
            "vector": decisions_per_second(2),
            "aided": decisions_per_second(2, observation="features", reward="relative"),
            "tracking": decisions_per_second(2, "JBQA-Tracking-v1"),
            "cartpole": lambda: benchmark_step(cartpole, 1),
            "search": lambda: labels_per_second(2),
            "search 1": lambda: labels_per_second(1),
            "start": lambda: start_up("jbqa_env:JBQA-v0"),
            "cartpole start": lambda: start_up("CartPole-v1"),
        },
        rounds=11,
    )
    share, steps = known.share(solve_many(known.problems, "search")), got["cartpole"]
    print_table(
        ["what", "per second", "against CartPole", "two threads over one"],
        [
            ["CartPole-v1, steps", spread(steps, ",.0f"), "1", ""],
            [
                "vector env of 256, decisions",
                spread(got["vector"], ",.0f"),
                spread(got["vector"] / steps),
                spread(got["vector"] / got["vector 1"]),
            ],
            [
                "the same with features and relative rewards",
                spread(got["aided"], ",.0f"),
                f"{spread(got['aided'] / got['vector'])} of the row above",
                "",
            ],
            [
                "tracking env of 256, steps",
                spread(got["tracking"], ",.0f"),
                spread(got["tracking"] / steps),
                "",
            ],
            [
                "single env, decisions",
                spread(got["single"], ",.0f"),
                spread(got["single"] / steps),
                "",
            ],
            [
                f"`search` labels at a share of {share:.2%}",
                spread(got["search"], ",.0f"),
                f"one per {spread(steps / got['search'], '.0f')} steps",
                spread(got["search"] / got["search 1"]),
            ],
        ],
    )
    print(
        f"\nFrom a new process to the first step: {spread(got['start'])} s, "
        f"{spread(got['start'] / got['cartpole start'])} times CartPole's."
    )
    short, long = (in_new_process(_TRACK.format(steps))[1] for steps in (100, 2000))
    print(f"Peak MB of 64 tracking episodes: {short:.0f} at 100 steps, {long:.0f} at 2,000.")


def decisions_per_second(
    workers: int, env_id: str = "JBQA-v0", **options: Any
) -> Callable[[], float]:
    """As `benchmark_step` does it, with the drawing of actions and the resets on the clock."""
    envs = gym.make_vec(env_id, num_envs=256, workers=workers, **options)
    envs.reset(seed=0)

    def trial() -> float:
        start, finished = time.perf_counter(), 0
        while time.perf_counter() - start < 1:
            finished += int(np.sum(envs.step(envs.action_space.sample())[-1].get("_ee", 0)))
        return finished / (time.perf_counter() - start)

    return trial


def _against_peers() -> None:
    known, policy = reference("snr10"), load_policy("pretrained")
    few, first = known.problems[:8], known.problems[0]
    got = in_turns(
        {
            "search": lambda: seconds(lambda: [solve(p, "search") for p in few]) / len(few),
            "policy": lambda: seconds(lambda: [policy.allocate(p) for p in few], 0.3) / len(few),
            "fmp": lambda: seconds(lambda: [solve(p, "fmp") for p in few]) / len(few),
        }
    )
    starts = in_turns(
        {
            "fmp": lambda: seconds(lambda: solve(first, "fmp", starts=1), 0.3),
            "reference": lambda: seconds(lambda: solve(first, "fmp-reference")),
        },
        rounds=3,
    )
    print_table(
        ["one decision", "ms", "peer", "peer's ms", "times faster"],
        [
            [
                name,
                spread(1e3 * own),
                peer,
                spread(1e3 * other, ",.0f"),
                spread(other / own, ",.0f"),
            ]
            for name, own, peer, other in (
                ("`fmp`, one start", starts["fmp"], "`fmp-reference`", starts["reference"]),
                ("pretrained policy", got["policy"], "`fmp`", got["fmp"]),
            )
        ],
    )
    budget = float(sorted(got["search"])[len(got["search"]) // 2])
    print_table(
        [f"at {1e3 * budget:.1f} ms per problem, on one thread", "share"],
        [
            ["`search`", f"{known.share(solve_many(known.problems, 'search')):.2%}"],
            [
                "`differential_evolution`",
                f"{known.share(evolution(p, budget) for p in known.problems):.2%}",
            ],
            [
                "random search",
                f"{known.share(random_search(p, budget) for p in known.problems):.2%}",
            ],
        ],
    )
