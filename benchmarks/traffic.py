"""Weighted users, the speed of the environment with traffic, and its agents on fresh episodes.

`python -m benchmarks.traffic` prints the rules' options for `jbqa_oracle/traffic/tuned.py`.
"""

import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np

import jbqa
from benchmarks.reporting import in_turns, print_table, seconds, spread
from benchmarks.speed import decisions_per_second
from jbqa_oracle.traffic.tuned import TUNED
from jbqa_oracle.traffic.tuning import tune

_ID, _SEED, _EPISODES = "JBQA-Traffic-v0", 600_000, 100
_EXAMPLE = Path(__file__).parents[1] / "examples" / "stock_ppo_traffic.py"


def run() -> None:
    with_weights()
    steps()
    agents()


def with_weights() -> None:
    stream = np.random.default_rng(_SEED)
    draws: dict[str, Callable[[], Any]] = {
        "from 0.1 to 10": lambda: 10 ** stream.uniform(-1, 1, 12),
        "numbers of files": lambda: stream.poisson(0.5, 12) + (np.arange(12) == 0),
    }
    rows = [
        [name, size, *_solved(plain, [each.with_weights(draw()) for each in plain])]
        for size in (12, 64)
        for plain in [jbqa.open_source(n_codewords=size).problems(48, _SEED)]
        for name, draw in draws.items()
    ]
    print_table(["weights", "codewords", "search", "fmp", "time of search, over its usual"], rows)


def steps() -> None:
    got = in_turns(
        {
            "plain": decisions_per_second(2, n_codewords=64),
            "gains": decisions_per_second(2, _ID),
            "features": decisions_per_second(2, _ID, observation="features"),
        }
    )
    print_table(
        ["observation", "steps per second", "time over that of JBQA-v0 with 64 codewords"],
        ([n, spread(got[n], ",.0f"), spread(got["plain"] / got[n])] for n in ("gains", "features")),
    )


def agents() -> None:
    start = time.perf_counter()
    with mock.patch.object(sys, "argv", [""]):
        model = runpy.run_path(str(_EXAMPLE))["model"]
    print(f"\nPPO has taken {(time.perf_counter() - start) / 60:.1f} minutes.")
    policies = {"pretrained-traffic": "pretrained-traffic", "PPO": model}
    for rate in (50, 150):
        report = jbqa.compare_episodes(
            _ID, policies, episodes=_EPISODES, seed=_SEED, arrival_rate=rate
        )
        lines = report.summary()
        print_table(
            [f"{rate} files/s", "cost", "watts", "delay, ms", "cost less shortest-first's, %"],
            (
                [
                    name,
                    f"{line['cost']:.3f} ± {line['cost_ci95']:.3f}",
                    f"{line['total_power']:.2f}",
                    f"{1e3 * line['delay']:.2f}",
                    "{:.1f} ± {:.1f}".format(*np.multiply(lead, 100 / best)),
                ]
                for best in [lines["shortest-first"]["cost"]]
                for name, line in lines.items()
                for lead in [report.lead(name, "shortest-first", "cost")]
            ),
        )


def _solved(plain: list[jbqa.Problem], weighted: list[jbqa.Problem]) -> list[str]:
    runs: Any = [("search", {}), ("fmp", {}), ("search", {"seed": 1, "effort": 20})]
    found = np.array(
        [[each.objective for each in jbqa.solve_many(weighted, m, **o)] for m, o in runs]
    )
    times = in_turns(
        {
            "usual": lambda: seconds(lambda: jbqa.solve_many(plain, "search", workers=1)),
            "own": lambda: seconds(lambda: jbqa.solve_many(weighted, "search", workers=1)),
        },
        rounds=3,
    )
    shares = (found[:2] / found.max(axis=0)).mean(axis=1)
    return [*(f"{share:.1%}" for share in shares), spread(times["own"] / times["usual"])]


if __name__ == "__main__":
    for name, rate in TUNED:
        env, rule = gym.make(_ID, arrival_rate=rate), jbqa.TRAFFIC_RULES[name]
        source, settings = map(env.get_wrapper_attr, ("source", "settings"))
        print(name, rate, tune(rule.scheme, rule.options, source, settings, 64), flush=True)
