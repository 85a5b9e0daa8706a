"""The solvers under unequal limits, and for users with several antennas, on fresh channels."""

from typing import Any

import numpy as np

from benchmarks.problem_sets import ProblemSet, fresh
from benchmarks.reporting import print_table
from jbqa_env import open_source, optimize_power
from jbqa_oracle import solve_many

_MIXED = [1] * 6 + [8] * 2
_LIMITS: dict[str, dict[str, Any]] = {
    "users at 0, 10 and 23 dBm": {"max_power_dbm": [0, 10, 23] * 4},
    "the same, and six chains of at most 2 bits": {
        "max_power_dbm": [0, 10, 23] * 4,
        "max_bits": [2] * 6 + [8] * 2,
    },
    "six chains fixed at 1 bit, and two at 8": {"min_bits": _MIXED, "max_bits": _MIXED},
}
_SMALL = {"n_antennas": 16, "n_users": 4, "n_codewords": 6, "n_chains": 3}
_SMALL_LIMITS = {"max_power_dbm": [23, 0, 10, 10], "min_bits": [1, 4, 2], "max_bits": [2, 6, 4]}
_METHODS = ("search", "fmp", "best-action", "leverage", "rhc", "mmsqe-ba")


def run() -> None:
    print_table(
        ["limits", "`search`", "`fmp`", "`fmp` over `search`"],
        [[name, *_under_limits(fresh(100, **limits))] for name, limits in _LIMITS.items()],
    )
    problems = open_source(_SMALL | _SMALL_LIMITS).problems(200, seed=4242)
    proofs = solve_many(problems, "exact", warm_start=False, max_nodes=10**8)
    shares = np.divide(
        [s.objective for s in solve_many(problems, "search")], [s.objective for s in proofs]
    )
    print(
        f"\n{sum(s.converged for s in proofs)} of 200 small systems proven to 1%. `search` has "
        f"{shares.mean():.2%} of the certified allocation, and at worst {shares.min():.2%}."
    )
    print_table(
        ["T", "`eigenbeam`, EE", *(f"`{m}`" for m in _METHODS), "`optimize_power` of `search`"],
        [[size, *_over_eigenbeam(size)] for size in (2, 4)],
    )


def _under_limits(known: ProblemSet) -> list[str]:
    search, fmp = (known.shares(solve_many(known.problems, method)) for method in _METHODS[:2])
    return [f"{shares.mean():.1%}" for shares in (search, fmp, fmp / search)]


def _over_eigenbeam(size: int) -> list[str]:
    problems = open_source(n_user_antennas=size).problems(100, seed=4242)
    solutions = {method: solve_many(problems, method) for method in ("eigenbeam", *_METHODS)}
    baseline, *others = (np.array([s.ee for s in each]) for each in solutions.values())
    labels: list[Any] = [solution.allocation for solution in solutions["search"]]
    replayed = (
        optimize_power(p, a.codewords, a.bits) for p, a in zip(problems, labels, strict=True)
    )
    ratios = [f"{np.mean(ee / baseline):.3f}" for ee in others]
    return [
        f"{baseline.mean():.2f}",
        *ratios,
        f"{ProblemSet(problems, labels).share(replayed):.1%}",
    ]
