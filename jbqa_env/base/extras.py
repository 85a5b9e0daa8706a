"""Optional dependencies."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """A feature needs a package that only one of the extras installs."""


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'{error.name} is not installed. In the JBQA checkout, run: pip install ".[{extra}]"'
        ) from error
