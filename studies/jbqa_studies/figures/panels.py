"""Drawing a sweep's figure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jbqa_env.base.arrays import FloatArray
from jbqa_oracle.runner.scores import Metric
from jbqa_studies.figures.curves import (
    Curve,
    Styles,
    draw_curves,
    draw_distributions,
    draw_trade_off,
)
from jbqa_studies.figures.names import AXIS_NAMES
from jbqa_studies.figures.page import column_figure, finish, print_style
from jbqa_studies.figures.text import as_label, fit_fonts

_LOGARITHMIC = ("ber", "seconds")


class Panel(NamedTuple):
    title: str
    metric: Metric
    label: str  # of the metric
    curves: Mapping[str, Curve]  # by method
    x: Metric | None = None
    across: Mapping[str, Curve] | None = None  # the curves of `x`
    rates: Mapping[str, FloatArray] | None = None  # to draw in place of any curves
    is_minor: bool = False


def label_of(metric: Metric) -> str:
    if isinstance(metric, str):
        return AXIS_NAMES[metric]
    name = getattr(metric, "__name__", "")
    return name if name.isidentifier() else "metric"


def lowest_of(metric: Metric) -> float:
    """The least value that it can have, and so where its intervals end."""
    return -np.inf if callable(metric) or metric in ("objective", "share") else 0.0


def draw_panels(
    panels: Sequence[Panel],
    setting: str,
    values: Sequence[Any],
    styles: Styles,
    bands: bool | None,
    axes: Axes | Sequence[Axes] | None,
) -> Figure:
    """Into a user's axes, or else into a new figure for print."""
    if axes is not None:
        if len(given := np.ravel(np.array(axes, object))) != len(panels):
            raise ValueError(f"This sweep has {len(panels)} panels, so it needs as many axes.")
        for each, panel in zip(given, panels, strict=True):
            _draw(each, panel, setting, values, styles, bands)
        fit_fonts([*given[0].legend().get_texts(), *(each.title for each in given)])
        return cast(Figure, given[0].figure)
    height = 2 if sum(not panel.is_minor for panel in panels) == 1 else 1.5
    heights = [1.25 if panel.is_minor else height for panel in panels]
    with print_style():
        figure, column = column_figure(heights, sharex=True)
        for each, panel in zip(column, panels, strict=True):
            _draw(each, panel, setting, values, styles, bands)
            each.label_outer()
        return finish(figure)


def _draw(
    axes: Axes,
    panel: Panel,
    setting: str,
    values: Sequence[Any],
    styles: Styles,
    bands: bool | None,
) -> None:
    if panel.title:
        axes.set_title(as_label(panel.title))
    if panel.rates is not None:
        draw_distributions(axes, panel.rates, styles)
        return
    curves, means = panel.curves, np.array([curve.mean for curve in panel.curves.values()])
    floor = lowest_of(panel.metric)
    if is_logarithmic := panel.metric in _LOGARITHMIC and (means > 0).any():
        # A mean of zero is left out. An interval that reaches zero runs to the axis.
        floor = means[means > 0].min() / 2
        curves = {n: Curve(np.where(c.mean > 0, c.mean, np.nan), c.half) for n, c in curves.items()}
    if panel.x is not None and panel.across is not None:
        draw_trade_off(axes, panel.across, curves, styles, bands)
        axes.set_xlabel(as_label(label_of(panel.x)))
    else:
        draw_curves(axes, setting, values, curves, styles, bands=bands, floor=floor)
    axes.set_ylabel(as_label(panel.label))
    if is_logarithmic:
        axes.set_yscale("log")
        axes.set_ylim(bottom=floor)
    if panel.metric == "share":
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
