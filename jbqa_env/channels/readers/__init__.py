"""Channel files as other tools save them. No reader unpickles, and none guesses."""

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from jbqa_env.base.arrays import Array, ComplexArray
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.channels.readers.axes import (
    AxesError,
    check_orientation,
    check_user_antennas,
    resolve_axes,
    split_columns,
)
from jbqa_env.channels.readers.band import NO_SQUINT, name_subcarriers, with_delays
from jbqa_env.channels.readers.bundled import BUNDLED, bundled_variables
from jbqa_env.channels.readers.formats import list_variables
from jbqa_env.channels.readers.layouts import RAW_PATHS, delays_among, may_be_raw_paths, with_paths
from jbqa_env.channels.readers.offers import advise
from jbqa_env.channels.readers.selection import select_variable
from jbqa_env.channels.readers.stored import StoredChannels
from jbqa_env.files.lookup import split_key
from jbqa_env.files.variables import (
    MAX_LAZY_VALUES,
    MAX_VALUES,
    FileError,
    Variable,
    check_size,
)
from jbqa_env.system.config import MAX_ANTENNAS, SystemConfig

__all__ = ["BUNDLED", "arrange_channels", "open_channels", "read_channels"]

logger = logging.getLogger("jbqa")

Needs = Callable[[StoredChannels], Mapping[str, object]]


def read_channels(
    path: PathLike,
    key: str | None = None,
    axes: str | None = None,
    config: SystemConfig | None = None,
) -> ComplexArray:
    """Read all channels in a file.

    What it infers is logged to the logger "jbqa". If the file can be read in several ways, it
    raises a `ValueError` that lists the `key` or the `axes` to choose from.

    Args:
        path: A .mat, .npy, .npz, HDF5 or CSV file, a DeepMIMO 4 folder, or a bundled name such as
            "munich".
        key: The variable to read. "a+b" joins the real parts `a` with the imaginary parts `b`.
        axes: The variable's axes in the order that its author sees, such as "antenna,user,sample".
        config: Its `n_antennas` and `n_users` tell the axes apart if `axes` is not given.

    Returns:
        Complex linear amplitude gains of shape [samples, antennas, users]. A pool of U users has
        the shape [1, N, U]. A user with T antennas has T adjacent columns. If `config` has several
        subcarriers, the shape is [samples, subcarriers, antennas, users].

    Example:
        >>> jbqa.read_channels("munich").shape
        (1, 64, 600)
    """
    config = config or SystemConfig()
    return _split_band(open_channels(path, key, axes, config).whole(), config)


def arrange_channels(
    array: Array, name: str, axes: str | None, config: SystemConfig
) -> ComplexArray:
    """The same for an array in memory."""
    return _split_band(open_array(array, name, axes, config).whole(), config)


def _split_band(channels: ComplexArray, config: SystemConfig) -> ComplexArray:
    return channels.reshape(len(channels), *config.channel_shape[:-2], -1, channels.shape[2])


def open_channels(
    path: PathLike,
    key: str | None,
    axes: str | None,
    config: SystemConfig,
    timed: bool = False,
    needs: Needs = lambda channels: {},
) -> StoredChannels:
    """As `read_channels`, but no value is read yet.

    Args:
        timed: whether one axis has to be time.
        needs: the settings that the caller would have to change for these channels, so that an
            error offers only axes that it would accept.
    """
    if path in BUNDLED:
        variables, path = bundled_variables(str(path), config), Path(path)
    else:
        path, own_key = split_key(path)
        if key is not None and own_key not in (None, key):
            raise ValueError(f"{path.name} has two keys, {own_key} and {key}. Give one.")
        variables, key = list_variables(path, config), key or own_key
    variable = select_variable(variables, path.name, key, axes, config)
    if key is None and len(variables) > 1 and variable.axes is None:
        logger.warning(f"{path.name}: reading the variable {variable.name}.")
    label = f"{variable.name} in {path.name}" if variable.name else path.name
    if variable.axes is None and (variable := with_paths(variable, variables, axes)).axes:
        logger.warning(f"{label}: its paths are summed, as with {option('axes', variable.axes)}.")
    return _opened(variable, label, axes, config, timed, needs, variables)


