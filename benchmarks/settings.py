"""What each setting costs in time, over the plain system's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from benchmarks.reporting import in_turns, print_table, seconds, spread
from jbqa_env import open_source
from jbqa_oracle import solve_many

CHANGES: list[dict[str, Any]] = [
    {"csi_error_db": -5, "detector_csi": "true"},
    {"oversampling": 2},
    {"min_bits": 0},
    {"detector": "zf"},
    {"detector": "mrc"},
    {"detector": "sic"},
    {"csi_error_db": -5, "detector_csi": "estimate"},
    {"fairness": 1},
    {"min_rate": 0.5, "admission_control": False},
    {"min_rate": 1.5, "admission_control": True},
    {"n_subcarriers": 16},
    {"n_users": 120},
]


def run() -> None:
    works = partial(_stepper, 1), partial(_stepper, None), _searcher
    print_table(
        ["over the plain system's time", "batched step, one core", "all cores", "`search`"],
        (
            [
                ", ".join(f"`{k}={v!r}`" for k, v in change.items()),
                *(_ratio(w, change) for w in works),
            ]
            for change in CHANGES
        ),
    )


def _ratio(work: Callable[[dict[str, Any]], Callable[[], object]], change: dict[str, Any]) -> str:
    trials = {"plain": work({}), "varied": work(change)}
    times = in_turns({name: partial(seconds, each, 0.04) for name, each in trials.items()}, 5)
    return spread(times["varied"] / times["plain"], ".2f")


def _stepper(workers: int | None, settings: dict[str, Any]) -> Callable[[], object]:
    envs = gym.make_vec("JBQA-v0", 256, autoreset_mode="SameStep", workers=workers, **settings)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    return partial(envs.step, envs.action_space.sample())


def _searcher(settings: dict[str, Any]) -> Callable[[], object]:
    return partial(solve_many, open_source(**settings).problems(2, 0), "search", workers=1)
