"""Checks of single values from the user, so that every refusal is worded alike."""

import difflib
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any


class UnknownKeywordError(ValueError, TypeError):
    """Bad input like any other, and also what Python raises, which TorchRL probes for."""


def whole_number(name: str, value: object, low: int, high: float = math.inf) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and low <= number <= high:
            return int(value) if isinstance(value, numbers.Integral) else int(number)
    raise ValueError(f"{name} must be a whole number {_span(low, high)}, not {value!r}.")


def real_number(name: str, value: object, low: float, high: float = math.inf) -> float:
    """`value` as a float, if it is a finite number from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high:
            return number
    raise ValueError(f"{name} must be a number {_span(low, high)}, not {value!r}.")


def one_of(name: str, value: object, known: Collection[str]) -> str:
    """`value`, if it is among the `known` names."""
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(known) or 'none'}.")


def checked_keywords(values: Mapping[str, Any], known: Collection[str]) -> Mapping[str, Any]:
    """`values`, if all of their names are `known`."""
    for name in values:
        try:
            one_of("setting", name, known)
        except ValueError as error:
            raise UnknownKeywordError(
                f"Got an unexpected keyword argument {name!r}. {error}"
            ) from None
    return values


def _span(low: float, high: float) -> str:
    return f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
