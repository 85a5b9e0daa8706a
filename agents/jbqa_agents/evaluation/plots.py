"""The plots of a comparison."""

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jbqa_env.base.arrays import FloatArray
from jbqa_oracle.studies.curves import as_label

_MARKERS = "osD^v<>PX*h"


def plot_distribution(shares: Mapping[str, FloatArray], title: str, path: Path) -> None:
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
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(
        xlabel="share of each channel's best known objective (whiskers: 5th to 95th percentile)",
        title=title,
    )
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=120)


def plot_quality_against_time(
    shares: Mapping[str, FloatArray], seconds: Mapping[str, float], title: str, path: Path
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
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xscale="log", xlabel="time per decision (ms)", ylabel="mean share", title=title)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=120)


def plot_rates(rates: Mapping[str, FloatArray], title: str, path: Path) -> None:
    """The distribution of the rates of all users on all channels."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for index, (name, values) in enumerate(rates.items()):
        axes.ecdf(values.ravel(), label=as_label(name), linestyle=("-", "--", ":")[index // 10 % 3])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="a user's rate (bit/s/Hz)", ylabel="users at or below it", title=title)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=120)
