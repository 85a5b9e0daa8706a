"""The figures, drawn from the CSV files alone."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jbqa_oracle.fmp import FMPSettings
from jbqa_studies.figures.curves import Curve, draw_curves, draw_trade_off
from jbqa_studies.figures.names import AXIS_NAMES, styles_of
from jbqa_studies.figures.page import column_figure, finish, print_style, save_figure
from jbqa_studies.paper.experiments import SWEEPS
from jbqa_studies.paper.tables import Curves, read_curves

_INCHES, _DPI = 5, 140


def draw_figures(folder: Path) -> None:
    """A PNG beside each sweep's CSV, and one beside the traces."""
    with print_style():
        for name, sweep in SWEEPS.items():
            curves, field = read_curves(folder / f"{name}.csv"), sweep.field
            figure = _trade_off(curves) if field == "kappa" else _efficiency(curves, field)
            save_figure(figure, folder / f"{name}.png", _DPI)
        figure = _convergence(read_curves(folder / "convergence.csv"))
        save_figure(figure, folder / "convergence.png", _DPI)


def _curves_of(curves: Curves, metric: str) -> dict[str, Curve]:
    return {method: Curve(own[metric], own[f"{metric}_ci95"]) for method, own in curves.items()}


def _efficiency(curves: Curves, field: str) -> Figure:
    figure, (axes,) = column_figure([2.4], _INCHES)
    first = next(iter(curves.values()))
    draw_curves(axes, field, first[field].tolist(), _curves_of(curves, "ee"), styles_of(curves, {}))
    axes.set(ylabel=AXIS_NAMES["ee"], ylim=(0, None))
    axes.set_title(f"Mean of {first['channels'][0]:g} channels")
    return finish(figure)


def _trade_off(curves: Curves) -> Figure:
    figure, (axes,) = column_figure([2.4], _INCHES)
    metrics = _curves_of(curves, "total_power"), _curves_of(curves, "sum_rate")
    draw_trade_off(axes, *metrics, styles_of(curves, {}))
    last = list(curves.values())[-1]
    for kappa, x, y in zip(last["kappa"], last["total_power"], last["sum_rate"], strict=True):
        axes.annotate(f"κ={kappa:g}", (x, y), (-4, 7), textcoords="offset points", ha="right")
    axes.set(xscale="log", xlabel=AXIS_NAMES["total_power"], ylabel=AXIS_NAMES["sum_rate"])
    axes.set_title("What κ trades, with no bit budget; 95% intervals")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.margins(0.12)
    return finish(figure)


def _convergence(curves: Curves) -> Figure:
    figure, (top, bottom) = column_figure([1.3, 1.3], _INCHES, sharex=True)
    trace = curves["fmp"]
    for channel in np.unique(trace["channel"]):
        run = trace["channel"] == channel
        top.plot(trace["iteration"][run], trace["objective"][run], linewidth=1)
        bottom.semilogy(trace["iteration"][run], trace["violation"][run], linewidth=1)
    bottom.axhline(FMPSettings.tolerance, color="gray", linestyle=":", label="τ")
    top.set(ylabel="Relaxed objective", title="One start of FMP on each of several channels")
    bottom.set(xlabel="Inner iteration", ylabel="Violation ε")
    bottom.legend(loc="lower left")
    return finish(figure, has_legend=False)
