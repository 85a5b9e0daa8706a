"""What a sweep has found, as numbers, as a figure, and as files."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.table import Table

from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import checked_keywords, one_of
from jbqa_env.base.outputs import PathLike, optional_plot
from jbqa_oracle.runner.scores import METRICS, SUMMARIZED, Metric, ScoreTable
from jbqa_studies.figures.curves import AXIS_NAMES, METHOD_NAMES, Curve, save_for_print, tick_of
from jbqa_studies.figures.panels import Panel, draw_panels, label_of
from jbqa_studies.results import FORMATS, Result
from jbqa_studies.sweeps import files
from jbqa_studies.tables import table_of, write_csv

PLOTTED = (*METRICS, "rates")

_OVERLAP = 0.05  # of the axis' height: curves that stay this close cannot be told apart


class Point(NamedTuple):
    settings: dict[str, Any]
    scores: ScoreTable

    def estimate(self, method: str, metric: Metric, **options: Any) -> tuple[float, float]:
        return self.scores.estimate(method, metric, **options)


@dataclass(repr=False)
class SweepResult(Result):
    """Its `points` have every score of every method, for each training seed and channel."""

    grid: dict[str, list[Any]]
    points: list[Point]
    solvers: tuple[str, ...]
    provenance: dict[str, Any]

    def __repr__(self) -> str:
        return f"SweepResult: {', '.join(self.points[0].scores)} over {self.grid}"

    def rows(self, *metrics: Metric, **options: Any) -> list[dict[str, Any]]:
        """One for each point and method, with the point's settings.

        Args:
            metrics, options: more metrics than the usual ones, as for `plot`.
        """
        more: dict[str, Metric] = {}
        for metric in (each for each in metrics if each not in (*SUMMARIZED, "seconds")):
            name = metric if isinstance(metric, str) else label_of(metric)
            while callable(metric) and name in (*METRICS, *more, "method", "seeds", "samples"):
                name = f"own_{name}"
            more[name] = metric
        renamed = {f"{n}{end}": f"{n}_value{end}" for n in self.grid for end in ("", "_ci95")}
        rows = []
        for settings, scores in self.points:
            for method in scores:
                own = {name: scores.estimate(method, m, **options) for name, m in more.items()}
                row = scores.row(method, **own)
                rows.append(settings | {renamed.get(name, name): v for name, v in row.items()})
        return rows

    def summary(self, *metrics: Metric, **options: Any) -> list[dict[str, Any]]:
        """`rows`, with NaN where a metric does not apply."""
        return [
            {
                name: math.nan if v is None and name not in self.grid else v
                for name, v in row.items()
            }
            for row in self.rows(*metrics, **options)
        ]

    def table(self, metric: str = "ee", **options: Any) -> Table:
        """A metric and the share, at each point."""
        formats = {}
        for name in (f"{metric}_value" if metric in self.grid else metric, "share"):
            formats[name] = FORMATS.get(name, (name, "{:.3g}"))
            formats[f"{name}_ci95"] = "±95%", formats[name][1]
        return table_of(self.rows(metric, **options), [*self.grid, "method"], formats)

    def lead(
        self, method: str, other: str, metric: Metric = "objective", **options: Any
    ) -> tuple[FloatArray, FloatArray]:
        """One method's mean less another's, and half of its 95% interval, paired by channel.

        Both arrays have an axis for each setting of the grid.
        """
        leads = np.array([p.scores.lead(method, other, metric, **options) for p in self.points])
        mean, half = leads.T.reshape(2, *map(len, self.grid.values()))
        return mean, half

    def plot(
        self,
        axes: Axes | Sequence[Axes] | None = None,
        metric: Metric = "ee",
        *,
        x: Metric | None = None,
        **options: Any,
    ) -> Figure:
        """Draw into the axes, one for each value of a second setting, or else into a new figure.

        Args:
            metric: a column of the summary, "outage_probability" or "ber". Or a function, which
                takes one run's scores, such as `scores.rates` [channels, K], and returns a value
                for each channel. "rates" draws their distribution, in a panel for each point.
            x: another metric, to have on the horizontal axis in place of the setting.
            options: `rate_threshold` in bit/s/Hz for "outage_probability", which is otherwise
                `min_rate`, and `modulation` for "ber".
        """
        panels = self._panels(metric, x, options)
        if metric != "rates" and all(
            np.isnan(c.mean).all() for p in panels for c in p.curves.values()
        ):
            cause = "The objective is not positive, so it" if metric == "share" else "This sweep"
            raise ValueError(f"{cause} has no values of {label_of(metric)} to plot.")
        shares = self._panels("share", None, {})
        is_close = metric in ("ee", "objective") and any(_overlap(p.curves) for p in panels)
        has_shares = all(np.isfinite(c.mean).all() for p in shares for c in p.curves.values())
        if is_close and has_shares and axes is None and x is None:
            below = [panel._replace(title="", is_minor=True) for panel in shares]
            panels = [panel for pair in zip(panels, below, strict=True) for panel in pair]
        return draw_panels(panels, *next(iter(self.grid.items())), axes)

    def save(
        self,
        folder: PathLike,
        metric: Metric = "ee",
        *,
        name: str = "sweep",
        x: Metric | None = None,
        **options: Any,
    ) -> Path:
        """Write NAME.pdf, .png, .csv, .tex and .json.

        It replaces only the unedited files of a sweep over the same settings. The other arguments
        are those of `plot`.
        """
        files.check_replaceable(Path(folder), name, self.grid)
        shown = "sum_rate" if metric == "rates" else metric
        panels = {panel.title: panel.curves for panel in self._panels(shown, x, options)}
        lines = self.summary(shown, *([x] if x else []), **options)
        facts = self.provenance | {"metric": label_of(metric), "x": x and label_of(x)} | options
        with files.replacing(Path(folder), name, self.grid) as draft:
            write_csv(draft / f"{name}.csv", lines)
            (draft / f"{name}.json").write_text(json.dumps(facts, indent=2, default=str), "utf-8")
            table = files.latex_table(*next(iter(self.grid.items())), panels, label_of(shown))
            (draft / f"{name}.tex").write_text(table, "utf-8")
            with optional_plot(f"{name}.pdf"):
                save_for_print(self.plot(None, metric, x=x, **options), draft / name)
        return Path(folder)

    def _panels(self, metric: Metric, x: Metric | None, options: Mapping[str, Any]) -> list[Panel]:
        checked_keywords(options, ("rate_threshold", "modulation"))
        methods = {self._name(method): method for method in self.points[0].scores}
        if not callable(metric) and one_of("metric", metric, PLOTTED) == "rates":
            return [
                Panel(
                    _title(settings),
                    "rates",
                    {},
                    rates={n: scores[m]["rates"] for n, m in methods.items()},
                )
                for settings, scores in self.points
            ]

        def curves(points: list[Point], metric: Metric) -> dict[str, Curve]:
            return {
                name: Curve(*np.transpose([p.estimate(method, metric, **options) for p in points]))
                for name, method in methods.items()
            }

        _, *others = self.grid.items()
        titles = [_title({name: value}) for name, values in others for value in values] or [""]
        groups = (self.points[index :: len(titles)] for index in range(len(titles)))
        return [
            Panel(title, metric, curves(points, metric), x, curves(points, x) if x else None)
            for title, points in zip(titles, groups, strict=True)
        ]

    def _name(self, method: str) -> str:
        """A solver's name in print, unless a user's method has taken that."""
        name = METHOD_NAMES.get(method, method) if method in self.solvers else method
        return method if name in self.points[0].scores else name


def _title(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{AXIS_NAMES.get(n, n)} = {tick_of(value)}" for n, value in settings.items())


def _overlap(curves: Mapping[str, Curve]) -> bool:
    means = np.array([curve.mean for curve in curves.values()])
    gaps = np.median(np.abs(means[:, None] - means), axis=2)[np.triu_indices(len(means), 1)]
    return bool((gaps < _OVERLAP * np.ptp(means)).any())
