"""Whether any plain action beats `best-action`, on fresh channels."""

import itertools

import numpy as np

from benchmarks.reporting import print_table
from jbqa_env import Problem, open_source
from jbqa_env.control.power import control_powers
from jbqa_env.runtime.threads import thread_map
from jbqa_oracle import solve

_BEAM_SETS = np.array(list(itertools.combinations(range(12), 8)))


def run() -> None:
    header = [
        "SNR",
        "`best-action` is beaten",
        "`search`, replayed, is beaten",
        "mean gain over it",
    ]
    print_table(header, map(_row, (10, 20, 30)))


def _row(snr_db: int) -> list[str]:
    problems = open_source(snr_db=snr_db).problems(300, seed=4242)
    plain, best, replayed = np.transpose(thread_map(_rewards, problems))
    beaten = (f"{np.mean(plain > rewards * (1 + 1e-9)):.1%}" for rewards in (best, replayed))
    return [f"{snr_db} dB", *beaten, f"{np.mean(best / replayed) - 1:.2%}"]


def _rewards(problem: Problem) -> list[float]:
    """Of the best set of beams at three bits, and of the two solvers' actions."""
    labels = [vars(solve(problem, method).allocation) for method in ("best-action", "search")]
    codewords = np.vstack([_BEAM_SETS, *(label["codewords"] for label in labels)])
    bits = np.vstack([np.full_like(_BEAM_SETS, 3), *(label["bits"] for label in labels)])
    gains = problem.gains[None].repeat(len(bits), axis=0)
    rewards = control_powers(gains, codewords, bits, problem.config).objective
    return [rewards[:-2].max(), *rewards[-2:]]
