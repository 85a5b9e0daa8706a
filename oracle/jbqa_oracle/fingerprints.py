"""Hashes of users' functions and objects, which are the same in every process.

A pickle will not do. It knows a function only by its name, and its bytes change with the order of
a set and with the address of a tensor.
"""

import hashlib
import secrets
import site
import sys
import sysconfig
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle

from jbqa_env.runtime.digests import names_in

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def fingerprint(value: object) -> str:
    """It follows the user's code into every function and variable that the code names."""
    digest = hashlib.blake2b(digest_size=12)
    try:
        _Describer(SimpleNamespace(write=digest.update)).dump(value)
    except Exception:  # What cannot be described is never taken for something else.
        return secrets.token_hex(12)
    return digest.hexdigest()


def is_users(module: str | None) -> bool:
    """Whether this is the name of a script or of the user's own module, and not of a library."""
    if (found := sys.modules.get(module or "")) is None or module == "__main__":
        return True
    place = getattr(found, "__file__", None)
    return bool(place and not place.startswith(_LIBRARIES) and not str(module).startswith("jbqa_"))


class _Describer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self._seen: dict[object, int] = {}

    def persistent_id(self, value: Any) -> object:
        """What is hashed in place of the value, if anything."""
        if isinstance(value, FunctionType | type):
            name = value.__module__, value.__qualname__
            if value in self._seen:
                return self._seen[value], name
            self._seen[value] = len(self._seen)
            return name, _members(value) if isinstance(value, type) else _workings(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if type(value) in (set, frozenset):
            return sorted(map(fingerprint, value))
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            return (value.numpy(force=True),)
        return None


def _members(kind: type) -> object:
    if not is_users(kind.__module__):
        return None
    members = vars(kind).items()
    return kind.__bases__, [(k, v) for k, v in members if callable(v) or not k.startswith("__")]


def _workings(function: FunctionType) -> object:
    """A library's function counts by its name, unless another function has made it."""
    given = function.__defaults__, function.__kwdefaults__, function.__closure__, vars(function)
    if not is_users(function.__module__):
        return given if "<locals>" in function.__qualname__ else None
    names = sorted(names_in(function.__code__))
    return function.__code__, given, _named(function.__globals__, names, set())


def _named(namespace: dict[str, Any], names: list[str], seen: set[str]) -> list[object]:
    """The values of those names, also as attributes of the user's modules."""
    found: list[object] = []
    for name in (name for name in names if name in namespace):
        if isinstance(value := namespace[name], ModuleType):
            module = value.__name__
            is_new = is_users(module) and module not in seen
            value = _named(vars(value), names, seen | {module}) if is_new else module
        found.append((name, value))
    return found
