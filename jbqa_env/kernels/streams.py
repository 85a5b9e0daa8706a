"""Uniform numbers from many NumPy generators in one call.

`Generator.random` takes and drops the GIL, and threads that do so once per environment spend
longer waiting for each other than drawing. This goes through NumPy's C interface instead.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from jbqa_env.arrays import FloatArray, IntArray
from jbqa_env.kernels.compiler import kernel
from jbqa_env.kernels.lanes import native


def draw_uniforms(streams: Sequence[np.random.Generator], count: int) -> FloatArray:
    """[streams, count]: each one's `random(count)`. No other thread may be using them."""
    if len(streams) == 1:
        return streams[0].random((1, count))
    interfaces = [stream.bit_generator.ctypes for stream in streams]
    functions = [ctypes.c_size_t.from_buffer(each.next_double).value for each in interfaces]
    states = [each.state_address for each in interfaces]
    return _draw(np.array([functions, states], dtype=np.uintp), count)


@kernel
def _draw(addresses: IntArray, count: int) -> FloatArray:
    uniforms = np.empty((addresses.shape[1], count))
    for row in range(len(uniforms)):
        function, state = addresses[0, row], addresses[1, row]
        for i in range(count):
            uniforms[row, i] = _next_double(function, state)
    return uniforms


@native
def _next_double(_: Any, function: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(ir.DoubleType(), [cgutils.voidptr_t])
        pointer = builder.inttoptr(values[0], prototype.as_pointer())
        return builder.call(pointer, [builder.inttoptr(values[1], cgutils.voidptr_t)])

    return types.float64(function, state), generate
