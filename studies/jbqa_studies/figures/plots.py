"""The plots of a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jbqa_env.base.arrays import Array, FloatArray
from jbqa_studies.figures.curves import Styles, draw_distributions, look_of
from jbqa_studies.figures.names import AXIS_NAMES
from jbqa_studies.figures.page import TEXT_POINTS, column_figure, finish, print_style
from jbqa_studies.figures.text import as_label, fit_fonts, wrapped

WIDE_INCHES = 7.16  # both columns of a page


def plot_distribution(
    values: Mapping[str, FloatArray], styles: Styles, title: str, metric: str
) -> Figure:
    """A box for each method, best first. Whiskers span the 5th to the 95th percentile."""
    methods = sorted(styles, key=lambda method: values[method].mean())
    names = [wrapped(as_label(styles[method].name), 200, TEXT_POINTS) for method in methods]
    height = 0.4 + len(names) * (0.1 + 0.13 * max(name.count("\n") + 1 for name in names))
    with print_style():
        figure, (axes,) = column_figure([height], WIDE_INCHES)
        boxes = axes.boxplot(
            [values[method] for method in methods],
            tick_labels=names,
            orientation="horizontal",
            whis=(5, 95),
            flierprops={"marker": ".", "markersize": 3, "alpha": 0.4},
        )
        for method, median in zip(methods, boxes["medians"], strict=True):
            median.set(color=styles[method].color, linewidth=2)
        if metric == "share":
            axes.xaxis.set_major_formatter(PercentFormatter(1))
        label = f"{AXIS_NAMES[metric]} on each channel (whiskers: 5th to 95th percentile)"
        axes.set(xlabel=label, title=wrapped(as_label(title), 280, TEXT_POINTS))
        axes.grid(axis="x", alpha=0.3)
        return finish(figure, has_legend=False)


def plot_quality_against_time(
    values: Mapping[str, FloatArray],
    seconds: Mapping[str, float],
    styles: Styles,
    title: str,
    metric: str,
) -> Figure:
    """A point for each method, and a line for a ceiling or for one that was not timed."""
    with print_style():
        figure, (axes,) = column_figure([3], WIDE_INCHES)
        for method, style in styles.items():
            mean, look = values[method].mean(), look_of(style)
            if math.isnan(seconds[method]) or (method == "best-action" and style.is_built_in):
                axes.axhline(mean, **look | {"marker": ""})
            else:
                axes.plot(1e3 * seconds[method], mean, **look | {"linestyle": "", "markersize": 7})
        if metric == "share":
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xscale="log", xlabel="Time per decision (ms)", ylabel=f"Mean {metric}")
        axes.set_title(as_label(title))
        axes.grid(alpha=0.3)
        return finish(figure)


def plot_means(
    x: Sequence[float] | Array, lines: Mapping[str, Any], styles: Styles, x_label: str, metric: str
) -> Figure:
    """Each method's mean in episodes, against the step or a setting."""
    with print_style():
        figure, (axes,) = column_figure([3], WIDE_INCHES)
        for method, style in styles.items():
            axes.plot(x, lines[method], markevery=math.ceil(len(x) / 10), **look_of(style))
        axes.locator_params("x", integer=True)
        axes.set(xlabel=x_label, ylabel=f"Mean {AXIS_NAMES[metric]}")
        axes.grid(alpha=0.3)
        return finish(figure)


def plot_power_against_delay(rows: Sequence[Mapping[str, Any]], styles: Styles) -> Figure:
    """A line for each method through its rows of a summary, in their order."""
    with print_style():
        figure, (axes,) = column_figure([3], WIDE_INCHES)
        for method, style in styles.items():
            own = [row for row in rows if row["method"] == method and row["delay"] is not None]
            delays, watts = [1e3 * r["delay"] for r in own], [r["total_power"] for r in own]
            axes.plot(delays, watts, **look_of(style))
        axes.set(xlabel="Mean delay of a file (ms)", ylabel=AXIS_NAMES["total_power"])
        axes.grid(alpha=0.3)
        return finish(figure)


def plot_rates(rates: Mapping[str, FloatArray], styles: Styles, axes: Axes | None = None) -> Figure:
    if axes is not None:
        draw_distributions(axes, rates, styles)
        fit_fonts(axes.legend().get_texts())
        return cast(Figure, axes.figure)
    with print_style():
        figure, (axes,) = column_figure([2])
        draw_distributions(axes, rates, styles)
        return finish(figure)
