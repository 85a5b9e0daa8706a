"""Drawing a sweep's figure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jbqa_env.base.arrays import FloatArray
from jbqa_oracle.runner.scores import Metric
from jbqa_studies.figures.curves import (
    AXIS_NAMES,
    Curve,
    add_legend,
    column_figure,
    draw_curves,
    draw_distributions,
    draw_trade_off,
    print_style,
)
from jbqa_studies.figures.text import as_label, fit_fonts

_LOGARITHMIC = ("ber", "seconds")


class Panel(NamedTuple):
    title: str
    metric: Metric
    curves: Mapping[str, Curve]  # by the method's name
    x: Metric | None = None
    across: Mapping[str, Curve] | None = None  # the curves of `x`
    rates: Mapping[str, FloatArray] | None = None  # to draw in place of any curves
    is_minor: bool = False


def label_of(metric: Metric) -> str:
    if isinstance(metric, str):
        return AXIS_NAMES[metric]
    name = getattr(metric, "__name__", "")
    return name if name.isidentifier() else "metric"


def draw_panels(
    panels: Sequence[Panel], setting: str, values: Sequence[Any], axes: Axes | Sequence[Axes] | None
) -> Figure:
    """Into a user's axes, or else into a new figure for print."""
    if axes is not None:
        if len(given := np.ravel(np.array(axes, object))) != len(panels):
            raise ValueError(f"This sweep has {len(panels)} panels, so it needs as many axes.")
        for each, panel in zip(given, panels, strict=True):
            _draw(each, panel, setting, values)
        fit_fonts([*given[0].legend().get_texts(), *(each.title for each in given)])
        return cast(Figure, given[0].figure)
    height = 2 if sum(not panel.is_minor for panel in panels) == 1 else 1.5
    heights = [1.25 if panel.is_minor else height for panel in panels]
    with print_style():
        figure, column = column_figure(
            heights, list(panels[0].rates or panels[0].curves), sharex=True
        )
        for each, panel in zip(column, panels, strict=True):
            _draw(each, panel, setting, values)
            each.label_outer()
        add_legend(figure)
    return figure


def _draw(axes: Axes, panel: Panel, setting: str, values: Sequence[Any]) -> None:
    if panel.title:
        axes.set_title(as_label(panel.title))
    if panel.rates is not None:
        draw_distributions(axes, panel.rates)
        return
    curves, means = panel.curves, np.array([curve.mean for curve in panel.curves.values()])
    floor = -np.inf
    if is_logarithmic := panel.metric in _LOGARITHMIC and (means > 0).any():
        # A mean of zero is left out. An interval that reaches zero runs to the axis.
        floor = means[means > 0].min() / 2
        curves = {n: Curve(np.where(c.mean > 0, c.mean, np.nan), c.half) for n, c in curves.items()}
    if panel.x is not None and panel.across is not None:
        draw_trade_off(axes, panel.across, curves)
        axes.set_xlabel(as_label(label_of(panel.x)))
    else:
        draw_curves(axes, setting, values, curves, floor)
    axes.set_ylabel(as_label(label_of(panel.metric)))
    if is_logarithmic:
        axes.set_yscale("log")
        axes.set_ylim(bottom=floor)
    if panel.metric == "share":
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
