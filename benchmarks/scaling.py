"""How time and memory grow with the system and with the batch. Each size gets a new process."""

import gymnasium as gym

from benchmarks.reporting import in_new_process, print_table, seconds
from jbqa_env import open_source
from jbqa_oracle import solve

SIZES = (
    (64, 12, 12, 8, 256),
    (256, 12, 12, 8, 256),
    (640, 12, 12, 8, 256),
    (64, 32, 12, 8, 256),
    (64, 120, 12, 8, 256),
    (64, 12, 64, 8, 256),
    (64, 12, 64, 16, 256),
    (64, 12, 64, 32, 256),
    (256, 32, 64, 16, 256),
    (64, 12, 12, 8, 2560),
)


def measure(n_antennas: int, n_users: int, n_codewords: int, n_chains: int, batch: int) -> None:
    source = open_source(
        n_antennas=n_antennas, n_users=n_users, n_codewords=n_codewords, n_chains=n_chains
    )
    envs = gym.make_vec("JBQA-v0", batch, config=source.config, autoreset_mode="SameStep")
    envs.reset(seed=0)
    problems = source.problems(3)
    for work, count in (
        (lambda: envs.step(envs.action_space.sample()), batch),
        (lambda: [solve(problem, "search") for problem in problems], len(problems)),
        (lambda: [solve(problem, "fmp", starts=1) for problem in problems], len(problems)),
    ):
        work()
        print(seconds(work, 1) / count)


def run() -> None:
    results = [in_new_process(f"from benchmarks.scaling import measure; measure{s}") for s in SIZES]
    base = results[0][0]

    def cell(value: float, unit: float, default: float) -> str:
        return f"{value / unit:,.1f} ({value / default:.1f}×)"

    print_table(
        ["N", "K", "S", "M", "batch", "decision, µs", "`search`, ms", "`fmp` start, ms", "peak MB"],
        [
            [*size, *map(cell, times, (1e-6, 1e-3, 1e-3), base), f"{memory:.0f}"]
            for size, (times, memory) in zip(SIZES, results, strict=True)
        ],
    )
