"""The layouts of well-known tools, whose axes their sizes alone would mistake."""

import dataclasses
import re

from jbqa_env.readers.variables import Variable

_DELAYS = re.compile(r"(?i)(.*/)?(tau|toa|(path_?)?delays?)")


def known_readings(shape: tuple[int, ...], has_parts: bool = False) -> list[list[str]]:
    """How DeepMIMO or Sionna would mean a shape, if users there have one antenna each."""
    if len(shape) == 4 and shape[1] == 1 < shape[2]:
        layouts = [["user", "_", "antenna", "subcarrier"]]
    elif link := _sionnas_link(shape):  # an impulse response, or a frequency response
        layouts = [[*link, "path", "time"], [*link, "time", "subcarrier"]][shape[-2] == 1 :]
    else:
        return []
    return [
        [name if size > 1 else "_" for name, size in zip(names, shape, strict=True)]
        + ["part"] * has_parts
        for names in layouts
    ]


def with_paths(variable: Variable, neighbors: list[Variable], axes: str | None) -> Variable:
    """The variable, as what it is if the file has path delays too: an impulse response."""
    delays = [each for each in neighbors if _DELAYS.fullmatch(each.name) and each.kind == "real"]
    shape = variable.shape
    if axes or variable.axes or variable.advice or not delays:
        return variable
    if (link := _sionnas_link(shape)) and delays[0].shape[-1:] == shape[-2:-1]:
        return dataclasses.replace(variable, axes=",".join([*link, "path", "time"]))
    if sum(size > 1 for size in shape) > 2 and set(shape) & set(delays[0].shape) - {1}:
        advice = (
            f"The file also has {delays[0].name} {delays[0].shape}, so one axis may be of paths, "
            "which have to be summed. Name each axis as path, sample, antenna or user, as in "
            "--axes user,antenna,path."
        )
        return dataclasses.replace(variable, advice=advice)
    return variable


def _sionnas_link(shape: tuple[int, ...]) -> list[str] | None:
    """The names of [batch,] rx, rx antenna, tx, tx antenna, which come before two more axes."""
    if len(shape) not in (6, 7):
        return None
    batch, (rx, rx_antennas, tx, tx_antennas) = ["sample"] * (len(shape) - 6), shape[-6:-2]
    if rx_antennas == tx == 1 < tx_antennas:
        return [*batch, "user", "_", "_", "antenna"]
    if rx == tx_antennas == 1 < rx_antennas:
        return [*batch, "_", "antenna", "user", "_"]
    return None
