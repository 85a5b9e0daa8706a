"""The one way in which this project calls Numba."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from jbqa_env.runtime.cache import ForgivingCache

Function = TypeVar("Function", bound=Callable[..., Any])

# A real call would pass every array of a tuple word by word, which costs a third of the speed.
_INLINED = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cache it on disk, and run it without the GIL.

    It may not return a tuple of arrays, nor take a NumPy `Generator`. Numba converts those without
    checking for errors, and so turns Ctrl-C into a SystemError or a crash.
    """
    # Numba keys its cache on the function's own file, and would keep stale machine code after a
    # change to a kernel that it calls. It names cache files after the qualified name, so a digest
    # there covers the neighboring files and this package.
    folder = Path(inspect.getfile(function)).parent
    function.__qualname__ += f"_{_digest(Path(__file__).parent)}{_digest(folder)}"
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    compiled._cache = ForgivingCache(function)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Compile `function` into the kernels that call it. Python cannot call it.

    It may not create or return arrays, and so is spared Numba's atomic reference counting.
    """
    return cast(Function, numba.njit(function, _nrt=False, **_INLINED))


def array_maker(function: Function) -> Function:
    """A `subroutine` that may create and return arrays."""
    return cast(Function, numba.njit(function, _nrt=True, **_INLINED))


def passage(function: Function) -> Function:
    """Paste `function` into the kernel that calls it, before anything is compiled.

    It is for code that calls large kernels, since Numba optimizes those again in each caller.
    """
    return cast(Function, numba.njit(function, inline="always", error_model="numpy"))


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
            self._code[function] = function.compile(tuple(map(numba.typeof, arguments)))
        return self._code[function](*arguments)


@functools.cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.blake2b(sources, digest_size=4).hexdigest()
