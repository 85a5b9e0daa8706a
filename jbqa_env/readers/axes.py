"""What each axis of an array means, and bringing it to [samples, antennas, users]."""

import itertools
import math
from typing import Any

import numpy as np

from jbqa_env.arrays import Array, ComplexArray
from jbqa_env.checks import one_of
from jbqa_env.config import SystemConfig
from jbqa_env.readers.variables import ChannelFileError, Variable, join_parts

# "part" is an axis of real and imaginary parts, and "_" one of length one.
_NAMES = {name: name for name in ("sample", "time", "antenna", "user", "part", "_")} | {
    "subcarrier": "sample"
}


def parse_axes(axes: str) -> list[str]:
    if not isinstance(axes, str):
        raise ValueError(f"axes is a string such as 'antenna,user,sample', not {axes!r}.")
    words = axes.lower().replace(",", " ").split()
    names = [_NAMES[one_of("axis name", word.removesuffix("s"), _NAMES)] for word in words]
    if names.count("antenna") != 1 or names.count("user") > 1 or names.count("part") > 1:
        raise ValueError(f"--axes {axes} must name antenna once, and user and part at most once.")
    return names


def resolve_axes(
    variable: Variable, label: str, axes: str | None, config: SystemConfig
) -> list[str]:
    """A name for each axis. Names beyond the last axis stand for axes of length one."""
    if variable.axes is not None:
        if axes is not None and parse_axes(axes) != parse_axes(variable.axes):
            raise ChannelFileError(f"{label} has the axes {variable.axes}. Leave out --axes.")
        axes = variable.axes
    if axes is None:
        return _infer(variable, label, config)

    names, shape = parse_axes(axes), variable.shape
    if len(names) < len(shape) and len(names) == sum(size != 1 for size in shape):
        names = _spread(names, shape)
    if any(size != 1 for size in shape[len(names) :]):
        raise ChannelFileError(
            f"{label} has shape {shape}, but --axes {axes} names {len(names)} axes. Name each as "
            "sample, antenna, user, part (real and imaginary), or _ where its length is one."
        )
    names += ["_"] * (len(shape) - len(names))
    for name, size in itertools.zip_longest(names, shape, fillvalue=1):
        if (name == "_" and size != 1) or (name == "part" and (size, variable.kind) != (2, "real")):
            raise ChannelFileError(
                f"{label} is {variable.kind} with shape {shape}, which --axes {axes} does not fit: "
                "_ is for an axis of length one, and part for one of two real numbers."
            )
    return names


def split_columns(table: Variable, label: str, axes: str | None) -> Variable:
    """A table of bare reals, with its columns cut into two axes where `axes` puts the parts."""
    names = parse_axes(axes) if axes else []
    if "part" not in names[1:] or len(names) > 3:
        raise ChannelFileError(
            f"{label} has {table.shape[1]} columns of real numbers, and no header that pairs them. "
            "With an antenna per row, give --axes antenna,user,part if real and imaginary columns "
            "alternate, or --axes antenna,part,user if the real ones come first."
        )
    shape = (len(values := table.load()), *((2, -1) if names[1] == "part" else (-1, 2)))
    return Variable.of(table.name, values.reshape(shape))


def arrange(values: Array, names: list[str], timed: bool = False) -> ComplexArray:
    """[samples, antennas, users], with all sample axes merged."""
    names = names + ["user"] * ("user" not in names)
    values = values.reshape(values.shape + (1,) * (len(names) - values.ndim))
    if "part" in names:
        values = join_parts(*np.moveaxis(values, names.index("part"), 0))
        names = [name for name in names if name != "part"]
    kept = ["time", "antenna", "user"][not timed :]
    values = np.moveaxis(values, [names.index(name) for name in kept], range(-len(kept), 0))
    dtype: Any = np.complex64 if values.dtype.type in (np.complex64, np.float32) else np.complex128
    return np.array(values, dtype, order="C").reshape(-1, *values.shape[-len(kept) :])


def _infer(variable: Variable, label: str, config: SystemConfig) -> list[str]:
    sizes = [size for size in variable.shape if size != 1]
    parts = ["part"] if variable.kind == "real" and len(sizes) > 1 and sizes[-1] == 2 else []
    sizes = sizes[: len(sizes) - len(parts)]
    if variable.kind == "real" and not parts and 2 in sizes and len(sizes) > 2:
        raise ChannelFileError(
            f"{label} is real with shape {variable.shape}, so an axis of two may hold real and "
            "imaginary parts. Name the axes, with that one as part: --axes part,antenna,user."
        )
    roles = (["antenna", "user"] + ["sample"] * len(sizes))[: len(sizes)]
    orders = list(dict.fromkeys(itertools.permutations(roles))) if 0 < len(sizes) <= 4 else []

    def length(order: tuple[str, ...], name: str) -> int:
        return math.prod(size for role, size in zip(order, sizes, strict=True) if role == name)

    fitting = [order for order in orders if length(order, "antenna") == config.n_antennas]
    if len({order.index("antenna") for order in fitting}) == 1:
        exact = [order for order in fitting if length(order, "user") == config.n_users]
        fitting = exact or fitting
    if len(fitting) == 1:
        return _spread([*fitting[0], *parts], variable.shape)

    if fitting:
        cause = "which can be read in more than one way"
    else:
        cause = f"and no axis matches n_antennas={config.n_antennas}"
    choices = [f"--axes {','.join((*order, *parts))}" for order in (fitting or orders)[:6]]
    raise ChannelFileError(
        f"{label} has shape {variable.shape}, {cause}.\n"
        f"Name the axes: {' or '.join(choices or ['--axes sample,antenna,user'])}."
    )


def _spread(names: list[str], shape: tuple[int, ...]) -> list[str]:
    """Names of the longer axes, with "_" put in for those of length one."""
    remaining = iter(names)
    return ["_" if size == 1 else next(remaining) for size in shape]
