"""A user's function as a solver: checked, named in its errors, and able to travel to a cluster."""

import contextlib
import functools
import inspect
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from jbqa_env import Allocation, Problem
from jbqa_env.system.custom import takes
from jbqa_oracle.fingerprints import fingerprint, is_users
from jbqa_oracle.solution import Solution


class MethodError(ValueError):
    """A user's solver or agent has raised an error, or made an infeasible decision.

    Attributes:
        sample: the number of the problem, if it is one of several.
        place: the point of a sweep, in words.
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

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if not (callable(function) and takes(function, 2)):
            raise ValueError(
                f"The solver {name} must be a function of a problem and a random generator, which "
                f"{function!r} is not."
            )
        functools.update_wrapper(self, function, updated=())  # Its options are the function's.
        self.name, self.function = name, function
        self._digests: dict[str, str] = {}  # of states that the function has brought about itself

    @property
    def digest(self) -> str:
        """It changes with the function, and with the functions and variables that it reads."""
        state = fingerprint(self.function)
        return self._digests.get(state, state)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """What the function changes meanwhile, such as a count of its calls, keeps its digest."""
        before = self.digest
        try:
            yield
        finally:
            self._digests[fingerprint(self.function)] = before

    def __call__(self, problem: Problem, stream: np.random.Generator, **options: Any) -> Solution:
        try:
            return Solution.of(problem, as_allocation(self.function(problem, stream, **options)))
        except Exception as error:
            raise MethodError.of(self.name, error) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.name, self._packed())

    def _packed(self) -> bytes:
        """A worker may lack the user's own module, so that goes along. It has installed ones."""
        module = inspect.getmodule(self.function)
        by_value = cloudpickle.list_registry_pickle_by_value()
        with contextlib.ExitStack() as stack:
            if module and is_users(module.__name__) and module.__name__ not in by_value:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return bytes(cloudpickle.dumps(self.function))


def as_allocation(result: object) -> Allocation:
    allocation = result.allocation if isinstance(result, Solution) else result
    if not isinstance(allocation, Allocation):
        raise ValueError(
            f"It returned {type(allocation).__name__}, not an Allocation. "
            "optimize_power(problem, codewords, bits) makes one."
        )
    return allocation


def _unpack(name: str, packed: bytes) -> OwnSolver:
    return OwnSolver(name, pickle.loads(packed))
