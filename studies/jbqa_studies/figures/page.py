"""A figure as a journal prints it: one column wide, with embedded fonts and a legend that fits."""

import io
import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from itertools import accumulate
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.text import Text

from jbqa_env.base.outputs import replacing
from jbqa_studies.figures.text import fit_fonts, width_of, wrapped

COLUMN_INCHES = 3.5  # IEEE's
TEXT_POINTS, LEGEND_POINTS = 8, 7

_ENTRY_POINTS = 38  # that a legend's line and spacing take beside each name


def print_style() -> AbstractContextManager[None]:
    """Small type, in TrueType fonts, whatever the user's matplotlibrc says.

    IEEE's checker rejects Matplotlib's usual Type 3 fonts.
    """
    style = dict.fromkeys(["font.size", "axes.labelsize"], TEXT_POINTS)
    style |= dict.fromkeys(["legend.fontsize", "axes.titlesize"], LEGEND_POINTS)
    style |= {"pdf.fonttype": 42, "ps.fonttype": 42}
    return matplotlib.style.context(["default", style])


class PrintFigure(Figure):
    """It keeps its style when it is saved, and a notebook shows it without pyplot."""

    def savefig(self, *args: Any, **options: Any) -> None:
        with print_style():
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=160)
        return content.getvalue()


def column_figure(
    heights: Sequence[float], inches: float = COLUMN_INCHES, **options: Any
) -> tuple[Figure, Any]:
    """Axes of these heights in inches, one below the other. Call it within `print_style`."""
    figure = PrintFigure(figsize=(inches, sum(heights) + 0.3), layout="constrained")
    grid = figure.subplots(len(heights), squeeze=False, height_ratios=heights, **options)
    return figure, grid[:, 0]


def finish(figure: Figure, has_legend: bool = True) -> Figure:
    """Add the first axes' legend below, and make room for it and for texts of several lines."""
    room = 72 * figure.get_figwidth()
    titles = [axes.title for axes in figure.axes]
    for title in titles:
        title.set_text(wrapped(title.get_text(), room - 50, LEGEND_POINTS))
    lines = sum(_lines([title]) for title in titles if title.get_text())
    ticks = figure.axes[-1].get_xticklabels()
    if ticks and ticks[0].get_rotation():
        lines += int(max(width_of(tick.get_text(), TEXT_POINTS) for tick in ticks) / 11)
    else:
        lines += _lines(ticks) - 1
    if has_legend:
        handles, names = figure.axes[0].get_legend_handles_labels()
        names = [wrapped(name, room - _ENTRY_POINTS, LEGEND_POINTS) for name in names]
        widths = sorted((width_of(name, LEGEND_POINTS) for name in names), reverse=True)
        count = max(
            1, sum(total <= room for total in accumulate(w + _ENTRY_POINTS for w in widths))
        )
        look: Any = {"ncols": count, "frameon": False, "handlelength": 3, "columnspacing": 1}
        figure.legend(handles, names, loc="outside lower center", **look)
        lines += math.ceil(len(names) / count) + sum(name.count("\n") for name in names)
    figure.set_figheight(figure.get_figheight() + 0.15 * lines)
    figure.align_ylabels()
    fit_fonts(figure.findobj(Text))
    return figure


def save_figure(figure: Figure, path: Path, dpi: float = 300) -> None:
    """Write it whole, or not at all."""
    kind = path.suffix[1:]
    metadata = {"CreationDate": None} if kind == "pdf" else None
    with replacing(path, durable=False) as draft:
        figure.savefig(draft, format=kind, dpi=dpi, metadata=metadata)


def save_for_print(figure: Figure, stem: Path) -> None:
    """As PDF and as PNG."""
    for suffix in ("pdf", "png"):
        save_figure(figure, Path(f"{stem}.{suffix}"))


def _lines(texts: Iterable[Text]) -> int:
    return max((text.get_text().count("\n") + 1 for text in texts), default=1)
