"""Results as named arrays, with a row for each problem or episode."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jbqa_env import Allocation, CombinerAllocation
from jbqa_env.base.arrays import Array, BoolArray
from jbqa_oracle.own_solvers import MethodError

Columns = dict[str, Array]


def stacked(name: str, rows: Sequence[Mapping[str, Any]]) -> Columns:
    """The columns of a method's single rows."""
    check_one_kind(name, [row.keys() for row in rows])
    return {field: np.array([row[field] for row in rows]) for field in rows[0]}


def joined(name: str, parts: Sequence[Mapping[str, Array]]) -> Columns:
    """A method's columns, from those of consecutive rows."""
    check_one_kind(name, [part.keys() for part in parts])
    return {field: np.concatenate([part[field] for part in parts]) for field in parts[0]}


def check_one_kind(name: str, fields: Sequence[Collection[str]]) -> None:
    if len(set(map(frozenset, fields))) > 1:
        raise MethodError(name, "It must return the same kind of allocation for every problem.")


def as_records(columns: Columns) -> Array:
    """One array with a field for each column, as it is stored and sent."""
    count = len(next(iter(columns.values())))
    records = np.zeros(count, [(name, v.dtype, v.shape[1:]) for name, v in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records


def allocation_in(columns: Mapping[str, Array], row: Any) -> Allocation | CombinerAllocation:
    """The allocation at this index."""
    names = ("codewords", "bits", "powers", "precoders", "combiner")
    codewords, bits, powers, precoders, combiner = (
        columns[name][row] if name in columns else None for name in names
    )
    assert bits is not None and powers is not None
    if codewords is None:
        return CombinerAllocation(combiner, bits, powers)
    return Allocation(codewords, bits, powers, precoders)


def has_own_powers(columns: Columns) -> BoolArray:
    """In each row, whether the powers are other than those of JBQA's power control."""
    if "own_powers" in columns:
        return columns["own_powers"]
    return ~np.isclose(columns["objective"], columns.get("reward", np.nan), 1e-6, 0)
