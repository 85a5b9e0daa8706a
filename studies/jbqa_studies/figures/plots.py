"""The plots of a comparison."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import PercentFormatter

from jbqa_env.base.arrays import FloatArray
from jbqa_oracle.tracking.rules import TRACKING_RULES
from jbqa_studies.figures.curves import add_legend, column_figure, draw_distributions, print_style
from jbqa_studies.figures.text import as_label, fit_fonts

_MARKERS = "osD^v<>PX*h"


def plot_distribution(
    shares: Mapping[str, FloatArray], title: str, path: Path, metric: str = "share"
) -> None:
    """A box per contestant, best first. Whiskers span the 5th to the 95th percentile."""
    names = sorted(shares, key=lambda name: shares[name].mean())
    figure = Figure(figsize=(8, 1.4 + 0.34 * len(names)), layout="constrained")
    axes = figure.subplots()
    axes.boxplot(
        [shares[name] for name in names],
        tick_labels=list(map(as_label, names)),
        orientation="horizontal",
        whis=(5, 95),
        flierprops={"marker": ".", "markersize": 3, "alpha": 0.4},
    )
    if metric == "share":
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(
        xlabel=f"{metric} on each channel (whiskers: 5th to 95th percentile)", title=as_label(title)
    )
    axes.grid(axis="x", alpha=0.3)
    save_png(figure, path)


def plot_quality_against_time(
    shares: Mapping[str, FloatArray],
    seconds: Mapping[str, float],
    title: str,
    path: Path,
    metric: str = "share",
) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for index, (name, values) in enumerate(shares.items()):
        if math.isnan(seconds[name]):
            axes.axhline(values.mean(), color="gray", linestyle=":", label=as_label(name))
        elif name == "best-action":
            axes.axhline(values.mean(), color="black", linestyle="--", label="ceiling: best-action")
        else:
            marker = _MARKERS[index % len(_MARKERS)]
            axes.plot(
                1e3 * seconds[name], values.mean(), marker, markersize=8, label=as_label(name)
            )
    if metric == "share":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xscale="log", xlabel="time per decision (ms)", ylabel=f"mean {metric}")
    axes.set_title(as_label(title))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    save_png(figure, path)


def plot_efficiency(x: Any, lines: Mapping[str, Any], x_label: str, path: Path) -> None:
    """Each method's mean EE in episodes, against the step or a setting."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, ee in lines.items():
        cheats = name in TRACKING_RULES and TRACKING_RULES[name].reads
        axes.plot(
            x, ee, ("o" if len(x) < 10 else "") + ("--" if cheats else "-"), label=as_label(name)
        )
    axes.set(xlabel=x_label, ylabel="mean EE (bit/s/Hz/W)", title="Dashed rules read the truth")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    save_png(figure, path)


def plot_rates(rates: Mapping[str, FloatArray], axes: Axes | None = None) -> Figure:
    if axes is not None:
        draw_distributions(axes, rates)
        fit_fonts(axes.legend().get_texts())
        return cast(Figure, axes.figure)
    with print_style():
        figure, (axes,) = column_figure([2], list(rates))
        draw_distributions(axes, rates)
        add_legend(figure)
    return figure


def save_png(figure: Figure, path: Path) -> None:
    fit_fonts(figure.findobj(Text))
    figure.savefig(path, dpi=120)
