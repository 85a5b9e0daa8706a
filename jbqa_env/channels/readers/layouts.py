"""The layouts of well-known tools, whose axes their sizes alone would mistake."""

import dataclasses
import itertools
import re

from jbqa_env.files.variables import Variable

_DELAYS = re.compile(r"(?i)(.*[/_])?(tau|toa|(path)?delay)s?(_\w+)?")
RAW_PATHS = (
    "Sionna RT's Paths.a has these five axes, and lacks the phase of each path's delay, so its sum "
    "is not the channel. Paths.cir() has six axes, and includes the phase."
)


def known_readings(shape: tuple[int, ...], n_antennas: int) -> list[list[str]]:
    """How DeepMIMO or Sionna would mean a shape. A user's several antennas become samples."""
    if link := _sionnas_link(shape):  # an impulse response, or a frequency response
        has_paths = shape[len(link)] > 1
        layouts = [[*link, "path", "time"]] * has_paths + [[*link, "time", "subcarrier"]]
    else:
        layouts = _deepmimos(shape, n_antennas)
    return [
        [n if size > 1 else "_" for n, size in zip(names, shape, strict=False)] for names in layouts
    ]


def with_paths(variable: Variable, neighbors: list[Variable], axes: str | None) -> Variable:
    """The variable, as what it is if the file has path delays too: an impulse response."""
    delays, shape = delays_among(neighbors), variable.shape
    if axes or variable.axes or variable.advice or not delays:
        return variable
    link = _sionnas_link(shape)
    if link and delays[0].shape[-1:] == shape[len(link) :][:1]:
        names = [*link, "path", "time"]
        if len(shape) == len(link) + 1 and not variable.may_lack_last_axis:
            advice = f"{RAW_PATHS} Save that, or name the axes if the phases are there already."
            return dataclasses.replace(variable, advice=advice, readings=(",".join(names[:-1]),))
        if "sample" not in link[-4:]:
            return dataclasses.replace(variable, axes=",".join(names))
        own = link[:-4] + ["user_antenna" if name == "sample" else name for name in names[-6:]]
        readings = [",".join(own), ",".join(names)]
    else:
        sizes = [size for size in shape if size > 1]
        roles = (["antenna", "path", "user"] + ["sample"] * len(sizes))[: len(sizes)]
        orders = dict.fromkeys(itertools.permutations(roles) if 2 < len(sizes) < 7 else ())
        readings = [",".join(o) for o in orders if sizes[o.index("path")] in delays[0].shape]
    if sum(size > 1 for size in shape) > 2 and set(shape) & set(delays[0].shape) - {1}:
        advice = (
            f"The file also has {delays[0].name} {delays[0].shape}, so one axis may be of paths, "
            "which have to be summed."
        )
        return dataclasses.replace(variable, advice=advice, readings=tuple(readings))
    return variable


def delays_among(variables: list[Variable]) -> list[Variable]:
    return [each for each in variables if _DELAYS.fullmatch(each.name) and each.kind == "real"]


def may_be_raw_paths(shape: tuple[int, ...], names: list[str]) -> bool:
    """Whether paths are summed from an array of the shape of Sionna RT's `Paths.a`."""
    kept = [(name, size) for name, size in zip(names, shape, strict=False) if name != "part"]
    sizes = tuple(size for _, size in kept)
    return len(kept) == 5 and kept[-1][0] == "path" and _sionnas_link(sizes) is not None


def _deepmimos(shape: tuple[int, ...], n_antennas: int) -> list[list[str]]:
    """[base station,] user, rx, tx, subcarrier [, time], if the shape can be that."""
    station = len(shape) > 4 and shape[0] == 1
    if len(shape) - station not in (4, 5):
        return []
    users, rx, tx, subcarriers = shape[station:][:4]
    # With several rx antennas, any array of four axes would fit. So the subcarriers have to be
    # what would be mistaken for the antennas.
    if tx > 1 and (rx == 1 or (rx < min(users, tx) and subcarriers == n_antennas)):
        return [["_"] * station + ["user", "sample", "antenna", "subcarrier", "time"]]
    return []


def _sionnas_link(shape: tuple[int, ...]) -> list[str] | None:
    """The names of [batch,] rx, rx antenna, tx, tx antenna, which come before one or two more."""
    if len(shape) not in (5, 6, 7):  # MATLAB drops a last axis of length one.
        return None
    batch = ["sample"] * (len(shape) == 7)
    rx, rx_antennas, tx, tx_antennas = shape[len(batch) :][:4]
    if tx == 1 < tx_antennas and (rx > 1 or rx_antennas == 1):
        return [*batch, "user", "sample" if rx_antennas > 1 else "_", "_", "antenna"]
    if rx == 1 < rx_antennas and tx_antennas <= tx and (tx > 1 or tx_antennas == 1):
        return [*batch, "_", "antenna", "user", "sample" if tx_antennas > 1 else "_"]
    return None
