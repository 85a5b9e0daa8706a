"""Memory and functions that are not Numba's, reached from a kernel by their addresses."""

import ctypes
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.core import cgutils

from jbqa_env.base.arrays import FloatArray
from jbqa_env.runtime.lanes import native

__all__ = ["Callback", "call_back", "call_pointer", "carray", "float32_pointer"]


@native
def float32_pointer(_: Any, address: Any) -> Any:
    kind = types.CPointer(types.float32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(address), generate


def call_pointer(builder: Any, address: Any, result: Any, arguments: list[Any]) -> Any:
    """Emit a call to the C function at an address."""
    pointer = builder.inttoptr(address, ir.PointerType())
    # An opaque pointer does not know its function's type, which llvmlite asks the callee for.
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    callee = SimpleNamespace(function_type=prototype, get_reference=pointer.get_reference)
    return builder.call(callee, arguments)


class Callback:
    """Python that a kernel can call, to change a matrix in place. It must outlive those calls.

    An error cannot pass through the kernel. It is kept, no more calls are made, and `check` raises
    it once the kernel has ended.
    """

    _PROTOTYPE = ctypes.CFUNCTYPE(
        None, ctypes.POINTER(ctypes.c_double), ctypes.c_ssize_t, ctypes.c_ssize_t
    )

    def __init__(self, function: Callable[[FloatArray], None]) -> None:
        errors = self._errors = list[BaseException]()

        def run(values: Any, rows: int, columns: int) -> None:
            try:
                if not errors:
                    function(np.ctypeslib.as_array(values, (rows, columns)))
            except BaseException as error:
                errors.append(error)

        self._pointer = self._PROTOTYPE(run)
        self.address = ctypes.c_size_t.from_buffer(self._pointer).value

    def check(self) -> None:
        if self._errors:
            error = self._errors[0]
            self._errors.clear()
            raise error


@native
def call_back(_: Any, address: Any, matrix: Any) -> Any:
    """Run the `Callback` at this address on a contiguous matrix of float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(matrix)(context, builder, values[1])
        shape = cgutils.unpack_tuple(builder, array.shape)
        call_pointer(builder, values[0], ir.VoidType(), [array.data, *shape])
        return context.get_dummy_value()

    return types.none(address, matrix), generate
