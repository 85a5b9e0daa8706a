"""Recomputing every stored number from the row's channel and allocation."""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.layout import ALTERNATIVES, TOLERANCE, to_allocation
from jbqa_env import Allocation, Evaluation, Problem, evaluate, optimize_power
from jbqa_env.base.outputs import PathLike
from jbqa_env.control.power import earned
from jbqa_env.interface.actions import from_chains
from jbqa_env.system.allocation import check_chains
from jbqa_env.system.objective import objective_of
from jbqa_env.system.problem import stack_of

logger = logging.getLogger("jbqa")


class Fault(NamedTuple):
    """Something that `verify` has found to be wrong.

    Attributes:
        row: The row, counted from 0.
        message: The column, with its stored and its right value.

    Example:
        >>> import h5py
        >>> jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="rhc").close()
        >>> with h5py.File("small.h5", "r+") as file:
        ...     file["rhc/ee"][2] = 99
        >>> [fault.row for fault in jbqa.verify("small.h5")]
        [2]
    """

    row: int
    message: str


def verify(
    data: Dataset | PathLike, progress: Callable[[int], object] = lambda rows: None
) -> Iterator[Fault]:
    """Check a dataset, by computing every stored score again from the row's channel and allocation.

    Args:
        data: A dataset, or its path.
        progress: Is called with 1 after each row.

    Returns:
        An iterator with a `Fault` for everything that is wrong. It is empty for a sound file.

    Example:
        >>> list(jbqa.verify(jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="rhc")))
        []
    """
    data = open_dataset(data)
    objective_of(np.ones(data.config.n_users), 1.0, data.config)  # It may have to be supplied.
    if not data.has_current_rewards():
        logger.warning(
            f"{data.path.name} is from JBQA {data.settings['jbqa_version']}, whose power control "
            "was weaker in this system. Its scores are checked, but its rewards are left out."
        )
    for index in range(len(data)):
        yield from (Fault(index, message) for message in _check_row(data, index))
        progress(1)


def _check_row(data: Dataset, index: int) -> Iterator[str]:
    row = data[index]
    try:
        problem = data.problem(index)
    except ValueError as error:
        yield f"channel: {error}"
        return
    snr_db = problem.config.snr_db
    if span := data.settings["snr_range"]:
        if snr_db is None or not span[0] <= snr_db <= span[1]:
            yield f"snr_db is {snr_db}, outside the dataset's range {span}"
    elif snr_db != data.config.snr_db:
        yield f"snr_db is {snr_db}, but the config has {data.config.snr_db}"
    if not np.array_equal(row["codebook"], problem.codebook):
        yield f"codebook is {row['codebook'].tolist()}, but should be {problem.codebook.tolist()}"
    yield from _compare(row, {"noise_power": problem.noise_power})
    for method in data.methods:
        yield from _check_label(row, problem, method, data.has_current_rewards())
    if data.alternatives:
        yield from _check_alternatives(row, problem)


def _check_alternatives(row: Mapping[str, Any], problem: Problem) -> Iterator[str]:
    config = problem.config
    codewords, bits, rewards = (row[f"{ALTERNATIVES}/{n}"] for n in ("codewords", "bits", "reward"))
    try:
        for chains in zip(codewords, bits, strict=True):
            check_chains(*chains, config)
    except ValueError as error:
        yield f"an alternative is infeasible: {error}"
        return
    names = [f"{ALTERNATIVES}/reward[{place}]" for place in range(len(rewards))]
    right = earned(stack_of([problem]), codewords, bits).objective
    yield from _compare(
        dict(zip(names, rewards, strict=True)), dict(zip(names, right, strict=True))
    )
    if len(np.unique(from_chains(codewords, bits, config), axis=0)) < len(rewards):
        yield "two alternatives are the same action"
    labels = [row[name] for name in row if name.endswith("/reward") and not row[name].ndim]
    if np.any(np.diff(rewards) > 0) or max(labels) - rewards[0] > TOLERANCE * abs(rewards[0]):
        yield "the alternatives do not begin with the best action, or are out of order"


def _check_label(
    row: Mapping[str, Any], problem: Problem, method: str, with_reward: bool
) -> Iterator[str]:
    try:
        allocation = to_allocation(row, method)
        score = evaluate(problem, allocation)
    except ValueError as error:
        yield f"{method} is infeasible: {error}"
        return
    values = {"objective": score.objective, "ee": score.ee, "sum_rate": score.sum_rate}
    if isinstance(allocation, Allocation):
        if with_reward:
            played = optimize_power(problem, allocation.codewords, allocation.bits)
            values["reward"] = evaluate(problem, played).objective
        for name in row:
            if name.endswith("/upper_bound") and not row[name] >= score.objective:
                yield f"{name} is {row[name]:.10g}, below the {score.objective:.10g} of {method}"
    if f"{method}/measured_rates" in row:  # Without the device, they can only fit each other.
        rates, watts = row[f"{method}/measured_rates"], row[f"{method}/measured_power"]
        heard = Evaluation.under(problem.config, rates, watts, problem.present)
        values |= {"measured_objective": heard.objective, "measured_ee": heard.ee}
    yield from _compare(row, {f"{method}/{name}": value for name, value in values.items()})


def _compare(row: Mapping[str, Any], expected: Mapping[str, float]) -> Iterator[str]:
    for name, value in expected.items():
        if not abs(row[name] - value) <= TOLERANCE * abs(value):
            yield f"{name} is {row[name]:.10g}, but should be {value:.10g}"
