"""Curves as a journal prints them: one column wide, and as distinct in gray as in color."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import EngFormatter
from rich.cells import cell_len

from jbqa_env.base.arrays import FloatArray
from jbqa_studies.figures.text import as_label, fit_fonts

COLUMN_INCHES = 3.5  # IEEE's

METHOD_NAMES = {
    "fmp": "FMP",
    "fmp-reference": "FMP (reference)",
    "search": "Annealing search",
    "exact": "Branch and bound",
    "best-action": "Best action",
    "shrinkage": "Search with shrinkage",
    "leverage": "Leverage rule",
    "max-magnitude": "Maximum magnitude",
    "interference-aware": "Interference-aware",
    "greedy-capacity": "Greedy capacity",
    "qafas": "QAFAS",
    "genetic": "Genetic search",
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
    "mbit_per_joule": "Energy efficiency (Mbit/J)",
    "all_rates_met": "All minimum rates met",
    "outage_probability": "Outage probability",
    "users_served": "Users served",
    "active_chains": "Active RF chains",
    "ber": "Bit error rate",
    "seconds": "Time per decision (s)",
    "rates": "Rate per user (bit/s/Hz)",
    "noise_figure_db": "Noise figure (dB)",
    "cell_radius": "Cell radius (m)",
}

_COLORS = ("#000000", "#d55e00", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^v<>PX*h"
_LEGEND_CHARACTERS = 46  # that two names can have side by side


class Curve(NamedTuple):
    mean: FloatArray
    half: FloatArray  # of its interval


def print_style() -> AbstractContextManager[None]:
    """Small type, in TrueType fonts. IEEE's checker rejects matplotlib's usual Type 3."""
    sizes = dict.fromkeys(["font.size", "axes.titlesize", "axes.labelsize"], 8)
    style: Any = sizes | {"legend.fontsize": 7, "pdf.fonttype": 42, "text.usetex": False}
    style["text.parse_math"] = True
    return matplotlib.rc_context(style)


def draw_curves(
    axes: Axes,
    setting: str,
    values: Sequence[Any],
    curves: Mapping[str, Curve],
    floor: float = -math.inf,
) -> None:
    """Each method against a setting's values, with a band for its interval down to `floor`."""
    is_numeric = all(isinstance(value, int | float) for value in values)
    x = np.array(values, float) if is_numeric else np.arange(len(values))
    order = np.argsort(x)
    for index, (name, (mean, half)) in enumerate(curves.items()):
        axes.plot(x[order], mean[order], label=as_label(name), **(look := look_of(index)))
        band = np.maximum(mean - half, floor)[order], (mean + half)[order]
        axes.fill_between(x[order], *band, color=look["color"], alpha=0.13, linewidth=0)
    steps = np.diff(x[order])
    if is_numeric and len(x) > 2 and x.min() > 0 and steps[-1] >= 4 * steps[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    if len(x) <= 9 or not is_numeric:
        axes.set_xticks(x, [as_label(tick_of(value)) for value in values])
    axes.set_xlabel(as_label(AXIS_NAMES.get(setting, setting)))
    axes.grid(alpha=0.3, linewidth=0.5)


def tick_of(value: Any) -> str:
    if not isinstance(value, int | float):
        return str(value)
    is_plain = not value or 1e-3 <= abs(value) < 1e4
    prefixed = EngFormatter(sep="", usetex=False, useMathText=False)
    return f"{value:g}".replace("-", "−") if is_plain else str(prefixed(value))


def draw_trade_off(axes: Axes, across: Mapping[str, Curve], up: Mapping[str, Curve]) -> None:
    """One metric against another, with a bar for each one's interval."""
    for index, (name, curve) in enumerate(up.items()):
        x, look = across[name], look_of(index)
        axes.plot(x.mean, curve.mean, label=as_label(name), **look)
        bars: Any = {
            "xerr": np.nan_to_num(x.half),
            "yerr": np.nan_to_num(curve.half),
            "fmt": "none",
        }
        axes.errorbar(x.mean, curve.mean, ecolor=look["color"], linewidth=0.5, alpha=0.35, **bars)
    axes.grid(alpha=0.3, linewidth=0.5)


def draw_distributions(axes: Axes, rates: Mapping[str, FloatArray]) -> None:
    """The distribution of each method's rates, over all users on all channels."""
    for index, (name, values) in enumerate(rates.items()):
        ordered, ranks = np.sort(values, axis=None), np.arange(1, values.size + 1) / values.size
        shown = np.unique(np.linspace(0, values.size - 1, 500).astype(int))  # more bloat a PDF
        look: Any = look_of(index) | {"markevery": (0.03 * (index % 6), 0.2)}
        axes.plot(
            ordered[shown], ranks[shown], label=as_label(name), drawstyle="steps-post", **look
        )
    axes.set(xlabel=AXIS_NAMES["rates"], ylabel="Empirical CDF", ylim=(0, 1))
    axes.grid(alpha=0.3, linewidth=0.5)


def look_of(index: int) -> dict[str, Any]:
    return {
        "color": _COLORS[index % len(_COLORS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4,
        "markerfacecolor": "none",
        "linewidth": 1,
        "markeredgewidth": 0.8,
    }


def column_figure(
    heights: Sequence[float], names: Sequence[str], **options: Any
) -> tuple[Figure, Any]:
    """Axes of these heights in inches, one below the other, with room for `add_legend`."""
    legend = 0.16 * math.ceil(len(names) / _legend_columns(names))
    figure = Figure(figsize=(COLUMN_INCHES, sum(heights) + legend + 0.4), layout="constrained")
    return figure, figure.subplots(len(heights), squeeze=False, height_ratios=heights, **options)[
        :, 0
    ]


def add_legend(figure: Figure) -> None:
    lines, names = figure.axes[0].get_legend_handles_labels()
    look: Any = {"ncols": _legend_columns(names), "frameon": False, "handlelength": 3}
    figure.legend(lines, names, loc="outside lower center", **look)
    figure.align_ylabels()
    fit_fonts(figure.findobj(Text))


def save_for_print(figure: Figure, stem: Path) -> None:
    """As PDF and as PNG."""
    with print_style():
        figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
        figure.savefig(f"{stem}.png", dpi=300)


def _legend_columns(names: Sequence[str]) -> int:
    return 2 if sum(sorted(map(cell_len, names))[-2:]) <= _LEGEND_CHARACTERS else 1
