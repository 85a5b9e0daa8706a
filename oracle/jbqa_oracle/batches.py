"""A user's function that decides many problems at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig, optimize_power
from jbqa_env.base.arrays import Array, ComplexArray, IntArray, from_tensors
from jbqa_env.base.checks import whole_number
from jbqa_env.system.allocation import check_chains, check_feasible, integers
from jbqa_env.system.custom import takes


class ProblemBatch(Sequence[Problem]):
    """The problems that a `batched` function is given, as a sequence.

    Args:
        problems: Problems of one system, which may differ in their SNR. Of an estimated channel,
            the batch shows only the estimate.

    Attributes:
        config: The system. Under an `snr_range`, each problem's own `config` has its SNR.
        gains: Shape [n, S, K], complex. Each problem's `gains`. With F subcarriers, it is [n, F, S,
            K].

    Example:
        >>> jbqa.ProblemBatch(jbqa.open_source().problems(5, seed=0)).gains.shape
        (5, 12, 12)
    """

    def __init__(self, problems: Sequence[Problem]) -> None:
        self._problems = problems
        self.config: SystemConfig = problems[0].config
        self.gains: ComplexArray = np.array([problem.gains for problem in problems])

    def __len__(self) -> int:
        return len(self._problems)

    @overload
    def __getitem__(self, index: int) -> Problem: ...

    @overload
    def __getitem__(self, index: slice) -> "ProblemBatch": ...

    def __getitem__(self, index: int | slice) -> "Problem | ProblemBatch":
        if isinstance(index, slice):
            return ProblemBatch(self._problems[index])
        return self._problems[index].lend()


class Choices(NamedTuple):
    """Feasible decisions for n problems."""

    codewords: IntArray  # [n, M]
    bits: IntArray  # [n, M]
    sent: Array | None = None  # powers [n, K] or precoders [n, K, T, T], unless JBQA is to set them

    def allocation(self, problem: Problem, row: int) -> Allocation:
        if self.sent is None:
            return optimize_power(problem, self.codewords[row], self.bits[row])
        name = "powers" if self.sent.ndim == 2 else "precoders"
        return Allocation(self.codewords[row], self.bits[row], **{name: self.sent[row]})


class RowError(ValueError):
    """One decision of a batch is infeasible."""

    row = 0


class Batched:
    """What `batched` returns. Calling it on a list of problems calls the function."""

    def __init__(self, function: Callable[[ProblemBatch], Any], size: int) -> None:
        if not (callable(function) and takes(function, 1)):
            raise ValueError(f"batched takes a function of a batch of problems, not {function!r}.")
        functools.update_wrapper(self, function, updated=())
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self.function, self.size = function, whole_number("size", size, 1)

    def __call__(self, problems: Sequence[Problem]) -> Any:
        return self.function(ProblemBatch(problems))

    def __getattr__(self, name: str) -> Any:
        """The function's `version` and `reset` are its own."""
        return getattr(self.function if name in ("version", "reset") else None, name)

    def choose(self, problems: Sequence[Problem]) -> Choices:
        """The function's decisions, once their shapes and each of them have been checked."""
        config, count = problems[0].config, len(problems)
        choices = Choices(*_arrays_in(self(problems), count, config))
        for row in range(count):
            try:
                chains = integers("codewords", choices[0][row]), integers("bits", choices[1][row])
                check_chains(*chains, config)
                if choices.sent is not None:
                    check_feasible(choices.allocation(problems[row], row), config)
            except ValueError as cause:
                error = RowError(cause)
                error.row = row
                raise error from None
        sent = choices.sent
        if sent is not None:
            sent = sent.astype(float if sent.ndim == 2 else complex)
        return Choices(choices.codewords.astype(np.int64), choices.bits.astype(np.int64), sent)


@overload
def batched(function: Callable[[ProblemBatch], Any], size: int = ...) -> Batched: ...


@overload
def batched(*, size: int = ...) -> Callable[[Callable[[ProblemBatch], Any]], Batched]: ...


def batched(function: Callable[[ProblemBatch], Any] | None = None, size: int = 256) -> Any:
    """Mark a function as one that decides many problems at once, as a neural network does.

    Args:
        function: Takes a `ProblemBatch`, and returns `codewords, bits`, each of shape [n, M], as
            arrays or tensors. Powers of shape [n, K] in watts may follow. Without them, JBQA's
            power control sets the powers.
        size: The largest number of problems in a batch.

    Returns:
        A method that works wherever a function of one problem does. In episodes, it is given one
        problem at a time.

    Example:
        >>> @jbqa.batched
        ... def strongest(problems):
        ...     codewords = np.argsort(-np.abs(problems.gains).max(axis=2))[:, :8]
        ...     return codewords, np.full(codewords.shape, 3)
        >>> round(jbqa.run_suite(strongest, "paper-v1").rows()[0]["share"], 2)
        0.84
    """
    return functools.partial(Batched, size=size) if function is None else Batched(function, size)


def _arrays_in(result: Any, count: int, config: SystemConfig) -> list[Array]:
    if not (isinstance(result, tuple | list) and len(result) in (2, 3)):
        raise ValueError(
            f"It returned {type(result).__name__}, but a batched method returns codewords and "
            "bits, and perhaps powers."
        )
    size = config.n_user_antennas
    third = "precoders" if size > 1 else "powers"
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
        ["codewords", "bits"], (count, config.n_chains)
    )
    shapes[third] = (count, config.n_users, *((size, size) if size > 1 else ()))
    arrays = [np.asarray(from_tensors(each)) for each in result]
    for (name, shape), array in zip(shapes.items(), arrays, strict=False):
        if array.shape != shape:
            raise ValueError(
                f"For the batch that begins with this row, it returned {name} of shape "
                f"{array.shape}, but the shape must be {shape}."
            )
    return arrays
