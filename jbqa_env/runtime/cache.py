"""Machine code on disk. It only saves time, so no fault of it is an error or changes a result.

There is no index that could disagree with the files. Each file is named by a digest of its code,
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
import sys
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from jbqa_env.base.outputs import user_cache
from jbqa_env.runtime.digests import code_digest, describe_type, digest

logger = logging.getLogger("jbqa")

_SUFFIX = ".kernel"
_SEAL_BYTES = 32


class KernelCache:
    """One kernel's files, behind the interface that Numba's dispatcher expects."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, function = dispatcher, dispatcher.py_func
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
                    _write(folder / name, _sealed(name, dumps(compiled._reduce())))
                    self._remove_outdated(folder / name)
                return

    def flush(self) -> None:
        """Numba calls this to recompile. Changed code has other file names anyway."""

    def _name(self, signature: Any, codegen: Any) -> str:
        tools = numba.__version__, llvmlite.__version__, np.__version__
        options = str(numba.config.OPT), numba.config.BOUNDSCHECK
        variant = digest([*map(describe_type, signature)], codegen.magic_tuple(), tools, options)
        return f"{self._stem}.{code_digest(self._dispatcher)}.{variant}{_SUFFIX}"

    def _folders(self) -> list[Path]:
        """Where files are looked for. They are written to the first that can take them."""
        own = f"{self._source.parent.name}-{digest(str(self._source.parent))}"
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR) / own]
        return [self._source.parent / "__pycache__", user_cache() / own]

    def _remove_outdated(self, newest: Path) -> None:
        same_code = newest.name.rsplit(".", 2)[0]
        for path in newest.parent.glob(f"{self._stem}.*"):
            if not path.name.startswith(same_code):
                with contextlib.suppress(OSError):
                    path.unlink()


def _sealed(name: str, payload: bytes) -> bytes:
    return payload + hashlib.sha256(name.encode() + payload).digest()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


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
