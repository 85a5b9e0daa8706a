"""Wideband channels from files: a subcarrier axis, or paths with their delays."""

import dataclasses
import json
import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray
from jbqa_env.base.spelling import option
from jbqa_env.channels.channel_model import across_band, delay_factors
from jbqa_env.channels.readers.axes import AxesError
from jbqa_env.channels.readers.layouts import delays_among
from jbqa_env.files.variables import (
    FileError,
    Variable,
    join_parts,
    parsing,
)
from jbqa_env.system.config import SystemConfig

logger = logging.getLogger("jbqa")

_LONGEST_DELAY = 1e-2  # s. A longer one is in another unit.
NO_SQUINT = "Its array response is the carrier's on every subcarrier, so it has no beam squint."


def name_subcarriers(
    variable: Variable, label: str, names: list[str], config: SystemConfig, is_inferred: bool
) -> list[str]:
    """The names, if one axis among them has enough subcarriers.

    An axis that was taken for samples becomes that one, if nothing else can be meant.
    """
    wanted, sizes = config.n_subcarriers, dict(enumerate(variable.shape))
    axes = [axis for axis, name in enumerate(names) if name == "subcarrier"]
    if len(axes) == 1 and (held := sizes.get(axes[0], 1)) < wanted:
        raise FileError(
            f"{label} has {held} subcarrier{'s' * (held > 1)}, fewer than n_subcarriers={wanted}. "
            f"Use {option('n_subcarriers', held)}."
        )
    if len(axes) == 1:
        return names
    loose = [axis for axis, name in enumerate(names) if name == "sample" and sizes.get(axis, 1) > 1]
    readings = [
        [*names[:axis], "subcarrier", *names[axis + 1 :]] for axis in loose if sizes[axis] >= wanted
    ]
    # A lone axis of F may as well be F flat samples.
    is_clear = is_inferred and len(readings) == 1 < len(loose)
    if is_clear and sizes[readings[0].index("subcarrier")] == wanted:
        return readings[0]
    flat = option("n_subcarriers", 1)
    if axes or (readings and variable.axes is None):
        raise AxesError(
            f"{label} has shape {variable.shape}, and n_subcarriers={wanted} needs exactly one "
            f"axis to be named subcarrier. If the channels are flat, use {flat}.",
            readings,
        )
    raise FileError(
        f"{label} has shape {variable.shape}, with no axis of {wanted} or more subcarriers, and no "
        f"path delays. Use {flat}, or wideband channels such as "
        f"{option('channels', 'munich-wideband')}. If a shorter axis holds subcarriers, name it "
        "so, and ask for no more."
    )


def surveyed(path: Path, held: dict[str, Variable], config: SystemConfig) -> list[Variable]:
    """The variables of a pool from `jbqa raytrace` or `jbqa channels`, or if needed its paths.

    `paths` is [users, paths, 4]: delay, the sine of the angle, and the gain's two parts. `taps` is
    [users, paths, 1 + 2N]: delay, and the two parts of each antenna's gain.
    """
    table, flat = held.get("paths") or held.get("taps"), held.get("channels")
    if flat:
        axes = "time,user,antenna" if len(flat.shape) == 3 else "user,antenna"
        held = held | {"channels": dataclasses.replace(flat, axes=axes)}
    if table is None or (flat and config.n_subcarriers == 1):
        return list(held.values())
    with parsing(path), np.load(path) as archive:
        frequency, rows = json.loads(archive["survey"].item())["frequency"], archive[table.name]
    check_carrier(path.name, frequency, config)
    if table.name == "taps":
        logger.warning(f"{path.name}: {NO_SQUINT}")
    shape = (config.n_subcarriers, flat.shape[-1] if flat else config.n_antennas, len(rows))
    read = partial(_read_surveyed, table.name, rows, config, shape[1])
    axes = "subcarrier,antenna,user"
    return [Variable("channels", shape, "complex", read, is_lazy=True, axes=axes)]


