"""Finding a variable by its key, where real and imaginary parts may be two variables."""

import dataclasses
import os
import re
from functools import partial
from pathlib import Path

from jbqa_env.base.arrays import Array
from jbqa_env.base.outputs import PathLike
from jbqa_env.files.variables import FileError, Reader, Variable, join_parts, part_of

_LISTED = 40


def split_key(reference: PathLike) -> tuple[Path, str | None]:
    """The file and the key of "beams.mat:W". A drive's colon, or one in a file's name, is kept."""
    name, _, key = os.fspath(reference).rpartition(":")
    if len(name) > 1 and Path(name).is_file() and not Path(reference).exists():
        return Path(name), key.replace("\\", "/")  # A Windows path has turned the key's slashes.
    return Path(reference), None


def find_variable(key: str, variables: list[Variable], file_name: str) -> Variable:
    """The numeric array that a key names."""
    joined = with_pairs_joined(variables)
    variable = _find(key, variables, joined)
    if variable is None or not variable.is_numeric:
        raise FileError(f"{file_name} has no numeric array {key!r}.{list_contents(joined)}")
    return variable


def list_contents(variables: list[Variable]) -> str:
    """Lines to end a message with."""
    more = [f"and {len(variables) - _LISTED} more"] * (len(variables) > _LISTED)
    lines = "\n  ".join([*map(str, variables[:_LISTED]), *more] or ["nothing"])
    has_special = any(re.search("sparse|diagonal|permutation", each.kind) for each in variables)
    return f"\nIt holds:\n  {lines}" + "\nSave a special matrix W as full(W)." * has_special


def with_pairs_joined(variables: list[Variable]) -> list[Variable]:
    """Real arrays of one shape, named like H_re and H_im, become the complex H_re+H_im."""
    halves = {(part_of(v.name), v.shape): v for v in variables if v.kind == "real"}
    joined = list(variables)
    for (part, shape), real in halves.items():
        if part and part[1] == 0 and (imaginary := halves.get(((part[0], 1), shape))):
            joined[joined.index(real)] = _pair(real, imaginary)
            joined.remove(imaginary)
    return joined


def _pair(real: Variable, imaginary: Variable) -> Variable:
    name = f"{real.name}+{imaginary.name}"
    return dataclasses.replace(
        real,
        name=name,
        kind="complex",
        read=partial(_read_pair, real.read, imaginary.read),
        is_lazy=real.is_lazy and imaginary.is_lazy,
        identity=real.identity and (real.identity, imaginary.identity),
    )


def _read_pair(real: Reader, imaginary: Reader, index: tuple[slice, ...]) -> Array:
    return join_parts(real(index), imaginary(index))


def _find(key: str, variables: list[Variable], joined: list[Variable]) -> Variable | None:
    key = key.strip().lstrip("/")
    for variable in joined:
        if variable.name in (key, key.replace(".", "/")):
            return variable
    for variable in joined:
        # Half a pair, or its stem, means the pair: a real part alone would be misleading.
        halves = variable.name.split("+")
        if len(halves) == 2 and (key in halves or part_of(f"{key} re") == part_of(halves[0])):
            return variable
    reals = {variable.name: variable for variable in variables if variable.kind == "real"}
    match [reals.get(name.strip()) for name in re.split("[+,]", key)]:
        case [Variable() as real, Variable() as imaginary] if real.shape == imaginary.shape:
            return _pair(real, imaginary)
    return None
