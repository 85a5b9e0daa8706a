"""The figures, drawn from the CSV files alone."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jbqa_oracle.fmp import FMPSettings
from jbqa_studies.figures.curves import AXIS_NAMES, METHOD_NAMES, Curve, draw_curves
from jbqa_studies.paper.experiments import SWEEPS
from jbqa_studies.paper.tables import Curves, read_curves


def draw_figures(folder: Path) -> None:
    """A PNG beside each sweep's CSV, and one beside the traces."""
    for name, sweep in SWEEPS.items():
        curves = read_curves(folder / f"{name}.csv")
        figure = _trade_off(curves) if sweep.field == "kappa" else _efficiency(curves, sweep.field)
        figure.savefig(folder / f"{name}.png", dpi=100)
    _convergence(read_curves(folder / "convergence.csv")).savefig(
        folder / "convergence.png", dpi=100
    )


def _efficiency(curves: Curves, field: str) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    first = next(iter(curves.values()))
    named = {METHOD_NAMES.get(m, m): Curve(c["ee"], c["ee_ci95"]) for m, c in curves.items()}
    draw_curves(axes, field, first[field].tolist(), named)
    axes.set(ylabel=AXIS_NAMES["ee"], ylim=(0, None))
    axes.set_title(f"Mean of {first['channels'][0]:g} channels, with 95% bands", fontsize=10)
    figure.legend(loc="outside lower center", ncols=3, fontsize=8, handlelength=3)
    return figure


def _trade_off(curves: Curves) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, curve in curves.items():
        power, rate = curve["total_power"], curve["sum_rate"]
        bars = curve["sum_rate_ci95"], curve["total_power_ci95"]
        axes.errorbar(power, rate, *bars, marker="o", markersize=4, elinewidth=0.7, label=method)
    for kappa, x, y in zip(curve["kappa"], power, rate, strict=True):
        axes.annotate(f"κ={kappa:g}", (x, y), (-4, 7), textcoords="offset points", ha="right")
    axes.set(xscale="log", xlabel="total power (W)", ylabel="sum rate (bit/s/Hz)")
    axes.set_title("What kappa trades, with no bit budget; 95% intervals", fontsize=10)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.margins(0.12)
    axes.grid(alpha=0.3, which="both")
    axes.legend(loc="lower right")
    return figure


def _convergence(curves: Curves) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    trace = curves["fmp"]
    for channel in np.unique(trace["channel"]):
        run = trace["channel"] == channel
        top.plot(trace["iteration"][run], trace["objective"][run])
        bottom.semilogy(trace["iteration"][run], trace["violation"][run])
    bottom.axhline(FMPSettings.tolerance, color="gray", linestyle=":", label="τ")
    top.set_title("One start of FMP on each of several channels", fontsize=10)
    top.set(ylabel="relaxed objective")
    bottom.set(xlabel="inner iteration", ylabel="violation ε")
    bottom.legend(loc="lower left")
    return figure
