"""Channel files as other tools save them. No reader unpickles, and none guesses."""

import logging
from pathlib import Path

import numpy as np

from jbqa_env.arrays import Array, ComplexArray
from jbqa_env.config import MAX_ANTENNAS, SystemConfig
from jbqa_env.outputs import PathLike
from jbqa_env.readers.axes import arrange, resolve_axes, split_columns
from jbqa_env.readers.formats import list_variables
from jbqa_env.readers.selection import select_variable
from jbqa_env.readers.variables import Variable, check_size

__all__ = ["arrange_channels", "read_channels"]

logger = logging.getLogger("jbqa")

BUNDLED = {
    name: Path(__file__).parents[1] / "data" / f"{name}.npz" for name in ("munich", "munich-routes")
}


def read_channels(
    path: PathLike,
    key: str | None = None,
    axes: str | None = None,
    config: SystemConfig | None = None,
    *,
    timed: bool = False,
) -> ComplexArray:
    """All channels in a file, as [samples, antennas, users]. A pool of U users is [1, N, U].

    What is inferred is logged to the "jbqa" logger. Where there is more than one reading, the
    `ValueError` lists what the file holds, and the `key` or `axes` to give.

    Args:
        path: a .mat, .npy, .npz, HDF5 or CSV file, or "munich" for the pool in the package.
        key: the variable to read; "a+b" joins real parts a with imaginary parts b.
        axes: the variable's axes as its author sees them, such as "antenna,user,sample".
        config: its `n_antennas` and `n_users` tell the axes apart when `axes` is not given.
        timed: keep the axis that is named time, and return [samples, times, antennas, users].
    """
    config = config or SystemConfig()
    if is_bundled := path in BUNDLED:
        path = BUNDLED[str(path)]
    path = Path(path)
    variables = list_variables(path, config)
    variable = select_variable(variables, path.name, key, axes, config)
    if key is None and len(variables) > 1 and variable.axes is None and not is_bundled:
        logger.warning(f"{path.name}: reading the variable {variable.name}.")
    label = f"{variable.name} in {path.name}" if variable.name else path.name
    return _load(variable, label, axes, config, timed)


def arrange_channels(
    array: Array, name: str, axes: str | None, config: SystemConfig, *, timed: bool = False
) -> ComplexArray:
    """The same for an array in memory."""
    variable = Variable.of("", array)
    if not variable.is_numeric:
        raise ValueError(f"{name} must hold numbers, not {variable.kind}.")
    if timed and axes is None and array.ndim == 3:
        axes = "time,antenna,user"
    return _load(variable, name, axes, config, timed)


def _load(
    variable: Variable, label: str, axes: str | None, config: SystemConfig, timed: bool
) -> ComplexArray:
    check_size(label, variable.shape)
    if variable.unpaired:
        variable = split_columns(variable, label, axes)
    names = resolve_axes(variable, label, axes, config)
    if timed and names.count("time") != 1:
        raise ValueError(
            f"{label} has shape {variable.shape}, and tracking needs one axis to be time. Name it, "
            "as in --axes time,antenna,user. The routes in the package are munich-routes."
        )
    if (
        n_antennas := dict(zip(names, variable.shape, strict=False)).get("antenna", 1)
    ) > MAX_ANTENNAS:
        raise ValueError(
            f"{label} would have {n_antennas} antennas, over the limit of {MAX_ANTENNAS}. "
            "Check the axes."
        )
    values = variable.load()
    if not np.isfinite(values).all():
        place = tuple(map(int, np.unravel_index(np.isfinite(values).argmin(), values.shape)))
        raise ValueError(
            f"{label} is NaN or infinite at index {place}, counting from 0. "
            "Give a blocked user zeros instead."
        )
    if not values.any():
        raise ValueError(f"{label} is all zero. At least one user must reach the array.")
    if axes is None and variable.axes is None:
        logger.warning(f"{label}: shape {variable.shape} is read as --axes {','.join(names)}.")
    if variable.kind == "real" and "part" not in names:
        logger.warning(f"{label} is real, so all imaginary parts are taken as zero.")
    return arrange(values, names, timed)
