"""The solvers and the policies under the variations of the problem: shares, and time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.problem_sets import REFERENCE
from benchmarks.reporting import in_turns, print_table, seconds, spread
from jbqa_agents import load_policy
from jbqa_env import Problem, SystemConfig, evaluate, open_source
from jbqa_env.base.arrays import FloatArray
from jbqa_env.system.objective import outage
from jbqa_oracle import solve, solve_many

VARIATIONS: dict[str, dict[str, Any]] = {
    "proportional": {"fairness": 1},
    "harmonic": {"fairness": 2, "n_codewords": 64},
    "min_rate": {"min_rate": 0.5, "n_codewords": 64},
    "oversampled": {"oversampling": 2, "n_codewords": 24, "snr_db": 0},
    "wideband": {"n_subcarriers": 16},
    "wideband_low": {"n_subcarriers": 16, "snr_db": -10},
}
_FRESH, _SEED = 32, 4242


def run() -> None:
    header = ["variation", "channels", "`search`", "rates met", "`fmp`", "policy, 8 samples"]
    print_table(header, (row for name in VARIATIONS for row in _shares(name)))
    print_table(["at `csi_error_db=-5`", "share of `search` on the true channel"], _estimates())
    print_table(["over the plain system's time", "batched step", "`search`"], _times())


def reference(name: str) -> tuple[list[Problem], FloatArray, FloatArray]:
    """The reference problems, and the objectives and rates of their best known answers."""
    config = SystemConfig(**VARIATIONS[name])
    with np.load(REFERENCE.with_name("variations.npz")) as file:
        channels = file["wideband_channel" if config.n_subcarriers > 1 else "channel"]
        problems = [Problem(channel, config) for channel in channels]
        return problems, file[f"{name}_objective"], file[f"{name}_rates"]


def _shares(name: str) -> Iterator[list[str]]:
    problems = open_source(**VARIATIONS[name]).problems(_FRESH, _SEED)
    long = solve_many(problems, "search", 101, effort=8)
    fresh = problems, np.array([s.objective for s in long]), np.array([s.rates for s in long])
    for label, (problems, best, rates) in {"reference": reference(name), "fresh": fresh}.items():
        config, found = problems[0].config, solve_many(problems)
        met = [
            each.outage == 0
            for each, short in zip(found, outage(rates, config), strict=True)
            if not short
        ]
        few = problems[: 8 if config.n_codewords > 32 else None]  # FMP is slow on those.
        policy = map(evaluate, problems, load_policy().allocate_many(problems, 8))
        search, fmp, learned = (
            f"{np.mean(np.divide([each.objective for each in scores], best[: len(scores)])):.1%}"
            for scores in (found, solve_many(few, "fmp"), list(policy))
        )
        floors = f"{sum(met)} of {len(met)}" if config.min_rate else ""
        yield [f"`{name}`", label, search, floors, fmp, learned]


def _estimates() -> Iterator[list[str]]:
    problems = open_source(csi_error_db=-5).problems(400, _SEED)
    best = [s.objective for s in solve_many([Problem(problem.channel) for problem in problems])]
    scores: dict[str, Any] = {f"`{m}`": solve_many(problems, m) for m in ("search", "shrinkage")}
    efforts: dict[str, dict[str, Any]] = {
        "": {},
        ", 8 samples": {"samples": 8},
        ", polished": {"polish": 1},
    }
    for name in ("pretrained", "pretrained-trust"):
        for label, effort in efforts.items():
            allocations = load_policy(name).allocate_many(problems, **effort)
            scores[f"`{name}`{label}"] = map(evaluate, problems, allocations)
    for name, each in scores.items():
        yield [name, f"{np.mean(np.divide([score.objective for score in each], best)):.1%}"]


def _times() -> Iterator[list[str]]:
    changes: list[dict[str, Any]] = [{"fairness": 1}, {"fairness": 2}, {"min_rate": 0.5}]
    for change in [*changes, {"n_subcarriers": 16}, {"n_subcarriers": 160}]:
        cells = []
        for work in (_stepper, _searcher):
            trials = {"plain": work({}), "varied": work(change)}
            times = in_turns(
                {name: partial(seconds, each, 0.1) for name, each in trials.items()}, 3
            )
            cells.append(spread(times["varied"] / times["plain"]))
        yield [", ".join(f"`{name}={value}`" for name, value in change.items()), *cells]


def _stepper(settings: dict[str, Any]) -> Any:
    envs = gym.make_vec("JBQA-v0", 256, autoreset_mode="SameStep", **settings)
    envs.reset(seed=0)
    return partial(envs.step, envs.action_space.sample())


def _searcher(settings: dict[str, Any]) -> Any:
    return partial(solve, open_source(**settings).problems(1)[0], "search")
