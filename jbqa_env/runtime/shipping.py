"""Having another process run the code that the user has now.

What a job needs of the user's modules goes along by value. The worker imports the rest afresh for
each run, and reports what it has imported, so that the sender can check that its own is the same.
A job travels as bytes, since an error while Dask unpickles one would shut the worker down.
"""

import contextlib
import functools
import hashlib
import importlib.util
import io
import os
import pickle
import site
import sys
import sysconfig
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import cloudpickle

from jbqa_env.base.extras import require
from jbqa_env.version import PACKAGES, build

Package = tuple[tuple[str, int], bytes, set[str]]  # its sender, the job, and the modules it names

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_SHARED = {*PACKAGES, *sys.stdlib_module_names, "__main__", "__mp_main__", "cloudpickle", "numpy"}
_IMPORT = uuid.uuid4().hex
_MEMOIZED: Any = type(functools.cache(len))  # which would be pickled by its name

_runs, _lock = set[str](), threading.Lock()  # the runs that this process has served for others


def is_worker() -> bool:
    """Whether this process runs the jobs of another."""
    return bool(_runs)


def pack(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Package:
    named, content, own = set[str](), io.BytesIO(), _own_modules()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, FunctionType | type):
                named.add(str(value.__module__))
            elif type(value) is _MEMOIZED and value.__module__ in ("__main__", *own):
                return _memoized, (value.__wrapped__, value.cache_parameters())
            return super().reducer_override(value)

    with contextlib.ExitStack() as stack:
        for name in own - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            Pickler(content).dump((function, arguments))
        except Exception as error:
            modules = ", ".join(sorted(named & {"__main__", *own}))
            raise ValueError(
                f"The code of {modules} cannot be sent to a cluster: {error}."
            ) from None
    return (
        (_IMPORT, os.getpid()),
        content.getvalue(),
        {n.partition(".")[0] for n in named} - _SHARED,
    )


def run_packed(needed: str, run: str, package: Package) -> tuple[Any, dict[str, str]]:
    """For a worker: the job's result, and a hash of each module that the sender has to check."""
    sender, content, named = package
    if needed != build():
        raise ValueError(
            f"A worker has jbqa {build()}, but this run needs {needed}. Install one version "
            "everywhere, and restart the workers."
        )
    if is_remote := sender != (_IMPORT, os.getpid()):
        _begin(run)
    try:
        function, arguments = pickle.loads(content)
    except BaseException as error:  # An import may even exit.
        raise ValueError(
            f"A worker cannot import your code, which is in {', '.join(sorted(named))}: {error!r}. "
            "Install it there, or start the workers in its folder."
        ) from None
    try:
        result = function(*arguments)
    except SystemExit as error:
        raise ValueError(f"Code in {', '.join(sorted(named))} has exited: {error!r}.") from None
    sources, own = _sources() if is_remote else {}, _own_modules()
    used = (name for name in sources if name in own or name.partition(".")[0] in named)
    return result, {name: _digest(sources[name]) for name in used}


def check_same_code(modules: dict[str, str]) -> None:
    """For the sender, with the hashes that a worker has reported."""
    for name, digest in modules.items():
        place = _sources().get(name) if name in sys.modules else None
        with contextlib.suppress(ImportError, ValueError, AttributeError):
            place = place or importlib.util.find_spec(name).origin  # type: ignore[union-attr]
        if place and _digest(place) != digest:
            raise ValueError(
                f"A worker has another version of the module {name}. Give the workers this one."
            )


def _memoized(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _begin(run: str) -> None:
    """Forget the user's modules. An installed one cannot be, so refuse if that has changed."""
    with _lock:
        if run in _runs:
            return
        for name in _own_modules():
            del sys.modules[name]
        importlib.invalidate_caches()
        started = require("psutil", "cluster").Process().create_time()
        for name, place in _sources().items():
            with contextlib.suppress(OSError):
                if name.partition(".")[0] not in _SHARED and os.path.getmtime(place) > started + 1:  # noqa: PTH204
                    raise ValueError(
                        f"The module {name} has changed since a worker started. Restart them."
                    )
        _runs.add(run)


def _sources() -> dict[str, str]:
    """The file of each module that has been imported from Python source."""
    places = {
        name: getattr(m, "__dict__", {}).get("__file__") for name, m in sys.modules.copy().items()
    }
    return {name: p for name, p in places.items() if isinstance(p, str) and p.endswith(".py")}


def _own_modules() -> set[str]:
    """Those of them that are not installed, and their folders that have no `__init__.py`."""
    libraries = (*_LIBRARIES, *filter(_holds_installations, sys.path))
    files = {
        name
        for name, place in _sources().items()
        if name.partition(".")[0] not in _SHARED and not place.startswith(libraries)
        if os.path.isabs(place) and getattr(sys.modules.get(name), "__name__", "") == name  # noqa: PTH117
    }
    return files | {name.partition(".")[0] for name in files} & sys.modules.keys()


@functools.cache
def _holds_installations(folder: str) -> bool:
    """As a folder does that `pip install --target` or a cluster's modules put on PYTHONPATH."""
    is_named = folder.endswith(("site-packages", "dist-packages"))
    return bool(folder) and (is_named or any(Path(folder).glob("*.dist-info")))


def _digest(place: str) -> str:
    with contextlib.suppress(OSError):
        return hashlib.blake2b(Path(place).read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    return ""
