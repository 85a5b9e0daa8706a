"""The one way in which this project calls Numba."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

from jbqa_env.runtime.cache import KernelCache

# `staging` and `lowering` reach into Numba, so they are used only with versions that they know.
_KNOWN_NUMBAS = ("0.68.",)
staging: Any = None
if numba.__version__.startswith(_KNOWN_NUMBAS):
    with contextlib.suppress(ImportError, AttributeError):  # Doing without costs only time.
        from jbqa_env.runtime import lowering, staging

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cache it on disk, and run it without the GIL.

    It may not return a tuple of arrays, nor take a NumPy `Generator`. Numba converts those without
    checking for errors, and so turns Ctrl-C into a SystemError or a crash.
    """
    return _entry(function, _nrt=True)


def outer_kernel(function: Function) -> Function:
    """A `kernel` that only hands arrays on to others. It creates none, and counts no references."""
    return _entry(function, _nrt=False)


def subroutine(function: Function) -> Function:
    """Compile `function` into the kernels that call it. Python cannot call it.

    It may not create or return arrays, and so is spared Numba's atomic reference counting. It is
    inlined, since passing every array of a tuple word by word would cost a third of the speed.
    """
    return _fragment(function, _nrt=False, forceinline=True)


def array_maker(function: Function) -> Function:
    """A `subroutine` that may create and return arrays."""
    return _fragment(function, _nrt=True, forceinline=True)


def passage(function: Function) -> Function:
    """Paste `function` into the kernel that calls it, before anything is compiled."""
    return cast(Function, numba.njit(function, inline="always", error_model="numpy"))


def _entry(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_interpretation)
    own = {} if staging is None else {"pipeline_class": lowering.LeanCompiler}
    compiled = numba.njit(function, nogil=True, **_COMMON, **own, **options)
    if staging is not None:
        staging.make_entry(compiled, functools.partial(_fragment, function, **options))
    compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def _refuse_interpretation(*_: object) -> NoReturn:
    raise ValueError("JBQA's kernels cannot run as plain Python. Unset NUMBA_DISABLE_JIT.")


def _fragment(function: Function, **options: Any) -> Function:
    if staging is not None:
        options["pipeline_class"] = staging.FragmentCompiler
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_COMMON, **options))


def is_compiling() -> bool:
    """Whether another thread is compiling or loading a kernel."""
    lock = global_compiler_lock._lock
    if is_free := lock.acquire(blocking=False):
        lock.release()
    return not is_free


class Pinned:
    """Calls kernels whose arguments keep their types, and chooses the machine code only once.

    Numba would inspect every array of every tuple in each call, for as long as a small job takes.
    """

    def __init__(self) -> None:
        self._code: dict[Any, Callable[..., Any]] = {}

    def __reduce__(self) -> tuple[type["Pinned"], tuple[()]]:
        return Pinned, ()

    def call(self, function: Any, *arguments: Any) -> Any:
        if function not in self._code:
            if function is _refuse_interpretation:
                function()
            self._code[function] = function.compile(tuple(map(numba.typeof, arguments)))
        return self._code[function](*arguments)
