"""HDF5, which includes MATLAB's v7.3 and this project's datasets."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np

from jbqa_env.arrays import Array
from jbqa_env.config import SystemConfig
from jbqa_env.readers.formats import read_start
from jbqa_env.readers.variables import ChannelFileError, Variable, parsing

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def open_hdf5(path: Path) -> h5py.File:
    """Open for reading, or say plainly why that cannot be done."""
    read_start(path, 1)
    if not h5py.is_hdf5(path):
        raise ChannelFileError(
            f"{path} is not an HDF5 file: it begins with {read_start(path, 12)!r}."
        )
    with parsing(path):
        try:
            return h5py.File(path, "r")
        except OSError as error:
            if "unable to lock" not in str(error):
                raise
            raise ChannelFileError(
                f"{path} cannot be locked. Either a program is writing it, or this file system has "
                "no locks; in that case set HDF5_USE_FILE_LOCKING=FALSE."
            ) from None


def list_variables(path: Path, config: SystemConfig) -> list[Variable]:
    is_matlab = read_start(path, 6) == b"MATLAB"
    variables = []

    def visit(name: str, node: h5py.Group | h5py.Dataset) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and not name.startswith("#"):
            variables.append(_describe(path, name, node, is_matlab))

    with open_hdf5(path) as file, parsing(path):
        if {"format_version", "config"} <= file.attrs.keys() and "channel" in file:
            channel = _describe(path, "channel", file["channel"], is_matlab=False)
            return [dataclasses.replace(channel, axes="sample,antenna,user")]
        file.visititems(visit)
    return variables


def _describe(path: Path, name: str, node: h5py.Dataset, is_matlab: bool) -> Variable:
    def load() -> Array:
        with open_hdf5(path) as file, parsing(path):
            values = np.asarray(file[name][()])
        return values.T if is_matlab else values

    # MATLAB stores its axes in reverse, and its text and objects as integers.
    variable = Variable.lazy(name, node.shape[::-1] if is_matlab else node.shape, node.dtype, load)
    matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
    if "MATLAB_empty" in node.attrs:
        return dataclasses.replace(variable, shape=(0,))
    if not matlab_class.startswith(_MATLAB_NUMBERS):
        return dataclasses.replace(variable, kind=matlab_class)
    return variable
