"""The result of a comparison: per-row scores, their summary, and the files that hold them."""

import csv
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.table import Table
from rich.text import Text

from jbqa_agents.evaluation.plots import plot_distribution, plot_quality_against_time, plot_rates
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.system.objective import jain_index
from jbqa_oracle.intervals import half_interval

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


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "ee": ("EE", "{:.3f}".format),
    "ee_ci95": ("±95%", "{:.3f}".format),
    "measured_ee": ("measured", "{:.3f}".format),
    "share": ("share", "{:.1%}".format),
    "share_ci95": ("±95%", "{:.1%}".format),
    "share_p5": ("5th pct", "{:.1%}".format),
    "share_worst": ("worst", "{:.1%}".format),
    "sum_rate": ("rate", "{:.2f}".format),
    "total_power": ("watts", "{:.2f}".format),
    "users_served": ("served", "{:.1f}".format),
    "jain": ("Jain", "{:.2f}".format),
    "outage": ("outage", "{:.2f}".format),
    "repair_rate": ("repaired", "{:.0%}".format),
    "seconds": ("time", _duration),
}


@dataclass(frozen=True)
class Report:
    """What `compare` found.

    Attributes:
        best: each row's highest objective among the solvers for this receiver. Shares are of it,
            so no policy's share depends on which other policies are compared.
        users: each contestant's users' rates, and the outage.
    """

    dataset: str
    scores: dict[str, Scores]
    best: FloatArray
    warnings: list[str]
    users: dict[str, UserScores] = field(default_factory=dict)
    has_min_rate: bool = False

    def shares(self, name: str) -> FloatArray:
        return shares_of(self.scores[name].objective, self.best)

    def summary(self) -> Summary:
        """The table's numbers, by contestant and column. None stands for "does not apply"."""
        return {name: self._summarize(name) for name in self.scores}

    def table(self) -> Table:
        title = f"{self.dataset}: {len(self.best)} channels, EE in bit/s/Hz/W, rate in bit/s/Hz"
        hidden = {} if self.has_min_rate else {"outage": None}
        return summary_table({name: line | hidden for name, line in self.summary().items()}, title)

    def save(self, folder: PathLike) -> None:
        """Write report.json, report.csv, rows.csv and three plots into a new folder."""
        summary, shares = self.summary(), {name: self.shares(name) for name in self.scores}
        document = {"dataset": self.dataset, "rows": len(self.best), "warnings": self.warnings}
        rows: list[list[Any]] = [["row", "method", "share", *Scores._fields[:-1], "jain", "outage"]]
        for name, scores in self.scores.items():
            values = np.column_stack([shares[name], *scores[:-1], *self._fairness(name)]).tolist()
            rows += ([index, name, *row] for index, row in enumerate(values))

        with new_output(folder, folder=True) as draft:
            write_summary(draft, document, summary, rows)
            seconds = {name: scores.seconds for name, scores in self.scores.items()}
            title = f"{self.dataset}, {len(self.best)} channels".replace("$", r"\$")
            plot_distribution(shares, title, draft / "distribution.png")
            plot_quality_against_time(shares, seconds, title, draft / "quality-against-time.png")
            if self.users:
                rates = {name: users.rates for name, users in self.users.items()}
                plot_rates(rates, title, draft / "rates.png")

    def _fairness(self, name: str) -> tuple[FloatArray, FloatArray]:
        """Each row's Jain index and outage."""
        if (users := self.users.get(name)) is None:
            return (np.full(len(self.best), np.nan),) * 2
        return jain_index(users.rates), users.outage

    def _summarize(self, name: str) -> dict[str, float | None]:
        scores, shares = self.scores[name], self.shares(name)
        jain, outage = self._fairness(name)
        line = {
            "ee": scores.ee.mean(),
            "ee_ci95": half_interval(scores.ee),
            "measured_ee": scores.measured_ee.mean(),
            "objective": scores.objective.mean(),
            "share": shares.mean(),
            "share_p5": np.percentile(shares, 5),
            "share_worst": shares.min(),
            "sum_rate": scores.sum_rate.mean(),
            "total_power": scores.total_power.mean(),
            "users_served": scores.users_served.mean(),
            "repair_rate": scores.repaired.mean(),
            "seconds": scores.seconds,
            "jain": jain.mean(),
            "outage": outage.mean(),
        }
        return {key: None if math.isnan(value) else float(value) for key, value in line.items()}


def shares_of(objective: FloatArray, best: FloatArray) -> FloatArray:
    """The ratio. An objective of a user's own may be negative, and then there is none."""
    blank = np.where((best == 0) & (objective == 0), 1.0, np.nan)
    return np.asarray(np.divide(objective, best, blank, where=best > 0))


def as_cell(value: Any) -> Any:
    """For CSV. A spreadsheet would run text that begins like a formula, so that gets a quote."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_risky else value


def summary_table(summary: Summary, title: str) -> Table:
    shown = [key for key in _COLUMNS if any(line.get(key) is not None for line in summary.values())]
    table = Table("method", title=Text(title), box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1))
    for key in shown:
        table.add_column(_COLUMNS[key][0], justify="right")
    for name, line in summary.items():
        cells = ("" if (v := line[key]) is None else _COLUMNS[key][1](v) for key in shown)
        table.add_row(Text(name), *cells)
    return table


def write_summary(
    folder: Path, facts: dict[str, Any], summary: Summary, rows: list[list[Any]]
) -> None:
    """report.json, report.csv and rows.csv."""
    (folder / "report.json").write_text(json.dumps(facts | {"methods": summary}, indent=2), "utf-8")
    lines: list[list[Any]] = [["method", *next(iter(summary.values()))]]
    lines += ([name, *line.values()] for name, line in summary.items())
    for file_name, content in (("report.csv", lines), ("rows.csv", rows)):
        with (folder / file_name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(map(as_cell, line) for line in content)
