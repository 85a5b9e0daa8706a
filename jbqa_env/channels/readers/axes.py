"""What each axis of an array means, and bringing it to [samples, antennas, users]."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jbqa_env.base.arrays import Array, ComplexArray
from jbqa_env.base.checks import one_of
from jbqa_env.base.spelling import option
from jbqa_env.channels.readers.layouts import known_readings
from jbqa_env.files.variables import FileError, Variable, join_parts
from jbqa_env.system.config import SystemConfig

SAMPLE_AXES = ("sample", "subcarrier", "time")
# "part" is an axis of real and imaginary parts, and "_" one of length one.
_NAMES = (*SAMPLE_AXES, "antenna", "beam", "user", "user_antenna", "path", "part", "_")
COLUMN_AXES = ("user", "user_antenna")
# A "band" is an axis of subcarriers that stay together in one sample.
_RANKS = {"band": 1, "antenna": 2, "beam": 2, "user": 3, "user_antenna": 4}


class AxesError(FileError):
    """The axes are in doubt. Its `readings` are the likeliest, of which some may not work."""

    def __init__(self, cause: str, readings: Sequence[Sequence[str]] = ()) -> None:
        super().__init__(cause)
        self.readings = [list(names) for names in readings]


def parse_axes(axes: str) -> list[str]:
    if not isinstance(axes, str):
        raise ValueError(f"axes is a string such as 'antenna,user,sample', not {axes!r}.")
    words = axes.lower().replace("-", "_").replace(",", " ").split()
    names = [one_of("axis name", word.removesuffix("s"), _NAMES) for word in words]
    if ("antenna" in names) == ("beam" in names) or max(
        map(names.count, ("beam", "user", "part"))
    ) > 1:
        raise ValueError(
            f"The axes {axes!r} must name antenna or else beam, and beam, user and part at most "
            "once."
        )
    return names


def length_of(names: list[str], shape: tuple[int, ...], *kinds: str) -> int:
    """How many entries the axes of these kinds have together."""
    return math.prod(size for name, size in zip(names, shape, strict=False) if name in kinds)


def resolve_axes(
    variable: Variable, label: str, axes: str | None, config: SystemConfig
) -> list[str]:
    """A name for each axis. Names beyond the last axis stand for axes of length one."""
    if variable.axes is not None:
        if axes is not None and _roles(parse_axes(axes)) != _roles(parse_axes(variable.axes)):
            raise FileError(f"{label} has the axes {variable.axes}. Leave out {option('axes')}.")
        axes = axes or variable.axes
    if axes is None:
        return _infer(variable, label, config)

    names, shape = parse_axes(axes), variable.shape
    if len(names) < len(shape) and len(names) == sum(size != 1 for size in shape):
        names = _spread(names, shape)
    if any(size != 1 for size in shape[len(names) :]):
        raise FileError(
            f"{label} has shape {shape}, but {axes!r} names {len(names)} axes. Name each as "
            "sample, subcarrier, time, antenna, beam, user, user_antenna, path, part (real and "
            "imaginary), or _ where its length is one."
        )
    names += ["_"] * (len(shape) - len(names))
    for name, size in itertools.zip_longest(names, shape, fillvalue=1):
        if (name == "_" and size != 1) or (name == "part" and (size, variable.kind) != (2, "real")):
            raise FileError(
                f"{label} is {variable.kind} with shape {shape}, which {axes!r} does not fit: "
                "_ is for an axis of length one, and part for one of two real numbers."
            )
    return names


def check_user_antennas(
    variable: Variable, label: str, names: list[str], config: SystemConfig
) -> None:
    """Refuse inferred axes, if one that they take for samples may be of the users' antennas."""
    for named in with_user_antennas([names], variable.shape, config):
        raise AxesError(
            f"{label} has shape {variable.shape}, whose axis of {config.n_user_antennas} may be "
            "the users' antennas or samples.",
            [named, names],
        )


def with_user_antennas(
    readings: list[list[str]], shape: tuple[int, ...], config: SystemConfig
) -> list[list[str]]:
    """Those that result when an axis of T samples is the users' antennas. K users come first."""
    found = [
        [*names[:axis], "user_antenna", *names[axis + 1 :]]
        for names in readings
        for axis, (name, length) in enumerate(zip(names, shape, strict=False))
        if name in SAMPLE_AXES and length == config.n_user_antennas > 1
    ]
    return sorted(found, key=lambda names: length_of(names, shape, "user") != config.n_users)


