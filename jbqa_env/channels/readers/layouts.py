"""The layouts of well-known tools, whose axes their sizes alone would mistake."""

import dataclasses
import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence

from jbqa_env.files.variables import Variable

_DELAYS = re.compile(r"(?i)(.*[/_])?(tau|toa|(path)?delay)s?(_\w+)?")
_DELAY_STATISTIC = re.compile(r"(?i)(spread|rms|mean|max)s?(_\w+)?$")
# Names that tell the gains of paths from a frequency response.
_GAINS = re.compile(r"(?i)(.*/)?(a(_\w+)?|(.*_)?(cir|coeff|taps|(path)?gains))")
_RESPONSE = re.compile(r"(?i)freq|cfr|ofdm|^h_?f$")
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
    """The variable as an impulse response, if the file has delays that can be those of its paths.

    A frequency response is often saved beside the delays that it came from. Its paths are summed
    already, so a length that the two happen to share must not decide.
    """
    delays = delays_among(neighbors)
    if axes or variable.axes or variable.advice or not delays:
        return variable
    tau, shape = delays[0], variable.shape
    if _RESPONSE.search(variable.name.rpartition("/")[2]):
        return variable
    is_named = bool(_GAINS.fullmatch(variable.name))
    link = _sionnas_link(shape)
    if link and tau.shape[-1:] == shape[len(link) :][:1]:
        names = [*link, "path", "time"]
        if len(shape) == len(link) + 1 and not variable.may_lack_last_axis:
            advice = f"{RAW_PATHS} Save that, or name the axes if the phases are there already."
            lasts = ["path"] if is_named else ["subcarrier", "path"]
            offers = tuple(",".join([*link, last]) for last in lasts)
            return dataclasses.replace(variable, advice=advice, readings=offers)
        # As many paths as there are times: [path, time] may as well be [time, subcarrier].
        is_clear = is_named or math.prod(shape[len(link) + 1 :]) == 1
        if is_clear and "sample" not in link[-4:]:
            return dataclasses.replace(variable, axes=",".join(names))
        own = link[:-4] + ["user_antenna" if name == "sample" else name for name in link[-4:]]
        ends = [["path", "time"]] if is_clear else [["time", "subcarrier"], ["path", "time"]]
        readings = [start + end for end in ends for start in (own, link)]
    elif _can_hold_paths(shape, tau.shape, link):
        sizes = [size for size in shape if size > 1]
        summed = _orders(["antenna", "user"], len(sizes))
        orders = _orders(["antenna", "path", "user"], len(sizes))
        paths = [order for order in orders if sizes[order.index("path")] in tau.shape]
        readings = paths + summed if is_named else summed + paths
    else:
        return variable
    advice = (
        f"The file also has {tau.name} {tau.shape}, so one axis may be of paths, which have to be "
        "summed. A frequency response has no such axis."
    )
    return dataclasses.replace(variable, advice=advice, readings=tuple(map(",".join, readings)))


def _can_hold_paths(
    shape: tuple[int, ...], delays: tuple[int, ...], link: list[str] | None
) -> bool:
    """Whether it has every length of the delays, unless Sionna's layout leaves no room for them."""
    if link:
        *batch, rx, _, tx, _ = shape[: len(link)]
        if delays[:-1] in ((*batch, rx, tx), shape[: len(link)]):
            return False
    own, needed = (Counter(size for size in each if size > 1) for each in (shape, delays))
    return own.total() > 2 and Counter() < needed <= own


def _orders(roles: list[str], count: int) -> list[list[str]]:
    """Every way to deal out these names to so many axes. The others are samples."""
    orders = itertools.permutations((roles + ["sample"] * count)[:count]) if count < 7 else ()
    return list(map(list, dict.fromkeys(orders)))


def delays_among(variables: Sequence[Variable]) -> list[Variable]:
    named = [each for each in variables if _DELAYS.fullmatch(each.name) and each.kind == "real"]
    return [each for each in named if not _DELAY_STATISTIC.search(each.name)]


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
