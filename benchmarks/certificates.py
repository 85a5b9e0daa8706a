"""What `exact` can prove in what time, and how far `search` and `fmp` lie below its bounds."""

import time

import numpy as np

from benchmarks.reporting import print_table, spread
from jbqa_env import Problem, open_source
from jbqa_env.runtime.threads import thread_map
from jbqa_oracle import Solution, solve, solve_many

# The number of channels for each K, S, M and SNR.
_SYSTEMS = {(12, 12, 8, -10): 100, (8, 10, 5, 10): 24, (12, 12, 8, 0): 8, (12, 12, 8, 10): 8}


def run() -> None:
    solve(open_source().problems(1)[0], "exact", max_nodes=100)
    header = ["K, S, M, dB", "proven to 1%", "seconds on one core", "gap, %"]
    header += [f"{name} below the bound, %: mean, worst" for name in ("search", "fmp")]
    print_table(header, map(_row, _SYSTEMS, _SYSTEMS.values()))


def _row(system: tuple[int, int, int, int], count: int) -> list[str]:
    def timed(problem: Problem) -> tuple[Solution, float]:
        start = time.thread_time()
        return solve(problem, "exact"), time.thread_time() - start

    settings = dict(zip(("n_users", "n_codewords", "n_chains", "snr_db"), system, strict=True))
    problems = open_source(settings).problems(count, seed=4242)
    proofs, times = zip(*thread_map(timed, problems), strict=True)
    bounds = np.array([each.upper_bound for each in proofs])
    row = [str(system)[1:-1], f"{sum(each.converged for each in proofs)} of {count}", spread(times)]
    row.append(spread(100 * (bounds / [each.objective for each in proofs] - 1)))
    for method in ("search", "fmp"):
        below = 100 * (1 - [each.objective for each in solve_many(problems, method)] / bounds)
        row.append(f"{below.mean():.1f}, {below.max():.1f}")
    return row
