"""Machine code on disk. It only saves time, so no fault of it is an error or changes a result.

There is no index that could disagree with the files. Each file is named by a digest of its sources,
its signature and its processor, and ends in a checksum that covers that name. A file that is cut
short, damaged or under another's name is therefore never run.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import pickle
import re
import sys
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from platformdirs import user_cache_path

from jbqa_env.base.outputs import replacing
from jbqa_env.version import PACKAGES

logger = logging.getLogger("jbqa")

_SUFFIX = ".kernel"
_SEAL_BYTES = 32
_IMPORT = re.compile(r"^(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


class KernelCache:
    """One kernel's files, behind the interface that Numba's dispatcher expects."""

    def __init__(self, function: Any) -> None:
        self._code = _source_digest(function.__module__)  # now, since the files may yet be edited
        self._source = Path(inspect.getfile(function)).absolute()
        self._stem = f"{self._source.stem}.{function.__name__}.{sys.implementation.cache_tag}"

    @property
    def cache_path(self) -> str:
        return str(self._folders()[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in self._folders():
            with contextlib.suppress(Exception):  # No file, or a Numba that works otherwise.
                path = folder / self._name(signature, context.codegen())
                content = path.read_bytes()
                if content == _sealed(path.name, payload := content[:-_SEAL_BYTES]):
                    from numba.core.compiler import CompileResult

                    return CompileResult._rebuild(context, *pickle.loads(payload))
        _announce(is_kept=any(map(_is_writable, self._folders())))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for folder in self._folders():
            with contextlib.suppress(Exception):  # such as a full disk, or a read-only one
                from numba.core.serialize import dumps

                if not compiled.library.has_dynamic_globals:  # Addresses hold for one process.
                    name = self._name(signature, compiled.codegen)
                    with replacing(folder / name, durable=False) as draft:
                        draft.write_bytes(_sealed(name, dumps(compiled._reduce())))
                    self._remove_outdated(folder / name)
                return

    def flush(self) -> None:
        """Numba calls this to recompile. Changed code has other file names anyway."""

    def _name(self, signature: Any, codegen: Any) -> str:
        tools = numba.__version__, llvmlite.__version__, np.__version__
        options = str(numba.config.OPT), numba.config.BOUNDSCHECK
        variant = _digest([*map(_describe_type, signature)], codegen.magic_tuple(), tools, options)
        return f"{self._stem}.{self._code}.{variant}{_SUFFIX}"

    def _folders(self) -> list[Path]:
        """Where files are looked for. They are written to the first that can take them."""
        own = f"{self._source.parent.name}-{_digest(str(self._source.parent))}"
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR) / own]
        return [self._source.parent / "__pycache__", user_cache_path("jbqa") / own]

    def _remove_outdated(self, newest: Path) -> None:
        same_code = newest.name.rsplit(".", 2)[0]
        for path in newest.parent.glob(f"{self._stem}.*"):
            if not path.name.startswith(same_code):
                with contextlib.suppress(OSError):
                    path.unlink()


def _sealed(name: str, payload: bytes) -> bytes:
    return payload + hashlib.sha256(name.encode() + payload).digest()


@functools.cache
def _source_digest(module: str) -> str:
    """A hash of a module's source, and of all modules of ours that its imports lead to.

    A kernel holds a copy of every constant and function that it uses, from whichever file.
    """
    packages = {*PACKAGES, module.partition(".")[0]}
    sources, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name], imported = _read_module(name)
            waiting += (each for each in imported if each.partition(".")[0] in packages)
    return _digest(sorted(sources.items()))


@functools.cache
def _read_module(name: str) -> tuple[str, list[str]]:
    """The hash of its source, and the submodules that it imports. Constants are kept in those."""
    text = Path(inspect.getfile(sys.modules[name])).read_text("utf-8")
    paths = []
    for parent, members in _IMPORT.findall(text):
        paths += [parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))]
    return _digest(text), [path for path in paths if "." in path and path in sys.modules]


def _describe_type(kind: Any) -> object:
    """A Numba type with the fields of its named tuples, which its own name leaves out."""
    members = [_describe_type(member) for member in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "fields", ()), members


def _digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=10).hexdigest()


def _is_writable(folder: Path) -> bool:
    nearest = next((each for each in (folder, *folder.parents) if os.path.lexists(each)), folder)
    return os.access(nearest, os.W_OK) and nearest.is_dir()


@functools.cache
def _announce(is_kept: bool) -> None:
    """Once in a process."""
    later = (
        "It keeps the result, so later runs start at once."
        if is_kept
        else "It cannot keep the result. Set NUMBA_CACHE_DIR to a folder that you may write to."
    )
    logger.warning(f"JBQA is compiling for this processor, which takes a little while. {later}")
