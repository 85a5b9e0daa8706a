"""Optional dependencies."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any


class MissingExtraError(ImportError):
    """A feature needs a package that only one of the extras installs."""


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise _missing(str(error.name), extra) from error


def check_installed(package: str, part: str, extra: str) -> None:
    """Say which extra provides `package.part` unless it is there. Nothing is imported."""
    spec = importlib.util.find_spec(package)
    folders = (spec and spec.submodule_search_locations) or ()
    if not any(Path(folder, part, "__init__.py").is_file() for folder in folders):
        raise _missing(f"{package}.{part}", extra)


def require_alone(package: str, part: str, extra: str) -> Any:
    """Import `package.part`, and leave its sibling parts until they are asked for.

    Sionna's two distributions share one `__init__`. That of Sionna RT loads Dr.Jit, which ends the
    process where it finds no usable LLVM.
    """
    check_installed(package, part, extra)
    if package not in sys.modules and (spec := importlib.util.find_spec(package)):
        bare = sys.modules[package] = importlib.util.module_from_spec(spec)

        def load(name: str) -> Any:
            if importlib.util.find_spec(f"{package}.{name}") is None:
                raise AttributeError(f"module {package!r} has no attribute {name!r}")
            return importlib.import_module(f"{package}.{name}")

        vars(bare)["__getattr__"] = load
    return require(f"{package}.{part}", extra)


def _missing(module: str, extra: str) -> MissingExtraError:
    return MissingExtraError(
        f'{module} is not installed. In the JBQA checkout, run: pip install ".[{extra}]"'
    )
