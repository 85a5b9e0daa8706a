"""From channels to finished rows. This is the work that a Dask worker is sent."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jbqa_datasets.layout import row_dtype, to_fields
from jbqa_env import Problem, SystemConfig, __version__
from jbqa_env.arrays import Array, ComplexArray, FloatArray
from jbqa_env.power import control_powers
from jbqa_env.sources import problem_at
from jbqa_env.threads import thread_map
from jbqa_oracle import METHODS, solve


@dataclass(frozen=True)
class Recipe:
    """All that a row's labels depend on, apart from its channel and its SNR."""

    config: SystemConfig
    seed: int
    solvers: dict[str, dict[str, Any]]  # method: its options
    version: str = __version__


def label(recipe: Recipe, channels: ComplexArray, snr_db: FloatArray, workers: int | None) -> Array:
    """Records of `row_dtype` for channels [n, N, K], which are first rounded as they are stored."""
    if recipe.version != __version__:
        raise ValueError(
            f"A worker has jbqa {__version__}, but this run needs {recipe.version}. "
            "Install one version everywhere."
        )
    rows = np.zeros(len(channels), row_dtype(recipe.config, recipe.solvers))
    rows["channel"], rows["snr_db"] = channels, snr_db
    problems = thread_map(lambda row: _fill(recipe, row), list(rows), workers)

    gains = np.stack([problem.gains for problem in problems])
    for method in recipe.solvers:
        if METHODS[method].receiver == "codebook":
            chains = rows[f"{method}/codewords"], rows[f"{method}/bits"]
            rows[f"{method}/reward"] = control_powers(gains, *chains, recipe.config).objective
    return rows


def _fill(recipe: Recipe, row: Any) -> Problem:
    problem = problem_at(row["channel"], recipe.config, row["snr_db"])
    row["noise_power"], row["codebook"] = problem.noise_power, problem.codebook
    for method, options in recipe.solvers.items():
        for name, value in to_fields(solve(problem, method, recipe.seed, **options)).items():
            if f"{method}/{name}" in row.dtype.fields:
                row[f"{method}/{name}"] = value
    return problem
