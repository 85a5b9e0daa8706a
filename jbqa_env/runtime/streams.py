"""NumPy's random generators inside kernels, through their C interface.

A kernel takes a stream as a handle, since a `Generator` is slow and unsafe to pass: see `kernel`.
"""

import ctypes
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types

from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.runtime.addresses import call_pointer
from jbqa_env.runtime.compiler import subroutine
from jbqa_env.runtime.lanes import native

Handle: TypeAlias = IntArray  # [2] the addresses of a function and of its state


def handles(streams: Sequence[np.random.Generator]) -> IntArray:
    """A `Handle` for each stream, which is good in this process for as long as the stream lives."""
    interfaces = [stream.bit_generator.ctypes for stream in streams]
    pairs = [
        (ctypes.c_size_t.from_buffer(i.next_double).value, i.state_address) for i in interfaces
    ]
    return np.array(pairs, dtype=np.uintp)


@subroutine
def uniform(handle: Handle) -> float:
    """The stream's `random()`. No other thread may be using it."""
    return float(_next_double(handle[0], handle[1]))


@subroutine
def fill_uniform(handle: Handle, values: FloatArray) -> None:
    for i in range(len(values)):
        values[i] = uniform(handle)


@native
def _next_double(_: Any, function: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state = builder.inttoptr(values[1], ir.PointerType())
        return call_pointer(builder, values[0], ir.DoubleType(), [state])

    return types.float64(function, state), generate
