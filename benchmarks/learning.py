"""Stable-Baselines3's agents on the suite, beside a rule on the same features."""

import functools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch

import jbqa
from benchmarks.recipes import FOR_STOCK_RL, RECIPES
from benchmarks.reporting import print_table
from jbqa_env.base.arrays import IntArray
from jbqa_env.interface.feature_equations import shortlist, whitened
from jbqa_env.interface.features import usual_excess

_AIDED = {"observation": "features", "reward": "relative"}
_LISTED = FOR_STOCK_RL | {"candidates": 12}
# The recipe, the environment, its keywords, and the task.
_RUNS: list[tuple[str, str, dict[str, Any], str]] = [
    ("SAC", "JBQA-Continuous-v0", _AIDED, "paper-v1"),
    ("MaskablePPO", "JBQA-Sequential-v0", _AIDED, "paper-v1"),
    (
        "PPO, tracking",
        "JBQA-Tracking-Continuous-v1",
        FOR_STOCK_RL | {"candidates": 16},
        "tracking-v1",
    ),
    ("PPO, centered", "JBQA-v0", {}, "paper-v1"),
    ("PPO, centered", "JBQA-Continuous-v0", _LISTED, "paper-v1"),
    ("PPO, centered", "JBQA-Continuous-v0", _LISTED | {"snr_db": -10}, "low-snr-v1"),
]


def run() -> None:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = list(pool.map(_trained, *zip(*_RUNS, strict=True)))
    for task, bits in (("paper-v1", 3), ("low-snr-v1", 3), ("low-snr-v1", 2)):
        rule = functools.partial(_shortlist, bits)
        rows.append([f"the shortlist with {bits} bits", "", task, *_scored(rule, task)])
    print_table(["agent", "environment", "task", "share", "mean bits"], rows)


def _trained(recipe: str, env_id: str, options: dict[str, Any], task: str) -> list[str]:
    torch.set_num_threads(1)
    model = RECIPES[recipe].model(env_id, 0, workers=1, **options).learn(RECIPES[recipe].steps)
    return [recipe, f"{env_id} {options}", task, *_scored(model, task)]


def _scored(agent: Any, task: str) -> list[str]:
    result = jbqa.run_suite(agent, task, workers=1)
    (row,), bits = result.rows(), result.entries[task].runs[0].decisions.get("bits")
    share = f"{100 * row['share']:.1f}±{100 * row['share_ci95']:.1f}"
    return [share, "" if bits is None else f"{bits.mean():.2f}"]


def _shortlist(bits: int, problem: jbqa.Problem) -> tuple[IntArray, list[int]]:
    white = whitened(problem.gains[None], 8, usual_excess(problem.config))
    return np.flatnonzero(shortlist(white, 8).beams), [bits] * 8
