"""A job board, from which threads take blocks of rows without the GIL.

One thread posts a job, and posts no other until it is finished. Every thread then takes one block
at a time, so a core that wakes late or runs slowly just takes fewer.
"""

import os
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils

from jbqa_env.base.arrays import BoolArray, IntArray
from jbqa_env.runtime.compiler import outer_kernel, subroutine
from jbqa_env.runtime.lanes import native

# Lets any other thread that wants this core have it, and otherwise returns at once.
_give_way = types.ExternalFunction(
    "SwitchToThread" if os.name == "nt" else "sched_yield", types.intc()
)


class Board(NamedTuple):
    blocks: IntArray  # [n, 3] job, first row, and end of the rows
    untaken: IntArray  # [1] blocks that no thread has begun
    unfinished: IntArray  # [1]

    @classmethod
    def for_rows(cls, count: int) -> "Board":
        return cls(np.zeros((count, 3), np.int64), np.zeros(1, np.int64), np.zeros(1, np.int64))


@outer_kernel
def post(board: Board, job: int, chosen: BoolArray, size: int) -> None:
    """Offer the chosen rows in blocks of up to `size` consecutive ones."""
    blocks, count = board.blocks, 0
    for row in range(len(chosen)):
        if not chosen[row]:
            continue
        if not count or blocks[count - 1, 2] < row or row - blocks[count - 1, 1] == size:
            blocks[count, 0], blocks[count, 1] = job, row
            count += 1
        blocks[count - 1, 2] = row + 1
    board.unfinished[0] = count
    _write(board.untaken, count)


@subroutine
def take(board: Board, patience: int) -> int:
    """The index of a block that is now this thread's, or -1 if none came within `patience`."""
    while True:
        untaken = read_counter(board.untaken)
        if untaken:
            if _replace(board.untaken, untaken, untaken - 1):
                return int(untaken - 1)
        elif patience:
            patience -= 1
            _give_way()
        else:
            return -1


@subroutine
def finish(board: Board) -> None:
    """Report one block as done, and make what this thread wrote visible to the others."""
    _add(board.unfinished, -1)


@outer_kernel
def is_finished(board: Board, patience: int) -> bool:
    """Whether all blocks are done, or get done within `patience` more looks."""
    for _ in range(patience):
        if not read_counter(board.unfinished):
            break
        _give_way()
    return not read_counter(board.unfinished)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0]).data


@native
def read_counter(_: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load_atomic(address, "acquire", 8, typ=context.get_value_type(types.int64))

    return types.int64(counter), generate


@native
def _write(_: Any, counter: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        builder.atomic_rmw("xchg", address, values[1], "release")
        return context.get_dummy_value()

    return types.none(counter, types.int64), generate


@native
def _add(_: Any, counter: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.atomic_rmw("add", address, values[1], "acq_rel")

    return types.int64(counter, types.int64), generate


@native
def _replace(_: Any, counter: Any, old: Any, new: Any) -> Any:
    """Set the counter to `new` if it still holds `old`, and tell whether it did."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.extract_value(builder.cmpxchg(address, *values[1:], "acq_rel", "acquire"), 1)

    return types.boolean(counter, types.int64, types.int64), generate
