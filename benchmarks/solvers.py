"""What FMP's starts, the environment's power control and the codebook are worth on the suite."""

import numpy as np

import jbqa
from benchmarks.reporting import print_table


def run() -> None:
    rows = []
    for task in map(jbqa.load_task, ("paper-v1", "low-snr-v1", "all-beams-v1")):
        pairs = zip(task.problems(), task.allocations(), strict=True)
        replayed = [
            jbqa.evaluate(
                problem, jbqa.optimize_power(problem, best.codewords, best.bits)
            ).objective
            for problem, best in pairs
        ]
        (single,) = jbqa.run_suite("fmp", task.name, options={"starts": 1}).rows()
        shares = np.mean(replayed / task.reference), single["share"]
        rows.append([task.name, f"{task.reference.mean():.2f}", *(f"{s:.1%}" for s in shares)])
    print_table(["task", "mean EE", "with power control", "`fmp` with one start"], rows)