def check_carrier(label: str, frequency: float, config: SystemConfig) -> None:
    """Refuse paths of another carrier, since the beam squint across a band depends on it."""
    if config.n_subcarriers > 1 and not np.isclose(frequency, config.carrier_frequency):
        raise FileError(
            f"{label} was made at {frequency:g} Hz, but carrier_frequency is "
            f"{config.carrier_frequency:g}. Use {option('carrier_frequency', float(frequency))}."
        )


def _read_surveyed(
    kind: str, rows: FloatArray, config: SystemConfig, n_antennas: int, index: tuple[slice, ...]
) -> ComplexArray:
    delays, *rest = np.moveaxis(rows[index[2]].astype(float), -1, 0)
    if kind == "paths":
        users = across_band(join_parts(*rest[1:]), delays, rest[0], config, n_antennas)
    else:
        taps = join_parts(np.array(rest[::2]), np.array(rest[1::2]))
        users = np.einsum("nkl,klf->kfn", taps, delay_factors(delays, config))
    return np.asarray(np.moveaxis(users, 0, -1)[index[:2]].astype(np.complex64))


def with_delays(
    variable: Variable,
    label: str,
    names: list[str],
    neighbors: Sequence[Variable],
    config: SystemConfig,
) -> Variable:
    """An impulse response as a frequency response: its axis of paths becomes one of subcarriers."""
    axis, sizes = names.index("path"), variable.shape + (1,) * (len(names) - len(variable.shape))
    found = delays_among(neighbors)
    if len(found) != 1 or "part" in names or names.count("path") > 1:
        raise FileError(
            f"{label} has paths, so n_subcarriers={config.n_subcarriers} needs complex gains, and "
            f"one array of their delays in seconds, named tau. The file has {len(found)}. Save it "
            f"so, or use {option('n_subcarriers', 1)}."
        )
    delays = found[0].load().astype(float)
    if delays.ndim == axis - 1 >= 3:  # Sionna leaves out both sides' antennas.
        delays = delays[..., :, None, :, None, :]
    delays = delays.reshape(delays.shape + (1,) * (len(sizes) - delays.ndim))
    fits = delays.ndim == len(sizes) and delays.shape[axis] == sizes[axis]
    if not (fits and all(own in (1, size) for own, size in zip(delays.shape, sizes, strict=True))):
        raise FileError(
            f"The delays {found[0].name} {found[0].shape} do not fit {label} {variable.shape}. "
            "Save them with its axes, of length one where they do not vary."
        )
    delays = np.broadcast_to(delays, sizes)
    return dataclasses.replace(
        variable,
        shape=(*sizes[:axis], config.n_subcarriers, *sizes[axis + 1 :]),
        kind="complex",
        read=partial(_read_response, variable, delays, axis, config),
        axes=",".join(["subcarrier" if name == "path" else name for name in names]),
        advice="",
        may_be_reversed=False,
    )


def _read_response(
    taps: Variable, delays: FloatArray, axis: int, config: SystemConfig, index: tuple[slice, ...]
) -> Array:
    place = (*index[:axis], slice(0, delays.shape[axis]), *index[axis + 1 :])
    gains = np.reshape(taps.read(place[: len(taps.shape)]), delays[place].shape)
    # Sionna pads with paths that have no gain, and a delay of -1, or of a second or more.
    seconds = np.where(gains == 0, 0, delays[place])
    if not (longest := np.abs(seconds).max()) <= _LONGEST_DELAY:
        raise FileError(
            f"A path of {taps.name} has a gain, and a delay of {longest:g}. Give delays in "
            "seconds, and give unused paths a gain of zero."
        )
    responses = [
        (gains * np.exp(-2j * np.pi * offset * seconds)).sum(axis=axis)
        for offset in config.subcarrier_offsets[index[axis]]
    ]
    return np.stack(responses, axis=axis)


def stack_paths(tables: Sequence[FloatArray]) -> FloatArray:
    """Tables [users, paths, columns] as one, in which rows of zeros stand for missing paths."""
    most = max(table.shape[1] for table in tables)
    return np.concatenate([np.pad(t, ((0, 0), (0, most - t.shape[1]), (0, 0))) for t in tables])