def open_array(
    array: Array,
    name: str,
    axes: str | None,
    config: SystemConfig,
    timed: bool = False,
    needs: Needs = lambda channels: {},
) -> StoredChannels:
    variable = Variable.of("", array)
    if not variable.is_numeric:
        raise ValueError(f"{name} must hold numbers, not {variable.kind}.")
    if timed and axes is None and array.ndim == 3:
        axes = "time,antenna,user"
    if axes is None and config.n_subcarriers > 1 and array.shape[-3:-1] == config.channel_shape[:2]:
        axes = "sample," * (array.ndim - 3) + "subcarrier,antenna,user"  # the package's own order
    return _opened(variable, name, axes, config, timed, needs)


def _opened(
    variable: Variable,
    label: str,
    axes: str | None,
    config: SystemConfig,
    timed: bool,
    needs: Needs,
    neighbors: Sequence[Variable] = (),
) -> StoredChannels:
    def trial(offer: str) -> Mapping[str, object] | None:
        try:
            return needs(_interpret(variable, label, offer, config, timed, neighbors)[0])
        except ValueError:
            return None

    check_size(label, variable.shape, MAX_LAZY_VALUES if variable.is_lazy else MAX_VALUES)
    if variable.kind == "real" and 2 not in variable.shape and not variable.unpaired:
        raise _without_phases(label)  # whichever way it is read
    try:
        channels, notes = _interpret(variable, label, axes, config, timed, neighbors)
    except AxesError as doubt:
        advice = advise(variable, doubt.readings, config, timed, trial)
        raise FileError(f"{doubt}\n{advice}") from None
    for note in notes:
        logger.warning(note)
    return channels


def _interpret(
    variable: Variable,
    label: str,
    axes: str | None,
    config: SystemConfig,
    timed: bool,
    neighbors: Sequence[Variable],
) -> tuple[StoredChannels, list[str]]:
    """The variable under these axes, and what the user should be told about that reading."""
    if variable.advice and axes is None:
        readings = [each.split(",") for each in variable.readings]
        raise AxesError(f"{label} has shape {variable.shape}. {variable.advice}", readings)
    if variable.unpaired:
        variable = split_columns(variable, label, axes)
    names, notes = resolve_axes(variable, label, axes, config), list[str]()
    if config.n_subcarriers > 1 and "path" in names and "subcarrier" not in names:
        variable, axes = with_delays(variable, label, names, neighbors, config), None
        names = resolve_axes(variable, label, axes, config)
        (delays,) = delays_among(neighbors)
        notes.append(f"{label}: its paths have the delays {delays.name}. {NO_SQUINT}")
    if config.n_subcarriers > 1:
        is_inferred = axes is None and variable.axes is None
        names = name_subcarriers(variable, label, names, config, is_inferred)
    if axes is not None:
        notes += filter(None, [check_orientation(variable, label, names, config)])
    elif variable.axes is None:
        check_user_antennas(variable, label, names, config)
        reading = option("axes", ",".join(names))
        notes.append(f"{label}: shape {variable.shape} is read as {reading}.")
    if timed and names.count("time") != 1:
        raise AxesError(
            f"{label} has shape {variable.shape}, and tracking needs one axis to be time. The "
            "routes in the package are munich-routes.",
            [names],
        )
    channels = StoredChannels(variable, names, label, timed, config.n_subcarriers)
    if channels.n_antennas > MAX_ANTENNAS:
        raise ValueError(
            f"{label} would have {channels.n_antennas} antennas, over the limit of {MAX_ANTENNAS}. "
            "Check the axes."
        )
    if variable.kind == "real" and "part" not in names:
        raise _without_phases(label)
    if may_be_raw_paths(variable.shape, names):
        notes.append(f"{label}: check that its paths have their phases. {RAW_PATHS}")
    return channels, notes


def _without_phases(label: str) -> FileError:
    return FileError(
        f"{label} is real, as magnitudes or gains in dB are, but beams need the phases. Save the "
        "channel as complex numbers, such as 1+0i, or with an axis of its real and imaginary "
        f"parts, which {option('axes')} calls part."
    )
