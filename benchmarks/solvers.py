"""Shares of the solvers, on the reference set and on fresh channels."""

from typing import Any

import numpy as np

from benchmarks.problem_sets import REGIMES, ProblemSet, fresh, reference
from benchmarks.reporting import print_table
from jbqa_env import Allocation, optimize_power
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
    harder = {
        "`snr_db=30`": fresh(100, snr_db=30),
        "`kappa=0`": fresh(100, kappa=0),
        "N, K, S, M = 256, 32, 64, 16": fresh(
            8, n_antennas=256, n_users=32, n_codewords=64, n_chains=16
        ),
    }
    print_table(
        ["fresh", "channels", "`optimize_power`", "`search`", "`effort=4`", "`fmp`"],
        [[name, len(known.problems), *_shares(known)] for name, known in harder.items()],
    )


def _shares(known: ProblemSet) -> list[str]:
    problems = known.problems
    searched = solve_many(problems, "search"), solve_many(problems, "search", effort=4)
    answers = _powered(known), *searched, solve_many(problems, "fmp")
    return [f"{100 * known.share(each):.1f}" for each in answers]


def _powered(known: ProblemSet) -> list[Allocation]:
    pairs = zip(known.problems, known.best, strict=True)
    return [optimize_power(problem, best.codewords, best.bits) for problem, best in pairs]


def _figures(known: ProblemSet) -> dict[str, str]:
    problems = known.problems
    several, one = solve_many(problems, "fmp"), solve_many(problems, "fmp", starts=1)
    searched = known.shares(solve_many(problems, "search"))
    figures: dict[str, Any] = {
        "`optimize_power` on the best beams and bits": known.share(_powered(known)),
        "`search`": searched.mean(),
        "`search` on its worst channel": searched.min(),
        "`fmp`": known.share(several),
        "`fmp`, one start": known.share(one),
        "`fmp` converged, with 1 start and 8": np.mean([s.converged for s in one + several]),
        "one start had a stall broken": np.mean([s.stalls > 0 for s in one]),
    }
    return {name: f"{100 * value:.1f}" for name, value in figures.items()}
