"""What a sweep has found, as numbers, as a figure, and as files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jbqa_agents.evaluation.report import shares_of
from jbqa_agents.sweeps import files
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import one_of
from jbqa_env.base.outputs import PathLike
from jbqa_env.system.objective import jain_index
from jbqa_oracle.intervals import half_interval_over_seeds
from jbqa_oracle.studies.cache import Columns
from jbqa_oracle.studies.curves import (
    AXIS_NAMES,
    COLUMN_INCHES,
    METHOD_NAMES,
    Curve,
    draw_curves,
    print_style,
    tick_of,
)

METRICS = ("ee", "share", "objective", "sum_rate", "total_power", "jain", "outage")

_OVERLAP = 0.05  # of the axis' height: curves that stay this close cannot be told apart
_LEGEND_CHARACTERS = 46  # that two names can have side by side


class Point(NamedTuple):
    settings: dict[str, Any]
    scores: dict[str, dict[str, FloatArray]]  # by method and metric, [training seeds, channels]

    @classmethod
    def of(
        cls, settings: dict[str, Any], runs: Mapping[str, list[Columns]], peers: Sequence[str]
    ) -> Self:
        """Shares are of each channel's highest objective among the `peers`."""
        best = np.max([run["objective"] for name in peers for run in runs[name]], axis=0)
        scores = {}
        for method, own in runs.items():
            stacked = {name: np.array([run[name] for run in own], float) for name in own[0]}
            stacked["share"] = shares_of(stacked["objective"], best)
            stacked["jain"] = jain_index(stacked["rates"])
            scores[method] = {name: stacked[name] for name in METRICS}
        return cls(settings, scores)

    def estimate(self, method: str, metric: str) -> tuple[float, float]:
        values = self.scores[method][metric]
        return float(values.mean()), half_interval_over_seeds(values)


@dataclass(frozen=True, repr=False)
class SweepResult:
    """Its `points` have every score of every method, for each training seed and channel."""

    grid: dict[str, list[Any]]
    points: list[Point]
    solvers: tuple[str, ...]

    def __repr__(self) -> str:
        return f"SweepResult: {', '.join(self.points[0].scores)} over {self.grid}"

    def summary(self) -> list[dict[str, Any]]:
        """For each point and method: each metric's mean, and as `_ci95` half of its interval."""
        lines = []
        for point in self.points:
            for method, scores in point.scores.items():
                line = {**point.settings, "method": method}
                for metric in METRICS:
                    name = f"{metric}_value" if metric in point.settings else metric
                    line[name], line[f"{name}_ci95"] = point.estimate(method, metric)
                lines.append(
                    line | dict(zip(("seeds", "samples"), scores["ee"].shape, strict=True))
                )
        return lines

    def plot(self, axes: Axes | Sequence[Axes] | None = None, metric: str = "ee") -> Figure:
        """Draw into the axes, one for each value of a second setting, or else into a new figure."""
        panels = self._panels(one_of("metric", metric, METRICS))
        if all(np.isnan(c.mean).all() for each in panels.values() for c in each.values()):
            raise ValueError("The objective is not positive, so it has no shares. Plot it itself.")
        if axes is None:
            with print_style():
                return self._figure(metric)
        given = np.ravel(np.array(axes, object))
        if len(given) != len(panels):
            raise ValueError(f"This sweep has {len(panels)} panels, so it needs as many axes.")
        for each, (title, curves) in zip(given, panels.items(), strict=True):
            self._draw(each, title, curves, metric)
        given[0].legend()
        figure: Figure = given[0].figure
        return figure

    def save(self, folder: PathLike, metric: str = "ee") -> Path:
        """Write sweep.pdf, .png, .csv and .tex. It replaces only what an earlier `save` wrote."""
        figure, (setting, values) = self.plot(metric=metric), next(iter(self.grid.items()))
        with files.replacing(Path(folder)) as draft, print_style():
            figure.savefig(draft / "sweep.pdf", metadata={"CreationDate": None})
            figure.savefig(draft / "sweep.png", dpi=300)
            files.write_csv(draft / "sweep.csv", self.summary())
            table = files.latex_table(setting, values, self._panels(metric), metric)
            (draft / "sweep.tex").write_text(table, "utf-8")
        return Path(folder)

    def _panels(self, metric: str) -> dict[str, dict[str, Curve]]:
        """Each one's curves, under its title."""
        _, *others = self.grid.items()
        titles = [f"{AXIS_NAMES.get(n, n)} = {tick_of(v)}" for n, values in others for v in values]
        panels = {}
        for index, title in enumerate(titles or [""]):
            points = self.points[index :: max(len(titles), 1)]
            panels[title] = {
                self._name(method): Curve(
                    *np.transpose([p.estimate(method, metric) for p in points])
                )
                for method in points[0].scores
            }
        return panels

    def _name(self, method: str) -> str:
        """A solver's name in print, unless a user's method has taken that."""
        name = METHOD_NAMES.get(method, method) if method in self.solvers else method
        return method if name in self.points[0].scores else name

    def _draw(self, axes: Axes, title: str, curves: Mapping[str, Curve], metric: str) -> None:
        draw_curves(axes, *next(iter(self.grid.items())), curves)
        axes.set_ylabel(AXIS_NAMES[metric])
        if title:
            axes.set_title(title)
        if metric == "share":
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")

    def _figure(self, metric: str) -> Figure:
        panels = self._panels(metric)
        rows = [(title, curves, metric) for title, curves in panels.items()]
        shares = self._panels("share")
        has_shares = all(
            np.isfinite(c.mean).all() for each in shares.values() for c in each.values()
        )
        if metric in ("ee", "objective") and has_shares and any(map(_overlap, panels.values())):
            below = [("", curves, "share") for curves in shares.values()]
            rows = [row for pair in zip(rows, below, strict=True) for row in pair]
        heights = [1.25 if name != metric else 2 if len(panels) == 1 else 1.5 for *_, name in rows]
        lengths = sorted(map(len, rows[0][1]))
        n_columns = 2 if sum(lengths[-2:]) <= _LEGEND_CHARACTERS else 1
        legend = 0.16 * math.ceil(len(lengths) / n_columns)
        figure = Figure(figsize=(COLUMN_INCHES, sum(heights) + legend + 0.4), layout="constrained")
        column = figure.subplots(len(rows), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        for axes, row in zip(column, rows, strict=True):
            self._draw(axes, *row)
            axes.label_outer()
        figure.align_ylabels()
        lines = column[0].get_legend_handles_labels()
        figure.legend(
            *lines, loc="outside lower center", ncols=n_columns, frameon=False, handlelength=3
        )
        return figure


def _overlap(curves: Mapping[str, Curve]) -> bool:
    means = np.array([curve.mean for curve in curves.values()])
    gaps = np.median(np.abs(means[:, None] - means), axis=2)[np.triu_indices(len(means), 1)]
    return bool((gaps < _OVERLAP * np.ptp(means)).any())
