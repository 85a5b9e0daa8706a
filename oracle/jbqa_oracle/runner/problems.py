"""Series of single problems, and how a method's decisions on them are scored."""

import copy
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from jbqa_env import Problem, ProblemSource, SystemConfig
from jbqa_env.base.arrays import ComplexArray
from jbqa_env.control.power import Outcomes, control, earned
from jbqa_env.runtime.cores import Nature
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.problem import stack_of
from jbqa_env.system.problem_array import ProblemArray
from jbqa_env.system.scoring import Scores
from jbqa_oracle.batches import Choices
from jbqa_oracle.runner.columns import Columns, joined, stacked
from jbqa_oracle.runner.keys import series_key
from jbqa_oracle.runner.methods import Decision, Method
from jbqa_oracle.runner.overlap import check_unseen
from jbqa_oracle.runner.series import Player, blamed_on
from jbqa_oracle.solution import Solution

BLOCK_ROWS = 64  # More where so few take longer to save than to decide, and fewer of large rows.
_BLOCK_BYTES = 2**23  # of their channels


@dataclass
class ProblemBlock:
    """The problems are made where they are played, so that a cluster shares that work too."""

    rows: range
    make: Callable[[], Sequence[Problem]]

    @functools.cached_property
    def problems(self) -> Sequence[Problem]:
        return self.make()

    @contextmanager
    def player(self, method: Method) -> Iterator[Player]:
        decide, choose = method.decider(self.problems[0].config), method.chooser()

        batched = method.batched()

        def play_one(row: int) -> dict[str, Any]:
            problem = self.problems[row - self.rows.start]
            with blamed_on(method, row):
                method.reset()
                start = time.perf_counter()
                decision = decide(problem)
                return {"seconds": time.perf_counter() - start} | scored(problem, decision)

        def play_together(rows: range) -> Columns:
            assert choose is not None
            with blamed_on(method, rows.start):
                method.reset()
                return scored_together(self._problems_in(rows), choose)

        def play(rows: range, workers: int) -> Columns:
            if batched is not None:
                batches = (rows[i : i + batched.size] for i in range(0, len(rows), batched.size))
                return joined(method.name, list(map(play_together, batches)))
            if choose is not None:
                return play_together(rows)
            columns = stacked(method.name, thread_map(play_one, rows, workers))
            if "codewords" in columns:
                chains = columns["codewords"], columns["bits"]
                columns["reward"] = earned(stack_of(self._problems_in(rows)), *chains).objective
            return columns

        yield play

    def columns(self, played: Columns, workers: int) -> Columns:
        return {}

    def _problems_in(self, rows: range) -> Sequence[Problem]:
        return self.problems[rows.start - self.rows.start : rows.stop - self.rows.start]


class Problems:
    """A `Series` whose subclass says which problems it has.

    Attributes:
        has_few_users: whether its rows are made of a file's users, so that these recur.
    """

    has_few_users = False
    nature: Nature = "compiled"

    def __init__(self, config: SystemConfig, count: int, place: str = "") -> None:
        self.config, self.count, self.place = config, count, place
        self.most_rows = max(1, _BLOCK_BYTES // (8 * math.prod(config.channel_shape)))

    def problems(self, rows: range) -> Sequence[Problem]:
        raise NotImplementedError

    def key(self) -> dict[str, Any] | None:
        raise NotImplementedError

    def check(self, method: Method) -> list[str]:
        method.decider(self.config)
        return check_unseen(method.name, method.seen(), self.channels, self.has_few_users)

    def batch_rows(self, method: Method) -> int:
        return 0 if (batched := method.batched()) is None else batched.size

    def block_rows(self, workers: int) -> int:
        return min(BLOCK_ROWS, max(self.most_rows, min(workers, 8 * self.most_rows)))

    def block(self, rows: range) -> ProblemBlock:
        return ProblemBlock(rows, functools.partial(copy.copy, self.problems(rows)))

    def ranges(self) -> Iterator[range]:
        """All rows, a few at a time."""
        size = self.block_rows(1)
        return (range(i, min(i + size, self.count)) for i in range(0, self.count, size))

    def channels(self) -> Iterator[ComplexArray]:
        return (problem.channel for rows in self.ranges() for problem in self.problems(rows))


class Drawn(Problems):
    """The first rows that a source gives for a seed."""

    def __init__(self, source: ProblemSource, seed: int, count: int, place: str = "") -> None:
        super().__init__(source.config, count, place)
        source.check_rows(count)
        self.source, self.seed, self.has_few_users = source, seed, source.pool is not None

    def problems(self, rows: range) -> Sequence[Problem]:
        return self.block(rows).problems

    def key(self) -> dict[str, Any]:
        return series_key(self.source, self.seed)

    def block(self, rows: range) -> ProblemBlock:
        if self.source.uses_paper_model:
            return ProblemBlock(rows, functools.partial(_drawn, self.source, self.seed, rows))
        return ProblemBlock(
            rows, functools.partial(copy.copy, _drawn(self.source, self.seed, rows))
        )


def _drawn(source: ProblemSource, seed: int, rows: range) -> ProblemArray:
    """Problems as a dataset has them, in single precision. Their hashes seed the solvers."""
    channels, snr_db = source.rows(seed, rows)
    return ProblemArray(channels.astype(np.complex64), source.config, snr_db)


def scored(problem: Problem, decision: Decision) -> dict[str, Any]:
    """One row: the allocation, its scores, and what a solver knows about it."""
    solution = decision.solution or Solution.as_given(problem, decision.allocation)
    row = {name: getattr(solution, name) for name in (*Scores._fields, "converged", "upper_bound")}
    row |= {name.lstrip("_"): value for name, value in vars(solution.allocation).items()}
    return {name: v for name, v in row.items() if v is not None} | {"repaired": decision.repaired}


def scored_together(
    problems: Sequence[Problem], choose: Callable[[Sequence[Problem]], Choices]
) -> Columns:
    """The same for decisions that are made at once, with the `seconds` that each has taken."""
    stack, count = stack_of(problems), len(problems)
    start = time.perf_counter()
    codewords, bits, sent = choose(problems)
    controlled = control(stack, codewords, bits) if sent is None else None
    seconds = (time.perf_counter() - start) / count

    controlled = controlled or control(stack, codewords, bits)
    paid = earned(stack, codewords, bits, controlled)
    outcomes = controlled if sent is None else Outcomes.given(stack, codewords, bits, sent)
    columns = (paid if sent is None else outcomes.scores)._asdict() | {"reward": paid.objective}
    columns |= {"codewords": codewords, "bits": bits, "powers": outcomes.powers}
    if outcomes.precoders is not None:
        columns["precoders"] = outcomes.precoders
    columns |= {"converged": np.ones(count, bool), "repaired": np.zeros(count, bool)}
    return columns | {"seconds": np.full(count, seconds)}
