"""Curves as a journal prints them: one column wide, and as distinct in gray as in color."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from jbqa_env.base.arrays import FloatArray

COLUMN_INCHES = 3.5  # IEEE's

METHOD_NAMES = {
    "fmp": "FMP",
    "fmp-reference": "FMP (reference)",
    "search": "Annealing search",
    "exact": "Branch and bound",
    "best-action": "Best action",
    "shrinkage": "Search with shrinkage",
    "leverage": "Leverage rule",
    "eigenbeam": "Eigenbeamforming",
    "mmsqe-ba": "MMSQE bit allocation",
    "rhc": "Random beams (RHC)",
    "shc": "Fixed bits (SHC)",
    "shc-search": "Fixed bits, by search",
    "phc": "Phase shifters (PHC)",
    "fdc": "Fully digital (FDC)",
}
AXIS_NAMES = {
    "snr_db": "SNR (dB)",
    "n_chains": "RF chains M",
    "n_antennas": "Antennas N",
    "n_users": "Users K",
    "n_codewords": "Codewords S",
    "n_user_antennas": "Antennas per user T",
    "n_subcarriers": "Subcarriers F",
    "avg_bits": "Average bits per chain",
    "max_power_dbm": "Power limit (dBm)",
    "fairness": "Fairness α",
    "min_rate": "Minimum rate (bit/s/Hz)",
    "csi_error_db": "Estimation error (dB)",
    "sample_rate": "Bandwidth (Hz)",
    "delay_spread": "Delay spread (s)",
    "carrier_frequency": "Carrier frequency (Hz)",
    "ee": "EE (bit/s/Hz/W)",
    "objective": "Objective",
    "share": "Share of the best",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "total_power": "Total power (W)",
    "jain": "Jain's fairness index",
    "outage": "Users in outage",
}

_COLORS = ("#000000", "#d55e00", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^v<>PX*h"


class Curve(NamedTuple):
    mean: FloatArray
    half: FloatArray  # of its interval


def print_style() -> AbstractContextManager[None]:
    """Small type, in TrueType fonts. IEEE's checker rejects matplotlib's usual Type 3."""
    sizes = dict.fromkeys(["font.size", "axes.titlesize", "axes.labelsize"], 8)
    style: Any = sizes | {"legend.fontsize": 7, "pdf.fonttype": 42, "text.usetex": False}
    return matplotlib.rc_context(style)


def draw_curves(
    axes: Axes, setting: str, values: Sequence[Any], curves: Mapping[str, Curve]
) -> None:
    """Each method against a setting's values, with a band for its interval."""
    is_numeric = all(isinstance(value, int | float) for value in values)
    x = np.array(values, float) if is_numeric else np.arange(len(values))
    order = np.argsort(x)
    for index, (name, (mean, half)) in enumerate(curves.items()):
        color, marker = _COLORS[index % len(_COLORS)], _MARKERS[index % len(_MARKERS)]
        look: Any = {"color": color, "linestyle": _DASHES[index % len(_DASHES)], "marker": marker}
        look |= {"markersize": 4, "markerfacecolor": "none", "linewidth": 1, "markeredgewidth": 0.8}
        axes.plot(x[order], mean[order], label=as_label(name), **look)
        band = (mean - half)[order], (mean + half)[order]
        axes.fill_between(x[order], *band, color=color, alpha=0.13, linewidth=0)
    steps = np.diff(x[order])
    if is_numeric and len(x) > 2 and x.min() > 0 and steps[-1] >= 4 * steps[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    if len(x) <= 9 or not is_numeric:
        axes.set_xticks(x, list(map(tick_of, values)))
    axes.set_xlabel(AXIS_NAMES.get(setting, setting))
    axes.grid(alpha=0.3, linewidth=0.5)


def tick_of(value: Any) -> str:
    if not isinstance(value, int | float):
        return as_label(str(value))
    is_plain = not value or 1e-3 <= abs(value) < 1e4
    return f"{value:g}".replace("-", "−") if is_plain else str(EngFormatter(sep="")(value))


def as_label(name: str) -> str:
    """Text that matplotlib shows as it is. It would read math after $, and hide a leading _."""
    return " " * name.startswith("_") + name.replace("$", r"\$")
