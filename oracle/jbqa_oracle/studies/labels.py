"""From channels to rows of labels, for datasets and sweeps alike. A Dask worker is sent this."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jbqa_env import Problem, SystemConfig
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray
from jbqa_env.control.power import control, earned
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.allocation import chain_order
from jbqa_env.system.problem import random_streams, stack_of
from jbqa_env.system.scoring import Scores, score
from jbqa_oracle.methods import METHODS, solve
from jbqa_oracle.own_solvers import MethodError
from jbqa_oracle.solution import Solution

Columns = dict[str, Array]  # with a row for each problem
Result = TypeVar("Result")

_TIMED_ROWS, _TIMED_SECONDS = 9, 0.5  # at most, of the first rows


@dataclass(frozen=True)
class Recipe:
    """All that a row's labels depend on, apart from its channel and its SNR."""

    config: SystemConfig
    seed: int
    solvers: dict[str, dict[str, Any]]  # method: its options
    for_dataset: bool = True  # Then rows have their problems and rewards, and otherwise times.


def problems_of(config: SystemConfig, channels: ComplexArray, snr_db: FloatArray) -> list[Problem]:
    """Problems as a dataset stores them, in single precision. Their hashes seed the solvers."""
    return Problem.many(channels.astype(np.complex64), config, snr_db)


def label(
    recipe: Recipe, channels: ComplexArray, snr_db: FloatArray, workers: int | None, first: int = 0
) -> Array:
    """A record for each channel, with fields such as "search/bits". Rows count from `first`."""
    problems, columns = problems_of(recipe.config, channels, snr_db), Columns()
    if recipe.for_dataset:
        columns = {"channel": channels.astype(np.complex64), "snr_db": snr_db}
        for name in ("noise_power", "codebook"):
            columns[name] = np.array([getattr(problem, name) for problem in problems])
        if problems[0].is_estimated:
            columns["estimate"] = np.array([each.estimate for each in problems], np.complex64)
    for method in recipe.solvers:
        own = _solved(recipe, method, problems, workers, first)
        columns |= {f"{method}/{name}": values for name, values in own.items()}
    return as_records(columns)


def as_records(columns: Columns) -> Array:
    records = np.zeros(
        len(next(iter(columns.values()))), [(n, v.dtype, v.shape[1:]) for n, v in columns.items()]
    )
    for name, values in columns.items():
        records[name] = values
    return records


def _solved(
    recipe: Recipe, method: str, problems: list[Problem], workers: int | None, first: int
) -> Columns:
    def solve_one(problem: Problem) -> Solution:
        return solve(problem, method, recipe.seed, **recipe.solvers[method])

    is_timed = not (recipe.for_dataset or first)
    if METHODS[method].choose is None:
        solutions, seconds = decide_rows(solve_one, problems, first, workers, is_timed)
        columns = columns_of(method, solutions)
    else:
        columns = _by_rule(method, problems, recipe.seed)
        seconds = time_alone(solve_one, problems, is_timed)[1]
    if not recipe.for_dataset:
        return columns | {"seconds": seconds}
    if "codewords" in columns and "reward" not in columns:
        columns["reward"] = earned(
            stack_of(problems), columns["codewords"], columns["bits"]
        ).objective
    return columns


def _by_rule(method: str, problems: list[Problem], seed: int) -> Columns:
    """What `solve` would give for a method that only chooses chains, for all rows at once."""
    choose, stack = METHODS[method].choose, stack_of(problems)
    assert choose is not None
    chosen = map(choose, map(Problem.as_known, problems), random_streams(problems, seed))
    codewords, bits = map(np.array, zip(*chosen, strict=True))
    order = np.arange(len(problems))[:, None], chain_order(codewords, stack.config)
    codewords, bits = codewords[order], bits[order]
    outcomes = control(stack, codewords, bits)
    columns = score(stack, codewords, bits, outcomes.sent)._asdict()
    columns |= {"codewords": codewords, "bits": bits, "powers": outcomes.powers}
    columns |= {} if outcomes.precoders is None else {"precoders": outcomes.precoders}
    reward = earned(stack, codewords, bits, outcomes).objective
    return columns | {"converged": np.ones(len(problems), bool), "reward": reward}


def decide_rows(
    decide: Callable[[Problem], Result],
    problems: Sequence[Problem],
    first: int,
    workers: int | None,
    is_timed: bool,
) -> tuple[list[Result], FloatArray]:
    """Each problem's decision, and the seconds as from `time_alone`. Rows count from `first`."""
    results, seconds = time_alone(decide, problems, is_timed)

    def decide_one(row: int) -> Result:
        with _on_row(first + row):
            return decide(problems[row])

    return results + thread_map(decide_one, range(len(results), len(problems)), workers), seconds


def time_alone(
    decide: Callable[[Problem], Result], problems: Sequence[Problem], is_timed: bool = True
) -> tuple[list[Result], FloatArray]:
    """The decisions on a run's first few problems, and the seconds of each problem, or NaN.

    The very first may have to load its kernels, so its time counts only if it is the only one.
    """
    results, seconds = list[Result](), np.full(len(problems), np.nan)
    for row, problem in enumerate(problems[: _TIMED_ROWS if is_timed else 0]):
        with _on_row(row):
            start = time.perf_counter()
            results.append(decide(problem))
            seconds[row] = time.perf_counter() - start if row or len(problems) == 1 else np.nan
        if np.nansum(seconds) > _TIMED_SECONDS:
            break
    return results, seconds


@contextmanager
def _on_row(row: int) -> Iterator[None]:
    try:
        yield
    except MethodError as error:
        error.sample = row
        raise


def columns_of(name: str, solutions: Sequence[Solution]) -> Columns:
    """The solutions' scores and allocations."""
    rows = [
        {field: getattr(each, field) for field in (*Scores._fields, "converged", "upper_bound")}
        | {field.lstrip("_"): value for field, value in vars(each.allocation).items()}
        for each in solutions
    ]
    return joined(
        name, [{k: np.array([v]) for k, v in row.items() if v is not None} for row in rows]
    )


def joined(name: str, parts: Sequence[Mapping[str, Array]]) -> Columns:
    check_one_kind(name, [part.keys() for part in parts])
    return {field: np.concatenate([part[field] for part in parts]) for field in parts[0]}


def check_one_kind(name: str, fields: Sequence[Collection[str]]) -> None:
    if len(set(map(frozenset, fields))) > 1:
        raise MethodError(name, "It must return the same kind of allocation for every problem.")
