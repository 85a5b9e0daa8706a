"""Shares of a long search under the variations of the problem, on fresh channels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.problem_sets import REFERENCE
from benchmarks.reporting import print_table
from jbqa_agents import load_policy
from jbqa_env import Problem, SystemConfig, evaluate, open_source
from jbqa_env.base.arrays import FloatArray
from jbqa_oracle import solve_many

# Those that have reference allocations.
VARIATIONS: dict[str, dict[str, Any]] = {
    "proportional": {"fairness": 1},
    "harmonic": {"fairness": 2, "n_codewords": 64},
    "min_rate": {"min_rate": 0.5, "admission_control": False, "n_codewords": 64},
    "oversampled": {"oversampling": 2, "n_codewords": 24, "snr_db": 0},
    "wideband": {"n_subcarriers": 16},
    "wideband_low": {"n_subcarriers": 16, "snr_db": -10},
}
_MIXED = [8, 8, 1, 1, 1, 1, 1, 1]
# Each row's settings, and its number of channels.
ROWS: dict[str, tuple[dict[str, Any], int]] = {
    "the defaults": ({}, 200),
    "`kappa=0`": ({"kappa": 0}, 64),
    "`snr_db=30`": ({"snr_db": 30}, 64),
    "two chains of 8 bits and six of 1": ({"min_bits": _MIXED, "max_bits": _MIXED}, 64),
    "`fairness=1`": ({"fairness": 1}, 64),
    "`fairness=2`, 64 codewords": (VARIATIONS["harmonic"], 32),
    "`min_rate=0.5` without admission control, 64 codewords": (VARIATIONS["min_rate"], 32),
    "`min_bits=0`": ({"min_bits": 0}, 64),
    "`min_bits=0`, `snr_db=-10`": ({"min_bits": 0, "snr_db": -10}, 64),
    '`detector="zf"`': ({"detector": "zf"}, 64),
    '`detector="mrc"`, `snr_db=0`': ({"detector": "mrc", "snr_db": 0}, 64),
    '`detector="sic"`': ({"detector": "sic"}, 32),
    "admission at `min_rate=1.5`, 64 codewords": (
        {"min_rate": 1.5, "admission_control": True, "n_codewords": 64},
        24,
    ),
}
_SEED, _LONG, _FMP_CHANNELS = 4242, 8, 16


def run() -> None:
    header = ["system", "channels", "`search`", "`fmp`", "`pretrained`, best of 8"]
    print_table(
        header,
        ([name, count, *_shares(settings, count)] for name, (settings, count) in ROWS.items()),
    )


def reference(name: str) -> tuple[list[Problem], FloatArray, FloatArray]:
    """The reference problems, and the objectives and rates of their best known answers."""
    config = SystemConfig(**VARIATIONS[name])
    with np.load(REFERENCE.with_name("variations.npz")) as file:
        channels = file["wideband_channel" if config.n_subcarriers > 1 else "channel"]
        problems = [Problem(channel, config) for channel in channels]
        return problems, file[f"{name}_objective"], file[f"{name}_rates"]


def _shares(settings: dict[str, Any], count: int) -> Iterator[str]:
    """Of the best that any of them finds, or `search` at a higher effort with another seed."""
    problems = open_source(**settings).problems(count, _SEED)
    solved = solve_many(problems, "search"), solve_many(problems[:_FMP_CHANNELS], "fmp")
    found = [[solution.objective for solution in each] for each in solved]
    allocations = load_policy("pretrained").allocate_many(problems, 8)
    found.append([score.objective for score in map(evaluate, problems, allocations)])
    best = np.array([each.objective for each in solve_many(problems, "search", 101, effort=_LONG)])
    for own in found:
        best[: len(own)] = np.maximum(best[: len(own)], own)
    return (f"{np.mean(own / best[: len(own)]):.1%}" for own in found)
