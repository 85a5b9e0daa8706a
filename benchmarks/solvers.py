"""Shares of the solvers, on the reference set and on fresh channels."""

from typing import Any

import numpy as np

from benchmarks.problem_sets import REGIMES, ProblemSet, fresh, reference
from benchmarks.reporting import print_table
from jbqa_env import optimize_power
from jbqa_oracle import solve_many


def run() -> None:
    columns = [
        [_figures(known) for known in (reference(name), fresh(100, config))]
        for name, config in REGIMES.items()
    ]
    print_table(
        ["reference / fresh", *REGIMES],
        [
            [row, *(" / ".join(figures[row] for figures in pair) for pair in columns)]
            for row in columns[0][0]
        ],
    )
    large = fresh(8, n_antennas=256, n_users=32, n_codewords=64, n_chains=16)
    shares = {m: f"{large.share(solve_many(large.problems, m)):.1%}" for m in ("search", "fmp")}
    print(f"\nAt N = 256, K = 32, S = 64, M = 16, on 8 fresh channels: {shares}")


def _figures(known: ProblemSet) -> dict[str, str]:
    problems = known.problems
    powered = (
        optimize_power(p, a.codewords, a.bits) for p, a in zip(problems, known.best, strict=True)
    )
    several, one = solve_many(problems, "fmp"), solve_many(problems, "fmp", starts=1)
    figures: dict[str, Any] = {
        "`optimize_power` on the best beams and bits": known.share(powered),
        "`search`": known.share(solve_many(problems, "search")),
        "`fmp`": known.share(several),
        "`fmp`, one start": known.share(one),
        "`fmp` converged": np.mean([s.converged for s in several]),
        "one start converged": np.mean([s.converged for s in one]),
        "one start had a stall broken": np.mean([s.stalls > 0 for s in one]),
    }
    return {name: f"{100 * value:.1f}" for name, value in figures.items()}
