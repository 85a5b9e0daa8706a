"""From channels to finished rows. This is the work that a Dask worker is sent."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jbqa_datasets.layout import row_dtype, to_fields
from jbqa_env import Problem, SystemConfig, __version__
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.control.power import control_powers, earned
from jbqa_env.runtime.cluster import check_version
from jbqa_env.system.allocation import chain_order
from jbqa_env.system.consumption import total_power
from jbqa_env.system.physics import user_rates
from jbqa_env.system.problem import random_streams, stack_of
from jbqa_oracle.methods import METHODS, register_solver, solve_many
from jbqa_oracle.own_solvers import MethodError, OwnSolver


@dataclass(frozen=True)
class Recipe:
    """All that a row's labels depend on, apart from its channel and its SNR."""

    config: SystemConfig
    seed: int
    solvers: dict[str, dict[str, Any]]  # method: its options
    version: str = __version__
    own: Sequence[OwnSolver] = ()  # which a worker has to register


def label(
    recipe: Recipe, channels: ComplexArray, snr_db: FloatArray, workers: int | None, first: int = 0
) -> Array:
    """Records of `row_dtype` for these channels, which are first rounded as they are stored."""
    check_version(recipe.version)
    for solver in recipe.own:
        register_solver(solver.name, solver)
    rows = np.zeros(len(channels), row_dtype(recipe.config, recipe.solvers))
    rows["channel"], rows["snr_db"] = channels, snr_db
    problems = Problem.many(rows["channel"], recipe.config, rows["snr_db"])
    rows["noise_power"] = [problem.noise_power for problem in problems]
    rows["codebook"] = [problem.codebook for problem in problems]
    if recipe.config.csi_error_db is not None:
        rows["estimate"] = [problem.estimate for problem in problems]
    for method in recipe.solvers:
        try:
            labels = _labels(recipe, method, problems, workers)
        except MethodError as error:
            raise error.shifted(first) from error.__cause__
        for name, values in labels.items():
            if f"{method}/{name}" in (rows.dtype.names or ()):
                rows[f"{method}/{name}"] = values
    return rows


def _labels(
    recipe: Recipe, method: str, problems: list[Problem], workers: int | None
) -> dict[str, Any]:
    if (choose := METHODS[method].choose) is not None and recipe.config.format_version < 3:
        gains = np.array([problem.gains for problem in problems])
        streams = random_streams(problems, recipe.seed)
        codewords, bits = map(np.array, zip(*map(choose, problems, streams), strict=True))
        return _powered(gains, codewords, bits, recipe.config)
    solutions = solve_many(problems, method, recipe.seed, workers=workers, **recipe.solvers[method])
    fields = list(map(to_fields, solutions))
    labels: dict[str, Any] = {name: [own[name] for own in fields] for name in fields[0]}
    if METHODS[method].receiver == "codebook":
        chains = np.array(labels["codewords"]), np.array(labels["bits"])
        labels["reward"] = earned(stack_of(problems), *chains).objective
    return labels


def _powered(
    gains: ComplexArray, codewords: IntArray, bits: IntArray, config: SystemConfig
) -> dict[str, Any]:
    """The labels that `solve` would give each row's chains, for all rows at once.

    It knows the paper's objective and beams alone.
    """
    rows = np.arange(len(gains))[:, None]
    order = rows, chain_order(codewords, config)
    codewords, bits = codewords[order], bits[order]
    outcomes, noise = control_powers(gains, codewords, bits, config), np.eye(config.n_chains) + 0j
    sent = outcomes.powers if outcomes.precoders is None else outcomes.precoders
    rates = user_rates(gains[rows, codewords], noise, bits, sent, config)
    sum_rate, watts = rates.sum(axis=1), total_power(bits, outcomes.powers, config)
    return {
        "codewords": codewords,
        "bits": bits,
        "powers": outcomes.powers,
        "precoders": outcomes.precoders,
        "reward": outcomes.objective,
        "converged": True,
        "sum_rate": sum_rate,
        "ee": sum_rate / watts,
        # Python's power, as in `evaluate`, since NumPy's may round otherwise.
        "objective": sum_rate / [own**config.kappa for own in watts.tolist()],
    }
