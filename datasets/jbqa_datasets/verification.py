"""Recomputing every stored number from the row's channel and allocation."""

import functools
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.layout import ALTERNATIVES, TOLERANCE, row_bytes, to_allocation
from jbqa_env import evaluate
from jbqa_env.base.arrays import Array, BoolArray
from jbqa_env.base.outputs import PathLike
from jbqa_env.control.power import earned
from jbqa_env.interface.actions import from_chains
from jbqa_env.runtime.cores import Cores, Work
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.allocation import check_chains, check_feasible
from jbqa_env.system.objective import objective_of
from jbqa_env.system.problem_array import ProblemArray
from jbqa_env.system.scoring import Scores, score

_BLOCK_BYTES = 2**23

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
        progress: Is called with the number of rows in each part that is checked.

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
    most = max(1, _BLOCK_BYTES // row_bytes(data.columns))
    work = Work(
        lambda rows: functools.partial(_check_block, data.select(rows), rows),
        min(most, 64),
        most,
        "portable" if data.config.objective is None else "local",
    )
    with Cores(None) as cores:
        for rows, faults in cores.map(work, [range(len(data))]):
            yield from faults
            progress(len(rows))


class _Rows(NamedTuple):
    numbers: range
    problems: ProblemArray
    columns: Mapping[str, Array]

    def part(self, rows: slice) -> "_Rows":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return _Rows(self.numbers[rows], self.problems[rows], columns)

    def faults(self, is_wrong: BoolArray, message: Callable[[int], str]) -> Iterator[Fault]:
        return (Fault(self.numbers[i], message(i)) for i in np.flatnonzero(is_wrong).tolist())

    def compare(self, name: str, right: Array, stored: Array | None = None) -> Iterator[Fault]:
        own = self.columns[name] if stored is None else stored
        is_wrong = ~(np.abs(own - right) <= TOLERANCE * np.abs(right))
        return self.faults(
            is_wrong, lambda i: f"{name} is {own[i]:.10g}, but should be {right[i]:.10g}"
        )


def _check_block(data: Dataset, numbers: range, threads: int) -> list[Fault]:
    with data:
        names = (name for name in data.columns if name not in ("channel", "estimate"))
        rows = _Rows(numbers, data.problems(), {name: data.column(name) for name in names})
    size = math.ceil(len(numbers) / threads)
    parts = [rows.part(slice(first, first + size)) for first in range(0, len(numbers), size)]
    check = functools.partial(_located, functools.partial(_check_rows, data), "channel")
    found = (fault for faults in thread_map(check, parts, threads) for fault in faults)
    return sorted(found, key=lambda fault: fault.row)


def _located(check: Callable[[_Rows], Iterator[Fault]], subject: str, rows: _Rows) -> list[Fault]:
    """The faults that a check finds. If it raises an error, that is traced to its rows."""
    try:
        return list(check(rows))
    except ValueError as error:
        if not (middle := len(rows.numbers) // 2):
            return [Fault(rows.numbers[0], f"{subject}: {error}")]
    halves = rows.part(slice(middle)), rows.part(slice(middle, None))
    return [fault for half in halves for fault in _located(check, subject, half)]


def _check_rows(data: Dataset, rows: _Rows) -> Iterator[Fault]:
    posed, snr_db, usual = rows.problems.posed, rows.columns["snr_db"], data.config.snr_db
    if span := data.settings["snr_range"]:
        is_wrong = ~((span[0] <= snr_db) & (snr_db <= span[1]))
        reason = f"outside the dataset's range {span}"
    else:
        is_wrong = ~np.isnan(snr_db) if usual is None else snr_db != usual
        reason = f"but the config has {usual}"
    yield from rows.faults(is_wrong, lambda i: f"snr_db is {snr_db[i]}, {reason}")
    stored, right = rows.columns["codebook"], posed.codebook
    yield from rows.faults(
        (stored != right).any(axis=1),
        lambda i: f"codebook is {stored[i].tolist()}, but should be {right[i].tolist()}",
    )
    yield from rows.compare("noise_power", posed.noise_power)
    for method in data.methods:
        check = functools.partial(_check_labels, method, data.has_current_rewards())
        yield from _located(check, f"{method} is infeasible", rows)
    if data.alternatives:
        yield from _located(_check_alternatives, "an alternative is infeasible", rows)


def _check_labels(method: str, with_reward: bool, rows: _Rows) -> Iterator[Fault]:
    stack = rows.problems.stack
    own = {name: v for name, v in rows.columns.items() if name.startswith(f"{method}/")}
    labels = [
        to_allocation({name: values[i] for name, values in own.items()}, method)
        for i in range(len(rows.numbers))
    ]
    right: dict[str, Array] = {}
    if f"{method}/codewords" in own:
        for label in labels:
            check_feasible(label, stack.config)
        chains = own[f"{method}/codewords"], own[f"{method}/bits"]
        scores = score(stack, *chains, own.get(f"{method}/precoders", own[f"{method}/powers"]))
        if with_reward:
            right["reward"] = earned(stack, *chains).objective
        for name in (name for name in rows.columns if name.endswith("/upper_bound")):
            yield from _check_bound(name, method, scores.objective, rows)
    else:
        each = (vars(evaluate(*pair)).values() for pair in zip(rows.problems, labels, strict=True))
        scores = Scores._make(map(np.array, zip(*each, strict=True)))
    right = {"objective": scores.objective, "ee": scores.ee, "sum_rate": scores.sum_rate} | right
    if f"{method}/measured_rates" in own:  # Without the device, they can only fit each other.
        rates, watts = own[f"{method}/measured_rates"], own[f"{method}/measured_power"]
        heard = Scores.of(rates, watts, stack.config, stack.present)
        right |= {"measured_objective": heard.objective, "measured_ee": heard.ee}
    for name, values in right.items():
        yield from rows.compare(f"{method}/{name}", values)


def _check_bound(name: str, method: str, reached: Array, rows: _Rows) -> Iterator[Fault]:
    bound = rows.columns[name]
    return rows.faults(
        ~(bound >= reached * (1 - 1e-12)),
        lambda i: f"{name} is {bound[i]:.10g}, below the {reached[i]:.10g} of {method}",
    )


def _check_alternatives(rows: _Rows) -> Iterator[Fault]:
    stack, config = rows.problems.stack, rows.problems.config
    codewords, bits, rewards = (
        rows.columns[f"{ALTERNATIVES}/{name}"] for name in ("codewords", "bits", "reward")
    )
    for place in range(rewards.shape[1]):
        for chains in zip(codewords[:, place], bits[:, place], strict=True):
            check_chains(*chains, config)
        right = earned(stack, codewords[:, place], bits[:, place]).objective
        yield from rows.compare(f"{ALTERNATIVES}/reward[{place}]", right, rewards[:, place])
    distinct = [len({*map(bytes, picks)}) for picks in from_chains(codewords, bits, config)]
    is_repeated = np.less(distinct, rewards.shape[1])
    yield from rows.faults(is_repeated, lambda i: "two alternatives are the same action")
    labels = [v for name, v in rows.columns.items() if name.endswith("/reward") and v.ndim == 1]
    lacks_best = np.max(labels, axis=0) - rewards[:, 0] > TOLERANCE * np.abs(rewards[:, 0])
    yield from rows.faults(
        lacks_best | (np.diff(rewards) > 0).any(axis=1),
        lambda i: "the alternatives do not begin with the best action, or are out of order",
    )
