"""Checks of single values from the user, so that every refusal is worded alike."""

import dataclasses
import difflib
import importlib
import inspect
import math
import numbers
import operator
import sys
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from jbqa_env.base.arrays import Array, from_tensors

Settings = TypeVar("Settings", bound=type)

_NOT_THE_USERS = ("jbqa_", "gymnasium", "contextlib")
_MOST_LISTED = 24  # choices, beside the one that was probably meant


class UnknownKeywordError(ValueError, TypeError):
    """Bad input like any other, and also what Python raises, which TorchRL probes for."""


class NoEffectWarning(UserWarning):
    """A setting was given that changes nothing, because of another setting.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error"):
        ...     jbqa.SystemConfig(sleep_power=0.01)
        Traceback (most recent call last):
        jbqa_env.base.checks.NoEffectWarning: sleep_power has no effect, because no chain has ...
    """


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning in the name of the nearest caller that is not part of JBQA or Gymnasium."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def refuse_swapped(first: object, belongs_later: Any, call: str) -> None:
    """Say so if a call's first argument is of the type that a later one should have."""
    if isinstance(first, belongs_later):
        raise ValueError(
            f"The arguments are in the wrong order: a {type(first).__name__} came first. "
            f"Call {call}."
        )


def whole_number(name: str, value: object, low: int, high: float = math.inf) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and low <= number <= high:
            return int(value) if isinstance(value, numbers.Integral) else int(number)
    raise ValueError(f"{name} must be a whole number {_span(low, high)}, not {value!r}.")


def real_number(name: str, value: object, low: float, high: float = math.inf) -> float:
    """`value` as a float, if it is a finite number from `low` to `high`."""
    if isinstance(value, float | int | numbers.Real) and not isinstance(value, bool):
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
    if not close or len(known) <= _MOST_LISTED:
        hint += f" Choose from: {', '.join(known) or 'none'}."
    raise ValueError(f"Unknown {name} {value!r}.{hint}")


def checked_keywords(values: Mapping[str, Any], known: Collection[str]) -> Mapping[str, Any]:
    """`values`, if all of their names are `known`."""
    for name in (name for name in values if name not in known):
        try:
            one_of("setting", name, known)
        except ValueError as error:
            raise UnknownKeywordError(
                f"Got an unexpected keyword argument {name!r}. {error}"
            ) from None
    return values


def as_numbers(name: str, values: Any, dtype: type, *, copy: bool = True) -> Array:
    """In the layout that kernels read. Text is refused, and no imaginary part is dropped."""
    try:
        if (array := np.asarray(from_tensors(values))).dtype == object:
            array = np.array(array.tolist())
        return array.astype(dtype, order="C", casting="same_kind", copy=copy)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None


