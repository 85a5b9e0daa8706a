"""A user's function as a solver: checked, named in its errors, and unable to change a score."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jbqa_env import Allocation, CombinerAllocation, Problem, optimize_power
from jbqa_env.system.custom import takes
from jbqa_oracle.batches import Batched
from jbqa_oracle.solution import Solution


class MethodError(ValueError):
    """Your solver or agent has raised an error, or made an infeasible decision.

    Attributes:
        sample: The number of the problem, if it is one of several.
        place: The point of a sweep or the task, in words.

    Example:
        >>> jbqa.run_suite(lambda problem: None, "paper-v1", quick=True)
        Traceback (most recent call last):
        jbqa_oracle.own_solvers.MethodError: <lambda> failed on sample 0 of paper-v1: ...
    """

    sample: int | None = None
    place = ""

    def __str__(self) -> str:
        name, cause = self.args
        sample = "" if self.sample is None else f" on sample {self.sample}"
        return f"{name} failed{sample}{self.place}: {cause}"

    @classmethod
    def of(cls, name: str, error: Exception) -> "MethodError":
        return cls(name, f"{type(error).__name__}: {error}")

    def shifted(self, first: int) -> "MethodError":
        """Itself, where the problems that `sample` counts begin at this number."""
        self.sample = first + (self.sample or 0)
        return self


class OwnSolver:
    """Calls a function of a problem and a random stream, and scores what it returns."""

    def __init__(self, name: str, function: Callable[..., Any], version: object = None) -> None:
        if not (isinstance(function, Batched) or (callable(function) and takes(function, 2))):
            raise ValueError(
                f"The solver {name} must be a function of a problem and a random generator, which "
                f"{function!r} is not."
            )
        functools.update_wrapper(self, function, updated=())  # Its options are the function's.
        self.name, self.function, self._version = name, function, version

    @property
    def version(self) -> object:
        return getattr(self.function, "version", None) if self._version is None else self._version

    def __call__(self, problem: Problem, stream: np.random.Generator, **options: Any) -> Solution:
        try:
            if isinstance(self.function, Batched):
                result = self.function.choose([problem]).allocation(problem, 0)
            else:
                result = self.function(problem.lend(), stream, **options)
            return Solution.as_given(problem, as_allocation(result, problem))
        except Exception as error:
            raise MethodError.of(self.name, error) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnSolver, (self.name, self.function, self.version)


def as_allocation(result: object, problem: Problem) -> Allocation | CombinerAllocation:
    """A copy of what a user's method has returned, which the method can no longer change."""
    if isinstance(result, tuple) and len(result) in (2, 3):
        return optimize_power(problem, *result) if len(result) == 2 else Allocation(*result)
    allocation = result.allocation if isinstance(result, Solution) else result
    if isinstance(allocation, Allocation):
        return allocation.with_codewords(allocation.codewords).made_for(allocation.beams)
    if isinstance(allocation, CombinerAllocation):
        return CombinerAllocation(allocation.combiner, allocation.bits, allocation.powers)
    raise ValueError(
        f"It returned {type(allocation).__name__}, not an Allocation. Return one, or a tuple of "
        "codewords and bits."
    )
