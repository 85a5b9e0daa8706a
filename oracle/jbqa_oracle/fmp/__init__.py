"""FMP: fractional programming, majorization-minimization and penalty dual decomposition."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from jbqa_env import Problem
from jbqa_env.base.extras import MissingExtraError
from jbqa_oracle.bits import fixed_bits
from jbqa_oracle.fmp import compiled
from jbqa_oracle.fmp.algorithm import FMPSettings, best_of_starts
from jbqa_oracle.fmp.state import Model
from jbqa_oracle.solution import Solution

__all__ = ["FMPSettings", "Model", "fmp", "fmp_reference", "shc"]

STARTS = 8
_PAPER = FMPSettings()


def fmp(
    problem: Problem,
    stream: np.random.Generator,
    *,
    starts: int = STARTS,
    settings: FMPSettings | Mapping[str, Any] = _PAPER,
    trace: bool = False,
) -> Solution:
    """The paper's Algorithm 1, compiled, as the best of several starts. The paper has one."""
    return best_of_starts(
        problem, compiled.inner_loop, stream, starts, FMPSettings.of(settings), trace
    )


def fmp_reference(
    problem: Problem,
    stream: np.random.Generator,
    *,
    starts: int = 1,
    settings: FMPSettings | Mapping[str, Any] = _PAPER,
    trace: bool = False,
) -> Solution:
    """The same algorithm in NumPy and CVXPY, for reading and for checking `fmp`."""
    if find_spec("cvxpy") is None:  # It has no wheel for Windows on ARM.
        raise MissingExtraError("fmp-reference needs CVXPY. fmp is the same algorithm without it.")
    from jbqa_oracle.fmp import reference  # CVXPY takes a second to import.

    return best_of_starts(
        problem, reference.inner_loop, stream, starts, FMPSettings.of(settings), trace
    )


def shc(
    problem: Problem,
    stream: np.random.Generator,
    *,
    starts: int = STARTS,
    settings: FMPSettings | Mapping[str, Any] = _PAPER,
    trace: bool = False,
) -> Solution:
    """FMP with every chain held at `avg_bits`."""
    settings, bits = FMPSettings.of(settings), fixed_bits(problem.config)
    return best_of_starts(problem, compiled.inner_loop, stream, starts, settings, trace, bits)
