"""Sending decisions through hardware, once they are made.

Every method's decision on a problem meets the same symbols and noise, which depend only on the
problem and the seed. A measurement is never cached, since a device may have changed.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jbqa_env import Allocation, Problem
from jbqa_env.hardware.bench import Bench, Trial
from jbqa_env.system.scoring import Scores
from jbqa_oracle.runner.columns import Columns, allocation_in, has_own_powers, joined
from jbqa_oracle.runner.methods import Method, SolverMethod
from jbqa_oracle.runner.problems import Problems
from jbqa_oracle.solvers import METHODS

_SUSPECT = 0.8  # of the model's EE, below which a reader is told


def check_measurable(methods: Iterable[Method]) -> None:
    for method in methods:
        if type(method) is SolverMethod and METHODS[method.given].receiver != "codebook":
            raise ValueError(f"{method.name} has no codebook, so it cannot run on this receiver.")


def measured(
    bench: Bench, rows: Sequence[int], problems: Sequence[Problem], decisions: Columns, seed: int
) -> Columns:
    """The fields of `Scores` for one decision on each of these rows' problems."""
    trials: list[Trial] = []
    for index, (row, problem) in enumerate(zip(rows, problems, strict=True)):
        allocation = allocation_in(decisions, index)
        assert isinstance(allocation, Allocation)
        trials.append((row, problem, allocation, problem.random_stream(seed)))
    scores = bench.measure(trials)
    return {name: np.array([getattr(each, name) for each in scores]) for name in Scores._fields}


def measure_runs(
    bench: Bench,
    series: Problems,
    runs: Mapping[str, Sequence[Columns]],
    seed: int,
    advance: Callable[[int], object],
) -> list[str]:
    """Replace the runs' scores by measured ones, and return what a reader should be told.

    The model's stay as `model_ee` and `model_power`. A run without codewords gets NaN.
    """
    notes, below = [], []
    for name, columns in ((name, run) for name, own in runs.items() for run in own):
        columns["own_powers"] = has_own_powers(columns)
        columns["model_ee"], columns["model_power"] = columns["ee"], columns["total_power"]
        if "codewords" not in columns:
            columns |= {field: np.full(columns[field].shape, np.nan) for field in Scores._fields}
            notes.append(f"{name} has no codebook, so it has only the model's scores.")
            advance(series.count)
        else:
            parts = []
            for rows in series.ranges():
                own = {field: values[rows.start : rows.stop] for field, values in columns.items()}
                parts.append(measured(bench, rows, series.problems(rows), own, seed))
                advance(len(rows))
            columns |= joined(name, parts)
        columns["measured_ee"] = columns["ee"]
        if columns["ee"].mean() < _SUSPECT * columns["model_ee"].mean():
            below.append(name)
    if below:
        notes.append(
            f"The measured EE{series.place} is more than {1 - _SUSPECT:.0%} below the model's for "
            f"{', '.join(dict.fromkeys(below))}. Shares compare the methods on this receiver, and "
            "do not say that it is sound."
        )
    return notes
