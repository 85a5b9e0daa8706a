"""How a message names an option: as a keyword in Python, and as a flag on the command line."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_as_flags = False  # not a context variable, because messages also arise in worker threads


def option(name: str, value: object = None) -> str:
    """What the user would type: `axes="antenna,user"` or `--axes antenna,user`, say."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    if _as_flags:
        flag = f"--{name.replace('_', '-')}"
        if value is False:
            return f"--no-{flag[2:]}"
        return flag if value is None or value is True else f"{flag} {text}"
    if value is None:
        return name
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={text}"


def none_for(name: str) -> str:
    """What the user would type to set it to None."""
    return option(name, "none") if _as_flags else f"{name}=None"


def printable(name: str) -> str:
    """A file's name, with escapes for any bytes that are not text in this system's encoding."""
    return os.fsencode(name).decode(sys.getfilesystemencoding(), "backslashreplace")


def options(values: Mapping[str, object]) -> str:
    """Several that are given together."""
    return (" " if _as_flags else ", ").join(option(*each) for each in values.items())


@contextmanager
def spelled_as_flags() -> Iterator[None]:
    """For the command line, while a command runs."""
    global _as_flags
    before, _as_flags = _as_flags, True
    try:
        yield
    finally:
        _as_flags = before
