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
from jbqa_studies.figures.curves import Curve, Styles
from jbqa_studies.figures.names import (
    AXIS_NAMES,
    marked_as_batched,
    reference_in,
    styles_of,
    tick_of,
)
from jbqa_studies.figures.page import save_for_print
from jbqa_studies.figures.panels import Panel, draw_panels, label_of, lowest_of
from jbqa_studies.results import FORMATS, Result, share_caption
from jbqa_studies.sweeps import files
from jbqa_studies.sweeps.latex import latex_table
from jbqa_studies.tables import Format, table_of, write_csv

PLOTTED = (*METRICS, "rates")

_OVERLAP = 0.05  # of the axis' height: curves that stay this close cannot be told apart


class Point(NamedTuple):
    settings: dict[str, Any]
    scores: ScoreTable

    def estimate(self, method: str, metric: Metric, **options: Any) -> tuple[float, float]:
        return self.scores.estimate(method, metric, **options)


@dataclass(repr=False)
class SweepResult(Result):
    """The result of `sweep`.

    Attributes:
        grid: The values of each setting that was varied.
        points: For each point, its `settings`, and its `scores` by method and column as arrays of
            shape [training seeds, channels, ...].
        solvers: The names of the solvers, which the shares are relative to.
        provenance: The settings, the seed, the methods and the versions that it was made with.

    Example:
        >>> result = jbqa.sweep({"snr_db": [0, 10]}, solvers="leverage,rhc", samples=4)
        >>> sorted(path.name for path in result.save("figure").glob("sweep.*"))
        ['sweep.csv', 'sweep.json', 'sweep.pdf', 'sweep.png', 'sweep.tex']
    """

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
        rows = self.rows(metric, **options)
        name = f"{metric}_value" if metric in self.grid else metric
        heading, form = FORMATS.get(metric, (metric, "{:.2e}" if metric == "ber" else "{:.3f}"))
        formats: dict[str, Format] = {name: (heading, form), f"{name}_ci95": ("±95%", form)}
        if any((row[f"{name}_ci95"] or 0) > (row[name] or 0) - lowest_of(metric) for row in rows):
            for row in (row for row in rows if row[f"{name}_ci95"] is not None):
                mean, half = row[name], row.pop(f"{name}_ci95")
                row |= {"from": max(mean - half, 0), "to": mean + half}
            formats |= {"from": ("95% from", form), "to": ("to", form)}
        shown = ["model_ee"] * (metric in ("ee", "measured_ee"))
        shown += ["share", "share_ci95", "own_powers", *["batched"] * (metric == "seconds")]
        formats |= {each: FORMATS[each] for each in shown}
        return table_of(rows, [*self.grid, "method"], formats, caption=share_caption(rows))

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
        methods: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        bands: bool | None = None,
        **options: Any,
    ) -> Figure:
        """Draw into the axes, one for each value of a second setting, or else into a new figure.

        Args:
            metric: a column of the summary, "outage_probability" or "ber". Or a function, which
                takes one run's scores, such as `scores.rates` [channels, K], and returns a value
                for each channel. "rates" draws their distribution, in a panel for each point.
            x: another metric, to have on the horizontal axis in place of the setting.
            methods: those to show, in this order. Shares are still of all solvers.
            labels: {method: the text to print for it}.
            bands: whether to draw the 95% intervals. By default, they are for up to four methods.
            options: `rate_threshold` in bit/s/Hz for "outage_probability", which is otherwise
                `min_rate`, and `modulation` for "ber".
        """
        styles = self._styles(metric, x, methods, labels)
        panels = self._panels(metric, x, styles, labels, options)
        if metric != "rates" and all(
            np.isnan(c.mean).all() for p in panels for c in p.curves.values()
        ):
            cause = "The objective is not positive, so it" if metric == "share" else "This sweep"
            raise ValueError(f"{cause} has no values of {label_of(metric)} to plot.")
        shares = self._panels("share", None, styles, labels, {})
        is_close = metric in ("ee", "objective") and any(_overlap(p.curves) for p in panels)
        has_shares = all(np.isfinite(c.mean).all() for p in shares for c in p.curves.values())
        if is_close and has_shares and axes is None and x is None:
            below = [panel._replace(is_minor=True, title="") for panel in shares]
            below[0] = below[0]._replace(title=self._reference(labels))
            panels = [panel for pair in zip(panels, below, strict=True) for panel in pair]
        return draw_panels(panels, *next(iter(self.grid.items())), styles, bands, axes)

    def save(
        self,
        folder: PathLike,
        metric: Metric = "ee",
        *,
        name: str = "sweep",
        x: Metric | None = None,
        methods: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        bands: bool | None = None,
        **options: Any,
    ) -> Path:
        """Write NAME.pdf, .png, .csv, .tex and .json.

        It replaces only the unedited files of a sweep over the same settings. The other arguments
        are those of `plot`. The CSV file has every method under its own name.
        """
        files.check_replaceable(Path(folder), name, self.grid)
        shown = "sum_rate" if metric == "rates" else metric
        styles = self._styles(metric, x, methods, labels)
        panels = self._panels(shown, x, styles, labels, options)
        lines = self.summary(shown, *([x] if x else []), **options)
        facts = self.provenance | {"metric": label_of(metric), "x": x and label_of(x)} | options
        with files.replacing(Path(folder), name, self.grid) as draft:
            write_csv(draft / f"{name}.csv", lines)
            (draft / f"{name}.json").write_text(json.dumps(facts, indent=2, default=str), "utf-8")
            table = latex_table(*next(iter(self.grid.items())), panels, styles)
            (draft / f"{name}.tex").write_text(table, "utf-8")
            with optional_plot(f"{name}.pdf"):
                choices: Any = {"x": x, "methods": methods, "labels": labels, "bands": bands}
                save_for_print(self.plot(None, metric, **choices, **options), draft / name)
        return Path(folder)

    def _styles(
        self,
        metric: Metric,
        x: Metric | None,
        methods: Sequence[str] | None,
        labels: Mapping[str, str] | None,
    ) -> Styles:
        styles = styles_of(self.points[0].scores, self.provenance, methods, labels)
        return marked_as_batched(styles, self.rows()) if "seconds" in (metric, x) else styles

    def _reference(self, labels: Mapping[str, str] | None) -> str:
        scores = self.points[0].scores
        names = styles_of(scores, self.provenance, labels=labels)
        return f"100% is {reference_in(names, scores.references)}"

    def _panels(
        self,
        metric: Metric,
        x: Metric | None,
        styles: Styles,
        labels: Mapping[str, str] | None,
        options: Mapping[str, Any],
    ) -> list[Panel]:
        checked_keywords(options, ("rate_threshold", "modulation"))
        if not callable(metric) and one_of("metric", metric, PLOTTED) == "rates":
            return [
                Panel(_title(point), "rates", "", {}, rates={m: scores[m]["rates"] for m in styles})
                for point, scores in self.points
            ]

        def curves(points: list[Point], metric: Metric) -> dict[str, Curve]:
            return {
                method: Curve(
                    *np.transpose([p.estimate(method, metric, **options) for p in points])
                )
                for method in styles
            }

        _, *others = self.grid.items()
        titles = [_title({name: value}) for name, values in others for value in values] or [""]
        label = label_of(metric)
        if metric == "share":
            configs = [point.scores.config for point in self.points]
            is_ee = all(config.maximizes_sum_rate and config.kappa == 1 for config in configs)
            label = "Share of EE" if is_ee else "Share of objective"
        if "share" in (metric, x):
            titles = ["; ".join(filter(None, [each, self._reference(labels)])) for each in titles]
        groups = (self.points[index :: len(titles)] for index in range(len(titles)))
        return [
            Panel(title, metric, label, curves(points, metric), x, curves(points, x) if x else None)
            for title, points in zip(titles, groups, strict=True)
        ]


def _title(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{AXIS_NAMES.get(n, n)} = {tick_of(value)}" for n, value in settings.items())


def _overlap(curves: Mapping[str, Curve]) -> bool:
    means = np.array([curve.mean for curve in curves.values()])
    gaps = np.median(np.abs(means[:, None] - means), axis=2)[np.triu_indices(len(means), 1)]
    return bool((gaps < _OVERLAP * np.ptp(means)).any())
