"""A user's own objective, and the record that stands for it in a file.

A file never holds code. Of a Python objective it records the name, and its values at a few fixed
points, by which the function is recognized when the user supplies it again.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import imported
from jbqa_env.base.spelling import option
from jbqa_env.system.codebooks import BeamMatrix as BeamMatrix  # Saved models name it here.
from jbqa_env.system.codebooks import Record

# Rates [..., K] in bit/s/Hz and total watts [...] to the objective [...].
Objective = Callable[[FloatArray, FloatArray], ArrayLike]


@dataclass(frozen=True)
class MissingObjective:
    """Takes the place of the function in a config that was read from a file."""

    name: str
    samples: tuple[str, ...] = ()

    def __call__(self, rates: FloatArray, watts: FloatArray) -> FloatArray:
        raise ValueError(
            f"The objective {self.name} is a Python function, which a file cannot hold. Supply it "
            f"again where you open the file, as {option('objective', 'module:function')}."
        )


def checked_objective(name: str, value: Any) -> Objective:
    if isinstance(value, Mapping):
        stand_in = MissingObjective(str(value.get("name")), tuple(value.get("samples", ())))
        return getattr(value, "original", None) or stand_in
    function = imported(name, value) if isinstance(value, str) else value
    if not callable(function) or type(function).__hash__ is None:
        raise ValueError(f"{name} must be a function of rates and watts, not {value!r}.")
    if not takes(function, 2):
        raise ValueError(f"{name} must take two arguments, the rates and the watts.")
    return cast(Objective, function)


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # It has none, as a NumPy function may.
    return True


def call_objective(function: Objective, rates: FloatArray, watts: FloatArray) -> FloatArray:
    """The function's values, if there is a number for each case. Minus infinity is one."""
    with np.errstate(all="ignore"):
        values = np.asarray(function(rates.copy(), watts.copy()))
    if values.shape != watts.shape or values.dtype.kind not in "iuf":
        raise ValueError(
            f"objective returned {values.dtype} of shape {values.shape} for rates of shape "
            f"{rates.shape}, but must return real numbers of shape {watts.shape}. Reduce over the "
            "last axis alone, as in rates.sum(axis=-1) / watts."
        )
    if not (is_sound := values < np.inf).all():
        case = np.unravel_index(is_sound.argmin(), is_sound.shape)
        raise ValueError(
            f"objective returned {values[case]} for the rates {rates[case].round(6).tolist()} at "
            f"{watts[case]:.4g} W. It must be a number for any rates, zeros included."
        )
    return values.astype(float)


def objective_record(function: Objective, n_users: int) -> Record:
    if isinstance(function, MissingObjective):
        return Record(name=function.name, samples=list(function.samples))
    values = call_objective(function, *_sample_points(n_users))
    name = getattr(function, "__qualname__", type(function).__qualname__)
    return Record(name=name, samples=[f"{value:.9g}" for value in values]).of(function)


@functools.lru_cache(maxsize=16)
def check_casewise(function: Objective, n_users: int) -> None:
    """Refuse a function that mixes the cases of a batch, as one that forgets its axis does."""
    rates, watts = _sample_points(n_users)
    together, alone = (call_objective(function, rates[:n], watts[:n])[0] for n in (4, 1))
    if not np.isclose(together, alone, rtol=1e-6, atol=0):
        raise ValueError(
            "objective gives another value for a case when it is in a batch. Reduce over the last "
            "axis alone, as in rates.sum(axis=-1) / watts."
        )


@functools.lru_cache(maxsize=16)
def usual_size(function: Objective, n_users: int) -> float:
    """The size of the function's values, in whatever unit it has."""
    sizes = np.abs(call_objective(function, *_sample_points(n_users)))
    telling = sizes[(sizes > 0) & (sizes < np.inf)]
    return float(np.median(telling)) if len(telling) else 1.0


def _sample_points(n_users: int) -> tuple[FloatArray, FloatArray]:
    """Rates from 0.02 to 16, at which no two users agree, and watts from 0.3 to 30."""
    spread = (np.arange(1, 16 * n_users + 1).reshape(-1, 16).T ** 2 * 2**0.5) % 1
    least = np.array([0.02, 0.2, 1, 4] * 4)[:, None]
    return least * (16 / least) ** spread, np.geomspace(0.3, 30, 16)


def check_recorded(function: Objective, record: Mapping[str, Any] | None, n_users: int) -> None:
    """Refuse a function that is not the one which a file was made under."""
    if record is None:
        raise ValueError("The file was not made under a Python objective. Leave objective out.")
    now, then = (
        np.array(each["samples"], float) for each in (objective_record(function, n_users), record)
    )
    if now.shape != then.shape or not np.allclose(now, then, rtol=1e-6, atol=0):
        raise ValueError(
            f"This objective is not {record['name']}, which the file was made under: it has other "
            "values at the points that the file records. Supply that very function."
        )
