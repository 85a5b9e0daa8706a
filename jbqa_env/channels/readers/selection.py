"""Which of a file's variables holds the channels."""

import dataclasses
import re
from functools import partial

from jbqa_env.base.arrays import Array
from jbqa_env.channels.readers.axes import resolve_axes
from jbqa_env.channels.readers.variables import (
    ChannelFileError,
    Reader,
    Variable,
    join_parts,
    part_of,
)
from jbqa_env.system.config import SystemConfig

_LISTED = 40
_CHANNEL_NAME = re.compile(r"(?i)h|h_.*|chan.*")  # Other cells give way to a plain array.


def select_variable(
    variables: list[Variable],
    file_name: str,
    key: str | None,
    axes: str | None,
    config: SystemConfig,
) -> Variable:
    """The variable that `key` names, or else the only one that could be channels."""
    joined = with_pairs_joined(variables)
    more = [f"and {len(joined) - _LISTED} more"] * (len(joined) > _LISTED)
    contents = "\nIt holds:\n  " + "\n  ".join([*map(str, joined[:_LISTED]), *more] or ["nothing"])
    if key is not None:
        variable = _find(key, variables, joined)
        if variable is None or not variable.is_numeric:
            raise ChannelFileError(f"{file_name} has no numeric array {key!r}.{contents}")
        return variable

    distinct = {variable.identity or variable.name: variable for variable in reversed(joined)}
    numeric = [variable for variable in reversed(distinct.values()) if variable.is_numeric]
    if len(distinct) == len(numeric) == 1:
        return numeric[0]
    matrices = [v for v in numeric if v.axes or sum(size > 1 for size in v.shape) >= 2]
    matrices = [v for v in matrices if not _is_half_of(v, matrices)]
    if any(v.kind == "complex" and not v.is_stacked and _fits(v, axes, config) for v in matrices):
        matrices = [v for v in matrices if not v.is_stacked or _CHANNEL_NAME.fullmatch(v.name)]
    # Real arrays are mostly positions and the like, so one must fit to count.
    reals = [v for v in matrices if v.kind == "real" and _fits(v, axes, config)]
    split = [v for v in reals if 2 in v.shape and sum(size > 1 for size in v.shape) > 2]
    candidates = [v for v in matrices if v.kind == "complex"] + split or reals
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        choices = " or ".join(f"--key {variable.name}" for variable in candidates[:6])
        raise ChannelFileError(
            f"{file_name} has several arrays that could be channels. Give {choices}.{contents}"
        )
    advice = " If one of these is, name it with --key and its axes with --axes." * bool(numeric)
    raise ChannelFileError(
        f"No array in {file_name} looks like a channel matrix.{advice}{contents}"
    )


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


def _is_half_of(variable: Variable, others: list[Variable]) -> bool:
    """Whether links have joined it into a pair under other names."""
    return any(isinstance(v.identity, tuple) and variable.identity in v.identity for v in others)


def _find(key: str, variables: list[Variable], joined: list[Variable]) -> Variable | None:
    key = key.strip().lstrip("/")
    for variable in joined:
        if variable.name in (key, key.replace(".", "/")):
            return variable
    for variable in joined:
        # Half a pair, or its stem, means the pair: a real part alone would be a wrong channel.
        halves = variable.name.split("+")
        if len(halves) == 2 and (key in halves or part_of(f"{key} re") == part_of(halves[0])):
            return variable
    reals = {variable.name: variable for variable in variables if variable.kind == "real"}
    match [reals.get(name.strip()) for name in re.split("[+,]", key)]:
        case [Variable() as real, Variable() as imaginary] if real.shape == imaginary.shape:
            return _pair(real, imaginary)
    return None


def _fits(variable: Variable, axes: str | None, config: SystemConfig) -> bool:
    if axes is None:
        return config.n_antennas in variable.shape
    try:
        resolve_axes(variable, variable.name, axes, config)
    except ChannelFileError:
        return False
    return True
