"""NumPy's .npy and .npz."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.files.formats import read_start
from jbqa_env.files.variables import (
    MAX_LAZY_VALUES,
    FileError,
    Pinned,
    Variable,
    parsing,
)


def list_variables(path: Path) -> list[Variable]:
    with parsing(path):
        if read_start(path, 2) != b"PK":
            with path.open("rb") as file:
                return [_describe(path, "", file, path.stat().st_size)]
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if m.filename.endswith(".npy")]
            if not members:
                raise FileError(
                    f"{path} is a zip archive without NumPy arrays. Save a spreadsheet as CSV, "
                    "and a torch tensor with numpy.save."
                )
            return [_describe(path, m.filename[:-4], archive.open(m), m.file_size) for m in members]


def _describe(path: Path, name: str, file: IO[bytes], size: int) -> Variable:
    """From the header alone, so that nothing is allocated for an array that will be refused."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0
        if is_first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, is_fortran, dtype = read_header(file)
    if dtype.hasobject:
        return Variable.other(name, shape, "pickled objects, which are never loaded")
    count = math.prod(shape)
    if count <= MAX_LAZY_VALUES and file.tell() + count * dtype.itemsize > size:
        raise EOFError(f"it is too short for an array of shape {shape}")
    if name:
        return Variable.of_type(name, shape, dtype, partial(_read_member, path, name))
    layout = {"dtype": dtype, "offset": file.tell(), "shape": shape, "order": "CF"[is_fortran]}
    return Variable.of_type(
        name, shape, dtype, partial(_read_part, Pinned(path), layout), is_lazy=True
    )


def _read_member(path: Path, name: str, index: tuple[slice, ...]) -> Array:
    with parsing(path), np.load(path, allow_pickle=False) as archive:
        return np.asarray(archive[name][index])


def _read_part(file: Pinned, layout: dict[str, Any], index: tuple[slice, ...]) -> Array:
    """Through a new map each time, since a lasting one would keep all that it has read resident."""
    file.check()
    with parsing(file.path):
        return np.array(np.memmap(file.path, mode="r", **layout)[index])
