"""Numba's pipeline, rearranged so that a first run waits less.

Numba optimizes every function and turns it into machine code, and then does both again in each of
its callers. Here a function that only compiled code calls stays a *fragment* of LLVM's intermediate
form. Only an *entry*, which Python calls, becomes machine code, and only that is cached.
"""

import functools
import gc
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher

from jbqa_env.runtime.lowering import LeanCompiler


class _Fragment(JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> Any:
        """Without machine code, there is no Python environment to set in it."""
        return SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_functions(self, module: Any) -> None:
        """As Numba does it, but without setting the passes up for mere declarations."""
        module.data_layout = self._codegen._data_layout
        for function in (each for each in module.functions if not each.is_declaration):
            passes, builder = self._codegen._function_pass_manager()
            passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        """The entry that links it does this."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class FragmentCompiler(LeanCompiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Fragment(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _Entry(CPUDispatcher):  # type: ignore[misc]
    fragment: Callable[[], Any]

    @property
    def _numba_type_(self) -> Any:
        """What other kernels see in its place."""
        return types.Dispatcher(self.fragment())

    def compile(self, signature: Any) -> Any:
        collects = gc.isenabled()
        gc.disable()  # Compiling makes millions of objects, and nearly all of them stay in use.
        try:
            return super().compile(signature)
        finally:
            if collects:
                gc.enable()


def make_entry(dispatcher: Any, make_fragment: Callable[[], Any]) -> None:
    """Give a jitted function a twin for other kernels to call."""
    if type(dispatcher) is CPUDispatcher:
        dispatcher.__class__, dispatcher.fragment = _Entry, functools.cache(make_fragment)
