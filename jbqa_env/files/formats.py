"""Telling a file's format from its first bytes."""

import importlib
from collections.abc import Callable
from pathlib import Path

from jbqa_env.files.variables import FileError, Variable

# Each names a module of this package with a `list_variables`, imported when it is needed.
_SIGNATURES = {
    b"\x93NUMPY": "numpy_files",
    b"PK\x03\x04": "numpy_files",
    b"MATLAB 5.0": "matlab",
    b"MATLAB 7.3": "hdf5",
    b"# Created by Octave": "octave",
    b"# name:": "octave",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_LFS_POINTER = b"version https://git-lfs."
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def list_variables(
    path: Path, read_table: Callable[[Path], list[Variable]] = lambda path: []
) -> list[Variable]:
    """What the file holds. `read_table` gives a meaning to the columns of delimited text."""
    if (module := _format_of(path)) is None:
        return read_table(path)
    return list(importlib.import_module(f"{__package__}.{module}").list_variables(path))


def read_start(path: Path, size: int) -> bytes:
    """The first bytes of a file, with a plain message if there are none to read."""
    if not path.is_file():
        raise FileError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}.")
    with path.open("rb") as file:
        start = file.read(max(size, len(_LFS_POINTER)))
    if not start:
        raise FileError(f"{path} is empty.")
    if start.startswith(_LFS_POINTER):
        raise FileError(f"{path} is only a Git LFS pointer. Fetch the file with: git lfs pull")
    return start[:size]


def is_hdf5(path: Path) -> bool:
    import h5py  # `import jbqa_env` does without it.

    return bool(h5py.is_hdf5(path))


def _format_of(path: Path) -> str | None:
    """The module that reads it, or None for delimited text."""
    start, suffix = read_start(path, 1024), path.suffix.lower()
    for signature, module in _SIGNATURES.items():
        if start.startswith(signature):
            return module
    if is_hdf5(path):
        return "hdf5"
    if (
        start[126:128] in (b"IM", b"MI") and suffix == ".mat"
    ):  # Some writers word the header freely.
        return "matlab"
    if suffix in _TEXT_SUFFIXES:
        return None
    cause = (
        f"is not really a {suffix} file" if suffix in _BINARY_SUFFIXES else "has an unknown type"
    )
    raise FileError(
        f"{path} {cause}: it begins with {start[:12]!r}. The file types that can be read are "
        f"{', '.join(_BINARY_SUFFIXES + _TEXT_SUFFIXES)}; in MATLAB, save with -v7 or -v7.3."
    )
