"""A hash of what a user's object holds, which tells `Rule(bits=1)` from `Rule(bits=3)`."""

import hashlib
import io
import pickle
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

_FIRST_MET: WeakKeyDictionary[FunctionType, list[bytes]] = WeakKeyDictionary()


def state_digest(code: object) -> str | None:
    """The same in every process. Empty for a plain function, and None if it cannot be told."""
    if isinstance(code, type) or (isinstance(code, FunctionType) and not _captured(code)):
        return ""
    try:
        return hashlib.blake2b(_pickled(code), digest_size=6).hexdigest()
    except Exception:  # A user's object decides how it is pickled, and may refuse in any way.
        return None


def _pickled(value: object) -> bytes:
    pickler = _ByValue(content := io.BytesIO())
    pickler.fast = True  # Equal values then have equal bytes, whether or not they are one object.
    pickler.dump(value)
    return content.getvalue()


class _ByValue(pickle.Pickler):
    """Writes code by its name, and in a fixed form whatever depends on addresses or on chance."""

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, FunctionType):
            return f"{value.__module__}:{value.__qualname__} {_pickled(_captured(value))!r}"
        if isinstance(value, type | ModuleType):
            return value.__name__
        if isinstance(value, set | frozenset):
            return repr(sorted(map(_pickled, value)))
        if hasattr(value, "detach") and hasattr(value, "numpy"):  # a tensor
            return hashlib.blake2b(_pickled(value.detach().cpu().numpy())).hexdigest()
        return None


def _captured(function: FunctionType) -> list[bytes]:
    """What a factory has left in its closure and its defaults, as it was when it was first met.

    Later it may differ for no other reason than that the function keeps a log there.
    """
    if function not in _FIRST_MET:
        values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        values = values if "<" in function.__qualname__ else []  # Else they are part of the code.
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The cell is empty.
                values.append(cell.cell_contents)
        found = _FIRST_MET[function] = []
        for value in (each for each in values if not isinstance(each, FunctionType)):
            with suppress(Exception):  # Such as a lock, which is no argument.
                found.append(hashlib.blake2b(_pickled(value)).digest())
    return _FIRST_MET[function]