def check_orientation(
    variable: Variable, label: str, names: list[str], config: SystemConfig
) -> str | None:
    """MATLAB's h5write reverses the axes and leaves no mark, so names may be back to front.

    Returns a warning where they may be, and refuses them where they fit only in reverse.
    """
    if not variable.may_be_reversed:
        return None
    named = [name for name in names if name != "_"]
    shape = tuple(n for n in variable.shape if n != 1)
    if len(named) != len(shape):
        named, shape = names, variable.shape
    ours, theirs = (
        [length_of(order, shape, *kinds) for kinds in (("antenna", "beam"), ("user",))]
        for order in (named, named[::-1])
    )
    if ours == theirs or ("part" in named and length_of(named[::-1], shape, "part") != 2):
        return None
    reading = (
        f"{label} has shape {variable.shape}, which gives {ours[0]} antennas and {ours[1]} users"
    )
    doubt = f"{reading}. If MATLAB's h5write wrote it, its axes are reversed"
    if ours[0] != theirs[0] == config.n_antennas:
        confirm = f"If the axes are right, confirm them: {option('n_antennas', ours[0])}."
        raise AxesError(f"{doubt}. {confirm}", [named[::-1]])
    if ours[0] not in (theirs[0], config.n_antennas) or ours[1] != theirs[1] == config.n_users:
        return f"{doubt}, and are {','.join(named[::-1])}."
    return None


def split_columns(table: Variable, label: str, axes: str | None) -> Variable:
    """A table of bare reals, with its columns cut into two axes where `axes` puts the parts."""
    names = parse_axes(axes) if axes else []
    if "part" not in names[1:] or len(names) > 3:
        raise AxesError(
            f"{label} has {table.shape[1]} columns of real numbers, and no header that pairs them. "
            "Put part last if real and imaginary columns alternate, and second if the real ones "
            "come first.",
            [
                [rows, *(["part", columns] if real_first else [columns, "part"])]
                for rows, columns in (("antenna", "user"), ("user", "antenna"))
                for real_first in (False, True)
            ],
        )
    shape = (len(values := table.load()), *((2, -1) if names[1] == "part" else (-1, 2)))
    return Variable.of(table.name, values.reshape(shape))


def arrange(values: Array, names: list[str]) -> ComplexArray:
    """[samples, antennas, users·their antennas]. Axes of one kind are merged in their order."""
    values = values.reshape(values.shape + (1,) * (len(names) - values.ndim))
    if "part" in names:
        values = join_parts(*np.moveaxis(values, names.index("part"), 0))
        names = [name for name in names if name != "part"]
    dtype: Any = np.complex64 if values.dtype.type in (np.complex64, np.float32) else np.complex128
    for axis in np.flatnonzero([name == "path" for name in names]):
        values = values.sum(axis=int(axis), keepdims=True, dtype=dtype)
    if "beam" in names:
        values = np.fft.ifft(values, axis=names.index("beam"), norm="ortho")
    ranks = [_RANKS.get(name, 0) for name in names]
    rows = ("band", "antenna", "beam")
    sizes = (length_of(names, values.shape, *kinds) for kinds in (rows, COLUMN_AXES))
    return np.array(values.transpose(np.argsort(ranks, kind="stable")), dtype, order="C").reshape(
        -1, *sizes
    )


def _infer(variable: Variable, label: str, config: SystemConfig) -> list[str]:
    sizes = [size for size in variable.shape if size != 1]
    parts = ["part"] if variable.kind == "real" and len(sizes) > 1 and sizes[-1] == 2 else []
    sizes = sizes[: len(sizes) - len(parts)]
    if variable.kind == "real" and not parts and 2 in sizes and len(sizes) > 2:
        raise AxesError(
            f"{label} is real with shape {variable.shape}, so an axis of two may hold real and "
            "imaginary parts."
        )
    roles = (["antenna", "user"] + ["sample"] * len(sizes))[: len(sizes)]
    orders = list(dict.fromkeys(itertools.permutations(roles))) if 0 < len(sizes) <= 4 else []

    def length(order: tuple[str, ...], name: str) -> int:
        return math.prod(size for role, size in zip(order, sizes, strict=True) if role == name)

    fitting = [order for order in orders if length(order, "antenna") == config.n_antennas]
    if len({order.index("antenna") for order in fitting}) == 1:
        exact = [order for order in fitting if length(order, "user") == config.n_streams]
        fitting = exact or fitting
    readings = [_spread([*order, *parts], variable.shape) for order in fitting]
    known = known_readings(variable.shape[: len(variable.shape) - len(parts)], config.n_antennas)
    known = [names + parts for names in known]
    others = [each for each in readings if _roles(each) not in map(_roles, known)]
    if len(readings) == 1 and len(known) <= 1 and not (known and others):
        return readings[0]

    if known:
        cause = "which looks like DeepMIMO's or Sionna's layout, but that is not the only reading"
    elif fitting:
        cause = "which can be read in more than one way"
    else:
        cause = f"and no axis matches n_antennas={config.n_antennas}"
    offers = known + others if known else [[*order, *parts] for order in fitting or orders]
    offers = with_user_antennas(offers, variable.shape if known else (*sizes,), config) + offers
    raise AxesError(f"{label} has shape {variable.shape}, {cause}.", offers)


def _roles(names: list[str]) -> list[str]:
    """A user's antennas are samples unless they are named, so the one may stand for the other."""
    return ["sample" if name in (*SAMPLE_AXES, "user_antenna") else name for name in names]


def _spread(names: list[str], shape: tuple[int, ...]) -> list[str]:
    """Names of the longer axes, with "_" put in for those of length one."""
    remaining = iter(names)
    return ["_" if size == 1 else next(remaining) for size in shape]
