"""Hashes of all that a kernel's machine code depends on.

A kernel freezes the globals that it reads, and holds a copy of every function that it calls. So its
digest follows each name in its code, into whichever file that leads.
"""

import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

_SIZE = 10  # bytes


def digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=_SIZE).hexdigest()


# No name leads to the vectors' operators, or to the options of the compiler.
_COMPILER = "addresses board compiler lane_arrays lanes lowering seeding staging streams"
_RUNTIME = digest(
    *(Path(__file__).with_name(f"{name}.py").read_bytes() for name in _COMPILER.split())
)


def code_digest(dispatcher: Any) -> str:
    """Of a jitted function, as it and its constants stand in memory now."""
    return digest(_RUNTIME, *_describe(dispatcher, (), set()))


def describe_type(kind: Any) -> object:
    """A Numba type with the fields of its named tuples, which its own name leaves out."""
    members = [describe_type(member) for member in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "fields", ()), members


def _describe(value: Any, names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """`names` are those that the code which reads the value uses, perhaps as its attributes."""
    if isinstance(value, ModuleType):
        yield value.__name__
        if (value, names) not in seen:
            seen.add((value, names))
            yield from _describe_each(vars(value), names, seen)
    elif inspect.isfunction(function := getattr(value, "py_func", None)):
        yield function.__module__, function.__qualname__
        if function not in seen:
            seen.add(function)
            yield sorted(value.targetoptions.items())
            yield from _describe_function(function, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _describe(value.co_consts, names, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", ())
        for member in value:
            yield from _describe(member, names, seen)
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.dtype.descr, value.shape, value.tobytes()
    elif hasattr(value, "__qualname__"):
        layout = getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})
        yield getattr(value, "__module__", ""), value.__qualname__, layout
    else:
        yield repr(value)


def _describe_function(function: Any, seen: set[object]) -> Iterator[object]:
    names = tuple(sorted(names_in(function.__code__)))
    captured = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _describe((function.__code__, function.__defaults__, captured), names, seen)
    yield from _describe_each(function.__globals__, names, seen)


def _describe_each(
    namespace: dict[str, Any], names: tuple[str, ...], seen: set[object]
) -> Iterator[object]:
    for name in (name for name in names if name in namespace):
        yield name
        yield from _describe(namespace[name], names, seen)


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that this code uses, also in the functions that it defines."""
    nested = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*nested)
