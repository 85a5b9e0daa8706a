"""The result of a comparison of trackers: its summary, its plots, and the files that hold them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

from jbqa_agents.evaluation.plots import save_png
from jbqa_agents.evaluation.report import Summary, summary_table, write_summary
from jbqa_env.base.arrays import Array, FloatArray
from jbqa_env.base.outputs import PathLike, new_output, optional_plot
from jbqa_oracle import TRACKING_RULES
from jbqa_oracle.intervals import half_interval
from jbqa_oracle.studies.text import as_label

GENIE = "genie"


class Plays(NamedTuple):
    """One entrant's episodes."""

    objective: FloatArray  # [episodes, steps]
    ee: FloatArray  # [episodes, steps]
    actions: Array  # [episodes, steps, size]
    seconds: float  # the median of one decision, or the mean for a genie that plans
    env_id: str
    env_options: dict[str, Any]


@dataclass(frozen=True)
class TrackingReport:
    """What `compare_trackers` found. Episodes are independent, so intervals are over them."""

    plays: dict[str, Plays]
    by_speed: dict[float, dict[str, Plays]]
    seed: int

    def share(self, name: str) -> tuple[float, float]:
        """Mean objective over the genie's, and half of its 95% interval."""
        return self._over_genie(self.plays[name].objective)

    def lead(self, name: str, other: str) -> tuple[float, float]:
        """One share less another, and half of its 95% interval, paired by episode."""
        return self._over_genie(self.plays[name].objective - self.plays[other].objective)

    def summary(self) -> Summary:
        """The table's numbers, by entrant and column. None stands for "does not apply"."""
        lines = {}
        for name, plays in self.plays.items():
            share, share_ci95 = self.share(name)
            lines[name] = {
                "ee": float(plays.ee.mean()),
                "ee_ci95": half_interval(plays.ee.mean(axis=1)),
                "share": share,
                "share_ci95": share_ci95,
                "seconds": plays.seconds,
            }
        return {
            n: {k: None if math.isnan(v) else v for k, v in line.items()}
            for n, line in lines.items()
        }

    def table(self) -> Table:
        count, steps = self.plays[GENIE].ee.shape
        return summary_table(self.summary(), f"{count} episodes of {steps} steps, EE in bit/s/Hz/W")

    def save(self, folder: PathLike) -> None:
        """Write report.json, report.csv, rows.csv and the plots into a new folder."""
        genie = self.plays[GENIE]
        speeds = {
            speed: {name: float(plays.ee.mean()) for name, plays in each.items()}
            for speed, each in self.by_speed.items()
        }
        options = {name: str(value) for name, value in genie.env_options.items()}
        facts = {"episodes": len(genie.ee), "seed": self.seed, "options": options}
        rows: list[list[Any]] = [["seed", "method", "objective", "ee"]]
        for name, plays in self.plays.items():
            means = np.column_stack([plays.objective.mean(axis=1), plays.ee.mean(axis=1)])
            rows += ([self.seed + i, name, *row] for i, row in enumerate(means.tolist()))
        with new_output(folder, folder=True) as draft:
            write_summary(draft, facts | {"ee_by_speed": speeds}, self.summary(), rows)
            over_time = {name: plays.ee.mean(axis=0) for name, plays in self.plays.items()}
            _plot(np.arange(genie.ee.shape[1]) + 1, over_time, "step", draft / "over-time.png")
            if speeds:
                lines = {name: [speeds[v][name] for v in sorted(speeds)] for name in self.plays}
                _plot(sorted(speeds), lines, "speed (m/s)", draft / "against-speed.png")

    def _over_genie(self, objective: FloatArray) -> tuple[float, float]:
        """A ratio of means, whose interval comes from the residuals around it."""
        own, genie = objective.mean(axis=1), self.plays[GENIE].objective.mean(axis=1)
        if not genie.any():
            return math.nan, math.nan
        ratio = float(own.mean() / genie.mean())
        return ratio, half_interval(own - ratio * genie) / float(genie.mean())


def _plot(x: Any, lines: dict[str, Any], x_label: str, path: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, ee in lines.items():
        cheats = name in TRACKING_RULES and TRACKING_RULES[name].reads
        style = ("o" if len(x) < 10 else "") + ("--" if cheats else "-")
        axes.plot(x, ee, style, label=as_label(name))
    axes.set(xlabel=x_label, ylabel="mean EE (bit/s/Hz/W)", title="Dashed rules read the truth")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    with optional_plot(path.name):
        save_png(figure, path)
