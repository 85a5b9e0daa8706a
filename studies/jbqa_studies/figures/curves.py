"""Drawing methods' curves into axes, so that they are as distinct in gray as in color."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jbqa_env.base.arrays import FloatArray
from jbqa_studies.figures.names import AXIS_NAMES, Style, tick_of
from jbqa_studies.figures.page import TEXT_POINTS
from jbqa_studies.figures.text import as_label, width_of, wrapped

Styles = Mapping[str, Style]  # by method, for those that are to be drawn

_MOST_BANDS = 4  # that can overlap and still be told apart
_MOST_TICKS = 9


class Curve(NamedTuple):
    mean: FloatArray
    half: FloatArray  # of its interval


def look_of(style: Style) -> dict[str, Any]:
    """The keywords of `Axes.plot`."""
    return {
        "label": as_label(style.name),
        "color": style.color,
        "linestyle": style.dashes,
        "marker": style.marker,
        "markersize": 4,
        "markerfacecolor": "none" if style.is_built_in else style.color,
        "linewidth": 1,
        "markeredgewidth": 0.8,
    }


def draw_curves(
    axes: Axes,
    setting: str,
    values: Sequence[Any],
    curves: Mapping[str, Curve],
    styles: Styles,
    *,
    bands: bool | None = None,
    floor: float = -math.inf,
) -> None:
    """Each method against a setting's values, perhaps with a band for its interval.

    Args:
        bands: by default, they are drawn for up to four methods.
        floor: that no band reaches below.
    """
    x, is_logarithmic = _places(values)
    is_apart = np.array([value is None for value in values]) & _is_numeric(values)
    joined = np.flatnonzero(~is_apart)[np.argsort(x[~is_apart])]
    for method, style in styles.items():
        (mean, half), look = curves[method], look_of(style)
        low, high = np.maximum(mean - half, floor), mean + half
        axes.plot(x[joined], mean[joined], **look)
        if is_apart.any():
            look["label"] = None
            axes.plot(x[is_apart], mean[is_apart], **look)
        if len(styles) <= _MOST_BANDS if bands is None else bands:
            shade: Any = {"color": style.color, "alpha": 0.13}
            axes.fill_between(x[joined], low[joined], high[joined], linewidth=0, **shade)
            if (is_alone := is_apart | (len(joined) == 1)).any():
                axes.vlines(x[is_alone], low[is_alone], high[is_alone], linewidth=6, **shade)
    if is_logarithmic:
        axes.set_xscale("log")
        axes.minorticks_off()
    if not _is_numeric(values):
        _name_ticks(axes, [as_label(tick_of(value)) for value in values])
    elif len(x) <= _MOST_TICKS or is_apart.any():
        kept = [*joined[:: math.ceil(len(joined) / _MOST_TICKS)], *np.flatnonzero(is_apart)]
        axes.set_xticks(x[kept], [tick_of(values[i]) for i in kept])
    axes.set_xlabel(as_label(AXIS_NAMES.get(setting, setting)))
    axes.grid(alpha=0.3, linewidth=0.5)


def draw_trade_off(
    axes: Axes,
    across: Mapping[str, Curve],
    up: Mapping[str, Curve],
    styles: Styles,
    bands: bool | None = None,
) -> None:
    """One metric against another, perhaps with a bar for each one's interval."""
    for method, style in styles.items():
        x, y = across[method], up[method]
        axes.plot(x.mean, y.mean, **look_of(style))
        if len(styles) <= _MOST_BANDS if bands is None else bands:
            errors = np.nan_to_num(y.half), np.nan_to_num(x.half)
            axes.errorbar(
                x.mean, y.mean, *errors, fmt="none", ecolor=style.color, lw=0.5, alpha=0.35
            )
    axes.grid(alpha=0.3, linewidth=0.5)


def draw_distributions(axes: Axes, rates: Mapping[str, FloatArray], styles: Styles) -> None:
    """The distribution of each method's rates, over all users on all channels."""
    for index, (method, style) in enumerate(styles.items()):
        ordered = np.sort(rates[method], axis=None)
        ranks = np.arange(1, len(ordered) + 1) / len(ordered)
        shown = np.unique(np.linspace(0, len(ordered) - 1, 500).astype(int))  # more bloat a PDF
        look: Any = look_of(style) | {"markevery": (0.03 * (index % 6), 0.2)}
        axes.plot(ordered[shown], ranks[shown], drawstyle="steps-post", **look)
    axes.set(xlabel=AXIS_NAMES["rates"], ylabel="Empirical CDF", ylim=(0, 1))
    axes.grid(alpha=0.3, linewidth=0.5)


def _is_numeric(values: Sequence[Any]) -> bool:
    """Whether they are numbers, of which one may be None."""
    numbers = [value for value in values if value is not None]
    return bool(numbers) and all(type(value) in (int, float) for value in numbers)


def _places(values: Sequence[Any]) -> tuple[FloatArray, bool]:
    """Each value's place on the axis, and whether that is logarithmic.

    Among numbers, None stands apart: to their left if it is listed first, and else to their right.
    """
    if not _is_numeric(values):
        return np.arange(len(values), dtype=float), False
    x = np.array(values, float)
    numbers = np.sort(x[~np.isnan(x)])
    steps = np.diff(numbers)
    is_logarithmic = len(numbers) > 2 and numbers[0] > 0 and steps[-1] >= 4 * steps[0]
    low, high = np.log(numbers[[0, -1]]) if is_logarithmic else numbers[[0, -1]]
    gap = 0.2 * (high - low) or 1.0
    apart = low - gap if values[0] is None else high + gap
    return np.where(np.isnan(x), np.exp(apart) if is_logarithmic else apart, x), is_logarithmic


def _name_ticks(axes: Axes, names: list[str]) -> None:
    """Side by side in a few lines each. Names that would be cut up for that stand upright."""
    room = 72 * axes.bbox.width / axes.figure.dpi / len(names)
    words = (word for name in names for word in name.replace("-", "- ").split())
    axes.set_xlim(-0.5, len(names) - 0.5)
    if max((width_of(word, TEXT_POINTS) for word in words), default=0) <= room:
        axes.set_xticks(range(len(names)), [wrapped(name, room, TEXT_POINTS) for name in names])
        return
    lines = max(1, int(room / (1.2 * TEXT_POINTS)))
    length = max(70, 1.3 * max(width_of(name, TEXT_POINTS) for name in names) / lines)
    axes.set_xticks(
        range(len(names)), [wrapped(n, length, TEXT_POINTS) for n in names], rotation=90
    )
