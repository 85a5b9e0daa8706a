"""The result of `compare`: per-row scores, their summary, and the files that hold them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.table import Table

from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.outputs import PathLike, new_output, optional_plot
from jbqa_env.hardware.bench import name_of
from jbqa_oracle.runner.scores import Metric, ScoreTable, or_none
from jbqa_studies.figures.curves import Styles
from jbqa_studies.figures.names import marked_as_batched, reference_in, styles_of
from jbqa_studies.figures.page import save_figure, save_for_print
from jbqa_studies.figures.plots import plot_distribution, plot_quality_against_time, plot_rates
from jbqa_studies.results import TableResult
from jbqa_studies.tables import write_csv


class Scores(NamedTuple):
    """One method's results: an entry per row, and the time of a decision."""

    objective: FloatArray
    ee: FloatArray
    sum_rate: FloatArray
    total_power: FloatArray
    users_served: FloatArray
    repaired: FloatArray
    measured_ee: FloatArray  # NaN without hardware
    seconds: float


class UserScores(NamedTuple):
    """How one method's users fare."""

    rates: FloatArray  # [rows, K] bit/s/Hz
    outage: FloatArray  # [rows] users who are below their minimum rate


_ROW_COLUMNS = ("share", *Scores._fields[:-1], "jain", "outage", "mbit_per_joule", "active_chains")


@dataclass(repr=False)
class Report(TableResult):
    """The result of `compare`. Its `scores`, `users` and `shares` are means over training seeds.

    Attributes:
        dataset: The name of the dataset's file.
        results: By method and column, arrays of shape [training seeds, channels, ...].
        warnings: What a reader should know about the scores.
        provenance: The settings, the seed, the methods and the versions that it was made with.

    Example:
        >>> data = jbqa.generate("test.h5", jbqa.SystemConfig(), 8, solvers="leverage", seed=1)
        >>> jbqa.compare(data, solvers="rhc").scores["rhc"].ee.shape
        (8,)
    """

    dataset: str
    results: ScoreTable
    warnings: list[str]
    provenance: dict[str, Any]

    def __post_init__(self) -> None:
        for columns in self.results.values():
            columns.setdefault("measured_ee", np.full(columns["ee"].shape, np.nan))

    def __repr__(self) -> str:
        return f"Report: {', '.join(self.results)} on {self.dataset}"

    @property
    def best(self) -> FloatArray:
        """What the shares are of: each row's highest objective among the solvers."""
        return self.results.best

    @property
    def has_min_rate(self) -> bool:
        """Whether the system has minimum rates."""
        return bool(self.results.config.min_rate)

    @cached_property
    def scores(self) -> dict[str, Scores]:
        scores = {}
        for method, columns in self.results.items():
            by_row = {name: columns[name].mean(axis=0) for name in Scores._fields[:-1]}
            scores[method] = Scores(**by_row, seconds=self.results.estimate(method, "seconds")[0])
        return scores

    @cached_property
    def users(self) -> dict[str, UserScores]:
        return {
            method: UserScores(columns["rates"].mean(axis=0), columns["outage"].mean(axis=0))
            for method, columns in self.results.items()
        }

    def shares(self, name: str) -> FloatArray:
        """[rows]: the method's objective over `best`."""
        return np.asarray(self.results.values_of(name, "share").mean(axis=0))

    def lead(
        self, name: str, other: str, metric: Metric = "objective", **options: Any
    ) -> tuple[float, float]:
        """One method's mean less another's, and half of its 95% interval, paired by channel.

        `metric` and its options are as in `SweepResult.plot`.
        """
        return self.results.lead(name, other, metric, **options)

    def rows(self) -> list[dict[str, Any]]:
        """A dictionary for each method, as in `Result.rows`, with its worst share too."""
        rows = super().rows()
        for row, columns in zip(rows, self.results.values(), strict=True):
            shares = columns["share"][:, self.best != 0] if self.best.any() else columns["share"]
            row["measured_ee"] = or_none(columns["measured_ee"].mean())
            row["share_p5"] = or_none(np.percentile(shares, 5))
            row["share_worst"] = or_none(shares.min())
            row["repair_rate"] = or_none(columns["repaired"].mean())
        return rows

    def table(self) -> Table:
        """The main columns of `rows`, for `rich.print`."""
        title = f"{self.dataset}: {len(self.best)} channels, EE in bit/s/Hz/W, rate in bit/s/Hz"
        return self._table(title + self._through)

    @property
    def _through(self) -> str:
        return f", measured through {name_of(self.provenance)}" * self.results.is_measured

    def _styles(self, methods: Sequence[str] | None, labels: Mapping[str, str] | None) -> Styles:
        """Of those that have scores. A receiver cannot measure a method without a codebook."""
        styles = styles_of(self.results, self.provenance, methods, labels)
        return {
            n: style for n, style in styles.items() if not np.isnan(self.results[n]["ee"]).all()
        }

    def plot_rates(
        self,
        axes: Axes | None = None,
        *,
        methods: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """The distribution of the users' rates, in these axes or in a new figure for print.

        `methods` and `labels` are as in `SweepResult.plot`.
        """
        styles = self._styles(methods, labels)
        return plot_rates({name: own["rates"] for name, own in self.results.items()}, styles, axes)

    def save(
        self,
        folder: PathLike,
        *,
        methods: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        """Write report.json, report.csv, rows.csv, rates.csv and the plots into a new folder.

        `methods` and `labels` apply to the plots, as in `SweepResult.plot`.
        """
        table, title = self.results, f"{self.dataset}, {len(self.best)} channels{self._through}"
        styles = self._styles(methods, labels)
        facts = {"dataset": self.dataset, "rows": len(self.best)}
        rates = [
            {"row": row, "method": name, "user": user, "rate": rate, "training_seed": seed}
            for name, columns in table.items()
            for (seed, row, user), rate in np.ndenumerate(columns["rates"])
        ]
        metric = "share" if (self.best > 0).all() else "objective"
        if metric == "share":
            names = styles_of(table, self.provenance, labels=labels)
            title += f". 100% is {reference_in(names, table.references)}."
        quality = {name: table.values_of(name, metric).ravel() for name in table}
        seconds = {name: scores.seconds for name, scores in self.scores.items()}

        of_the_model = ["model_ee", "model_power"] if table.is_measured else []
        with new_output(folder, folder=True) as draft:
            self._write_tables(draft, facts, ("row", 0), (*_ROW_COLUMNS, *of_the_model))
            write_csv(draft / "rates.csv", rates)
            with optional_plot("distribution.png"):
                figure = plot_distribution(quality, styles, title, metric)
                save_figure(figure, draft / "distribution.png", 150)
            with optional_plot("quality-against-time.png"):
                timed = marked_as_batched(styles, self.rows())
                figure = plot_quality_against_time(quality, seconds, timed, title, metric)
                save_figure(figure, draft / "quality-against-time.png", 150)
            with optional_plot("rates.pdf"):
                save_for_print(self.plot_rates(methods=methods, labels=labels), draft / "rates")
