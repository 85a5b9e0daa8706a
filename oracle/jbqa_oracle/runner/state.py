"""A hash of what a user's object holds, which tells `Rule(bits=1)` from `Rule(bits=3)`."""

import hashlib
import io
import marshal
import pickle
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

_LOGS: WeakKeyDictionary[FunctionType, list[bool]] = WeakKeyDictionary()


def state_digest(code: object) -> str | None:
    """The same in every process. Empty for a plain function, and None if it cannot be told."""
    if isinstance(code, type) or (isinstance(code, FunctionType) and not _captured(code)):
        return ""
    try:
        return hashlib.blake2b(_pickled(code), digest_size=6).hexdigest()
    except Exception:  # A user's object decides how it is pickled, and may refuse in any way.
        return None


def _pickled(value: object, *within: FunctionType) -> bytes:
    pickler = _ByValue(content := io.BytesIO())
    pickler.within = within
    pickler.fast = True  # Equal values then have equal bytes, whether or not they are one object.
    pickler.dump(value)
    return content.getvalue()


class _ByValue(pickle.Pickler):
    """Writes code by its name, and in a fixed form whatever depends on addresses or on chance."""

    within: tuple[FunctionType, ...]  # the functions whose closures hold the value

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, FunctionType):
            held = [] if value in self.within else _captured(value, *self.within)
            # Lambdas have no names to tell them apart.
            body = value.__code__.replace(co_filename="") if value.__name__ == "<lambda>" else None
            return f"{value.__module__}:{value.__qualname__} {held} {marshal.dumps(body, 2)!r}"
        if isinstance(value, type | ModuleType):
            return value.__name__
        if isinstance(value, set | frozenset):
            return repr(sorted(map(_pickled, value)))
        if hasattr(value, "detach") and hasattr(value, "numpy"):  # a tensor
            return hashlib.blake2b(_pickled(value.detach().cpu().numpy())).hexdigest()
        return None


def _captured(function: FunctionType, *within: FunctionType) -> list[bytes]:
    """What a factory has left in its closure and its defaults.

    A list that was empty when the function was first met is taken as its log, and left out.
    """
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    values = values if "<" in function.__qualname__ else []  # Else they are part of the code.
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is empty.
            values.append(cell.cell_contents)
    logs = _LOGS.setdefault(function, [isinstance(each, list) and not each for each in values])
    digests = []
    for value in (each for each, is_log in zip(values, logs, strict=False) if not is_log):
        with suppress(Exception):  # Such as a lock, which is no argument.
            digests.append(hashlib.blake2b(_pickled(value, function, *within)).digest())
    return digests