def checked_array(name: str, values: Any, dtype: type, *shape: int) -> Array:
    """A copy of finite numbers of this shape."""
    if (array := as_numbers(name, values, dtype)).shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but this system needs {shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite values.")
    return array


def checked_range(name: str, span: Any, low: float, high: float) -> tuple[float, float] | None:
    """`span` as (low, high), unless it is None."""
    if span is None:
        return None
    if np.shape(span) != (2,):
        raise ValueError(f"{name} must be (low, high), not {span!r}.")
    first, last = (real_number(name, end, low, high) for end in span)
    if first > last:
        raise ValueError(f"{name} runs from low to high. Use ({last:g}, {first:g}).")
    return first, last


def number_field(
    default: Any, low: float, high: float, meaning: str, each: str = "", **facts: Any
) -> Any:
    """A number. With `each`, the name of a field that counts things, it may be one per thing."""
    metadata = {"range": (low, high), "help": meaning, "each": each, **facts}
    return dataclasses.field(default=default, metadata=metadata)


def choice_field(default: str, known: tuple[str, ...], meaning: str, **facts: Any) -> Any:
    return dataclasses.field(default=default, metadata={"known": known, "help": meaning, **facts})


def flag_field(meaning: str, **facts: Any) -> Any:
    metadata = {"check": _checked_flag, "help": meaning, **facts}
    return dataclasses.field(default=False, metadata=metadata)


def _checked_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def optional_field(check: Callable[[str, Any], object], meaning: str, **facts: Any) -> Any:
    """None, or whatever `check(name, value)` accepts and converts."""
    return dataclasses.field(default=None, metadata={"check": check, "help": meaning, **facts})


def search_working_folder() -> None:
    """Let imports find a user's modules in this folder, as they do in a script of the user's."""
    if "" not in sys.path:
        sys.path.append("")


def imported(name: str, reference: str) -> Any:
    """The object that a user has named as "module:function". The module may be in this folder."""
    module, _, path = reference.rpartition(":")
    if not (module and path):
        raise ValueError(f"{name} must be written as module:function, not {reference!r}.")
    search_working_folder()
    try:
        return operator.attrgetter(path)(importlib.import_module(module.removesuffix(".py")))
    except (ImportError, AttributeError) as error:
        raise ValueError(f"{name} {reference!r} cannot be imported: {error}.") from None


def help_of(spec: dataclasses.Field[Any]) -> str:
    """What a field means, with its choices if it has any."""
    choices = ", ".join(spec.metadata.get("known", ()))
    return f"{spec.metadata['help']} One of {choices}." if choices else spec.metadata["help"]


def shows_fields(cls: Settings) -> Settings:
    """Put a dataclass's fields into its signature, and their help texts into its docstring."""
    kind: Any = cls
    initializer = inspect.signature(kind.__init__)
    kind.__signature__ = inspect.Signature(list(initializer.parameters.values())[1:])
    if lines := [f"    {f.name}: {help_of(f)}" for f in dataclasses.fields(kind) if f.metadata]:
        text, heading, example = inspect.cleandoc(cls.__doc__ or "").partition("Example:")
        kind.__doc__ = "\n".join([f"{text}Args:", *lines, "", heading + example])
    return cls


@dataclasses.dataclass(frozen=True)
class CheckedFields:
    """Settings whose `number_field`s and `choice_field`s are checked, and can become flags."""

    if not TYPE_CHECKING:  # An editor is to show the fields, and not this signature.

        def __new__(cls, *_: Any, **values: Any) -> Self:
            checked_keywords(values, cls.__dataclass_fields__)
            return super().__new__(cls)

    def __post_init__(self) -> None:
        for spec in dataclasses.fields(self):
            if spec.metadata:
                self.check_field(spec.name)

    def check_field(self, name: str) -> None:
        """Refuse its value, or bring that into its usual form."""
        value = self._checked(self.__dataclass_fields__[name], getattr(self, name))
        object.__setattr__(self, name, value)

    def _checked(self, spec: dataclasses.Field[Any], value: Any) -> object:
        if "known" in spec.metadata:
            return one_of(spec.name, value, spec.metadata["known"])
        if "check" in spec.metadata:
            return (
                None if value is spec.default is None else spec.metadata["check"](spec.name, value)
            )
        if value is None and spec.type == float | None:
            return None
        check = whole_number if spec.type in (int, int | tuple[int, ...]) else real_number
        each, span = spec.metadata["each"], spec.metadata["range"]
        if not (each and isinstance(value, list | tuple | range | np.ndarray)):
            return check(spec.name, value, *span)
        entries = np.atleast_1d(value).tolist() if isinstance(value, np.ndarray) else value
        if len(entries) not in (1, count := getattr(self, each)):
            raise ValueError(
                f"{spec.name} has {len(entries)} values, but {each}={count}. Give one value for "
                f"all, or a list of {count}."
            )
        values = tuple(check(f"{spec.name}[{i}]", entry, *span) for i, entry in enumerate(entries))
        return values[0] if len(set(values)) == 1 else values


def _span(low: float, high: float) -> str:
    return f"of at least {low:.16g}" if high == math.inf else f"from {low:.16g} to {high:.16g}"
