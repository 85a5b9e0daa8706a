"""A user's own beams, as the setting `beam_matrix`."""

import hashlib
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.files.codebooks import check_real_codebook, read_matrix


class Record(dict[str, Any]):
    """Plain JSON to a file. Within one process, it also leads back to the object that it is of."""

    original: Any = None

    def of(self, original: object) -> "Record":
        self.original = original
        return self


class BeamMatrix:
    """A user's beams as columns of unit norm, [antennas, beams]. It is compared by value."""

    def __init__(self, columns: ComplexArray) -> None:
        self.columns, self.shape = columns, columns.shape
        self.digest = hashlib.blake2b((columns + 0).tobytes(), digest_size=8).hexdigest()
        columns.setflags(write=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BeamMatrix) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<{self.shape[0]} x {self.shape[1]} {self.digest}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> ComplexArray:
        return np.array(self.columns, dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return BeamMatrix, (self.columns,)

    @cached_property
    def record(self) -> Record:
        return Record(real=self.columns.real.tolist(), imag=self.columns.imag.tolist()).of(self)


def checked_beams(name: str, value: Any) -> BeamMatrix:
    if isinstance(value := getattr(value, "original", None) or value, BeamMatrix):
        return value
    if isinstance(value, str | os.PathLike):
        value = read_matrix(value, name)
    try:
        if isinstance(value, Mapping):
            value = np.array(value["real"]) + 1j * np.array(value["imag"])
        columns = np.array(value, complex, order="C")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, or a file: {error}.") from None
    if columns.ndim != 2 or not columns.size:
        raise ValueError(f"{name} has shape {columns.shape}, but must be [antennas, beams].")
    if np.isrealobj(value) and np.isfinite(columns).all():
        check_real_codebook(columns.real, name)
    peaks = np.abs(columns).max(axis=0)
    for column in np.flatnonzero(~(np.isfinite(peaks) & (peaks > 0))):
        state = "all zero" if peaks[column] == 0 else "NaN or infinite"
        raise ValueError(f"Column {column} of {name} is {state}, so it is no beam. Remove it.")
    norms = peaks * np.linalg.norm(columns / peaks, axis=0)
    return BeamMatrix(columns / np.where(np.abs(norms - 1) < 1e-14, 1, norms))
