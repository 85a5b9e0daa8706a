"""The result of a comparison: per-row scores, their summary, and the files that hold them."""

import csv
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.table import Table

from jbqa_agents.evaluation.plots import plot_distribution, plot_quality_against_time, plot_rates
from jbqa_agents.evaluation.scores import Metric, ScoreTable, shares_of
from jbqa_env import SystemConfig
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.outputs import PathLike, new_output, optional_plot
from jbqa_oracle.studies.curves import save_for_print
from jbqa_oracle.studies.tables import fitted_table
from jbqa_oracle.studies.text import as_cell

Summary = dict[str, dict[str, float | None]]


class Scores(NamedTuple):
    """One contestant's results: an entry per row, and the time of a decision."""

    objective: FloatArray
    ee: FloatArray
    sum_rate: FloatArray
    total_power: FloatArray
    users_served: FloatArray
    repaired: FloatArray
    measured_ee: FloatArray  # NaN without hardware
    seconds: float


class UserScores(NamedTuple):
    """How one contestant's users fare."""

    rates: FloatArray  # [rows, K] bit/s/Hz
    outage: FloatArray  # [rows] users who are below their minimum rate


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "objective": ("objective", "{:.4g}".format),
    "objective_ci95": ("±95%", "{:.2g}".format),
    "ee": ("EE", "{:.3f}".format),
    "ee_ci95": ("±95%", "{:.3f}".format),
    "measured_ee": ("measured", "{:.3f}".format),
    "share": ("share", "{:.1%}".format),
    "share_ci95": ("±95%", "{:.1%}".format),
    "share_worst": ("worst", "{:.1%}".format),
    "seconds": ("time", duration),
    "mbit_per_joule": ("Mbit/J", "{:.5g}".format),
    "sum_rate": ("rate", "{:.2f}".format),
    "total_power": ("watts", "{:.2f}".format),
    "users_served": ("served", "{:.1f}".format),
    "jain": ("Jain", "{:.2f}".format),
    "active_chains": ("chains", "{:.1f}".format),
    "outage": ("outage", "{:.2f}".format),
    "all_rates_met": ("all met", "{:.0%}".format),
    "repair_rate": ("repaired", "{:.0%}".format),
}
_ROW_COLUMNS = ("share", *Scores._fields[:-1], "jain", "outage", "mbit_per_joule", "active_chains")


