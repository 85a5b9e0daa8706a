"""How far `fmp` and `search` are from the optimum, where it can be proven."""

import time

import numpy as np

from benchmarks.reporting import print_table, spread
from jbqa_env import Problem, open_source
from jbqa_env.runtime.threads import thread_map
from jbqa_oracle import Solution, solve, solve_many

_LARGER = ((32, 5, 8, 4), (32, 6, 8, 4), (32, 7, 8, 4), (32, 6, 10, 5))
_MINUTE_OF_NODES = 40_000_000


def run() -> None:
    problems = _problems((16, 4, 6, 3), 200)
    solve(problems[0], "exact")
    # Without a warm start, the certified allocation owes nothing to `search`.
    results = thread_map(lambda p: _timed(p, warm_start=False, max_nodes=10**8), problems)
    proofs, times = zip(*results, strict=True)
    print(f"\n{sum(s.converged for s in proofs)} of 200 proven to 1%, in {spread(times)} s each.")
    certified = np.array([solution.objective for solution in proofs])
    bounds = np.array([solution.upper_bound for solution in proofs])
    rows = []
    for name, method, options in (
        ("`search`", "search", {}),
        ("`fmp`", "fmp", {}),
        ("`fmp`, one start", "fmp", {"starts": 1}),
    ):
        values = np.array(
            [s.objective for s in solve_many(problems, method, 0, workers=None, **options)]
        )
        gaps = 1 - values / certified, 1 - values / bounds
        rows.append([name, *(f"{f(gap):.3%}" for gap in gaps for f in (np.mean, np.max))])
    print_table(
        ["below", "the certified allocation: mean", "worst", "the bound: mean", "worst"], rows
    )
    print_table(["N, K, S, M", "proven to 1% within a minute", "seconds"], map(_reach, _LARGER))


def _reach(size: tuple[int, int, int, int]) -> list[str]:
    results = thread_map(lambda p: _timed(p, max_nodes=_MINUTE_OF_NODES), _problems(size, 4))
    proven = sum(solution.converged and took < 60 for solution, took in results)
    return [str(size)[1:-1], f"{proven} of {len(results)}", spread([took for _, took in results])]


def _problems(size: tuple[int, int, int, int], count: int) -> list[Problem]:
    names = ("n_antennas", "n_users", "n_codewords", "n_chains")
    return open_source(dict(zip(names, size, strict=True))).problems(count, seed=4242)


def _timed(problem: Problem, **options: object) -> tuple[Solution, float]:
    start = time.thread_time()
    return solve(problem, "exact", 0, **options), time.thread_time() - start
