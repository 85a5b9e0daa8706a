"""NumPy's random generators inside kernels, through their C interface.

Numba would take each generator as an argument, at a cost per call that is greater than its draws.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from jbqa_env.arrays import FloatArray, IntArray
from jbqa_env.kernels.compiler import subroutine
from jbqa_env.kernels.lanes import native


def handles(streams: Sequence[np.random.Generator]) -> IntArray:
    """[streams, 2] addresses, which are good in this process for as long as the streams live."""
    interfaces = [stream.bit_generator.ctypes for stream in streams]
    pairs = [
        (ctypes.c_size_t.from_buffer(i.next_double).value, i.state_address) for i in interfaces
    ]
    return np.array(pairs, dtype=np.uintp)


@subroutine
def uniform(handle: IntArray) -> float:
    """The stream's `random()`. No other thread may be using it."""
    return float(_next_double(handle[0], handle[1]))


@subroutine
def fill_uniform(handle: IntArray, values: FloatArray) -> None:
    for i in range(len(values)):
        values[i] = uniform(handle)


@native
def _next_double(_: Any, function: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(ir.DoubleType(), [cgutils.voidptr_t])
        pointer = builder.inttoptr(values[0], prototype.as_pointer())
        return builder.call(pointer, [builder.inttoptr(values[1], cgutils.voidptr_t)])

    return types.float64(function, state), generate