@dataclass(frozen=True)
class Report:
    """What `compare` found.

    Attributes:
        best: each row's highest objective among the solvers for this receiver. Shares are of it,
            so no policy's share depends on which other policies are compared.
        users: each contestant's users' rates, and the outage.
        provenance: the settings, seed, solver options and version that it was made with.
    """

    dataset: str
    scores: dict[str, Scores]
    best: FloatArray
    warnings: list[str]
    users: dict[str, UserScores] = field(default_factory=dict)
    has_min_rate: bool = False
    provenance: dict[str, Any] = field(default_factory=dict, repr=False)
    _table: ScoreTable | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, dataset: str, table: ScoreTable, warnings: list[str], provenance: dict[str, Any]
    ) -> Self:
        scores, users = {}, {}
        for name, columns in table.items():
            by_row = {each: columns[each][0].astype(float) for each in Scores._fields[:-1]}
            scores[name] = Scores(**by_row, seconds=table.estimate(name, "seconds")[0])
            users[name] = UserScores(columns["rates"][0], columns["outage"][0].astype(float))
        has_min_rate = bool(table.config.min_rate)
        return cls(dataset, scores, table.best, warnings, users, has_min_rate, provenance, table)

    @property
    def results(self) -> ScoreTable:
        """Every score and allocation, by contestant and column, as a sweep's points have them."""
        if self._table is not None:
            return self._table
        blank = UserScores(np.full((len(self.best), 1), np.nan), np.full(len(self.best), np.nan))
        runs = {
            n: [s._asdict() | self.users.get(n, blank)._asdict()] for n, s in self.scores.items()
        }
        table = ScoreTable(SystemConfig(), runs, self.best)
        for columns in table.values():  # These need the system, which is not known.
            columns["mbit_per_joule"] = columns["all_rates_met"] = blank.outage[None]
        return table

    def shares(self, name: str) -> FloatArray:
        return shares_of(self.scores[name].objective, self.best)

    def lead(
        self, name: str, other: str, metric: Metric = "objective", **options: Any
    ) -> tuple[float, float]:
        """One contestant's mean less another's, and half of its 95% interval, paired by channel.

        `metric` and its options are as in `SweepResult.plot`.
        """
        return self.results.lead(name, other, metric, **options)

    def summary(self) -> Summary:
        """The table's numbers, by contestant and column. None stands for "does not apply"."""
        return {name: self._summarize(name) for name in self.scores}

    def table(self) -> Table:
        title = f"{self.dataset}: {len(self.best)} channels, EE in bit/s/Hz/W, rate in bit/s/Hz"
        summary, config = self.summary(), self.results.config
        hidden = [] if self.has_min_rate else ["outage", "all_rates_met"]
        hidden += ["active_chains"] if config.fewest_bits else []
        if all(line["objective"] == line["ee"] for line in summary.values()):
            hidden += ["objective", "objective_ci95"]
        return summary_table(
            {n: line | dict.fromkeys(hidden) for n, line in summary.items()}, title
        )

    def plot_rates(self, axes: Axes | None = None) -> Figure:
        """The distribution of the users' rates, in these axes or in a new figure for print."""
        return plot_rates({name: users.rates for name, users in self.users.items()}, axes)

    def save(self, folder: PathLike) -> None:
        """Write report.json, report.csv, rows.csv, rates.csv and the plots into a new folder."""
        table, title = self.results, f"{self.dataset}, {len(self.best)} channels"
        facts = {"dataset": self.dataset, "rows": len(self.best), "warnings": self.warnings}
        rows: list[list[Any]] = [["row", "method", *_ROW_COLUMNS]]
        rates: list[list[Any]] = [["row", "method", "user", "rate"]]
        for name in self.scores:
            values = np.column_stack([table[name][column][0] for column in _ROW_COLUMNS])
            rows += ([index, name, *row] for index, row in enumerate(values.tolist()))
            rates += ([i, name, k, r] for (i, k), r in np.ndenumerate(table[name]["rates"][0]))
        metric = "share" if (self.best > 0).all() else "objective"
        quality = {name: table.values_of(name, metric)[0] for name in self.scores}
        seconds = {name: scores.seconds for name, scores in self.scores.items()}

        with new_output(folder, folder=True) as draft:
            write_summary(draft, facts | self.provenance, self.summary(), rows)
            write_csv(draft / "rates.csv", rates)
            with optional_plot("distribution.png"):
                plot_distribution(quality, title, draft / "distribution.png", metric)
            with optional_plot("quality-against-time.png"):
                path = draft / "quality-against-time.png"
                plot_quality_against_time(quality, seconds, title, path, metric)
            if self.users:
                with optional_plot("rates.pdf"):
                    save_for_print(self.plot_rates(), draft / "rates")

    def _summarize(self, name: str) -> dict[str, float | None]:
        scores, shares, shared = self.scores[name], self.shares(name), self.results.line(name)
        shares = shares[self.best != 0] if self.best.any() else shares
        own = {
            "measured_ee": scores.measured_ee.mean(),
            "share_p5": np.percentile(shares, 5),
            "share_worst": shares.min(),
            "repair_rate": scores.repaired.mean(),
        }
        first = "ee ee_ci95 measured_ee objective share share_p5 share_worst sum_rate total_power "
        first += "users_served repair_rate seconds jain outage"  # as in released files
        line = dict.fromkeys(first.split(), math.nan) | shared | own
        return {key: None if math.isnan(value) else float(value) for key, value in line.items()}


def summary_table(summary: Summary, title: str) -> Table:
    columns = [
        (heading, ["" if (v := line.get(key)) is None else form(v) for line in summary.values()])
        for key, (heading, form) in _COLUMNS.items()
    ]
    return fitted_table({"method": list(summary)}, [c for c in columns if any(c[1])], title)


def write_summary(
    folder: Path, facts: dict[str, Any], summary: Summary, rows: list[list[Any]]
) -> None:
    """report.json, report.csv and rows.csv."""
    (folder / "report.json").write_text(json.dumps(facts | {"methods": summary}, indent=2), "utf-8")
    lines = ([name, *line.values()] for name, line in summary.items())
    write_csv(folder / "report.csv", [["method", *next(iter(summary.values()))], *lines])
    write_csv(folder / "rows.csv", rows)


def write_csv(path: Path, lines: Iterable[Iterable[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(as_cell, line) for line in lines)
