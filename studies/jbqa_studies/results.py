"""The form that every result has, and what the reports of single tables share."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.table import Table

from jbqa_oracle.runner.scores import ScoreTable
from jbqa_studies.tables import Format, duration, table_of, write_csv

FORMATS: dict[str, Format] = {
    "cost": ("cost", "{:.3f}"),
    "cost_ci95": ("±95%", "{:.3f}"),
    "objective": ("objective", "{:.4g}"),
    "objective_ci95": ("±95%", "{:.2g}"),
    "ee": ("EE", "{:.3f}"),
    "ee_ci95": ("±95%", "{:.3f}"),
    "model_ee": ("model EE", "{:.3f}"),
    "share": ("share", "{:.1%}"),
    "share_ci95": ("±95%", "{:.1%}"),
    "share_worst": ("worst", "{:.1%}"),
    "seconds": ("time", duration),
    "batched": ("timed", lambda is_batched: "batched" if is_batched else ""),
    "mbit_per_joule": ("Mbit/J", "{:.5g}"),
    "sum_rate": ("rate", "{:.2f}"),
    "total_power": ("watts", "{:.2f}"),
    "model_power": ("model watts", "{:.2f}"),
    "delay": ("delay", duration),
    "delay_95": ("95% delay", duration),
    "user_throughput": ("user Mbit/s", lambda rate: f"{rate / 1e6:,.0f}"),
    "users_served": ("served", "{:.1f}"),
    "jain": ("Jain", "{:.2f}"),
    "active_chains": ("chains", "{:.1f}"),
    "outage": ("outage", "{:.2f}"),
    "all_rates_met": ("all met", "{:.0%}"),
    "repair_rate": ("repaired", "{:.0%}"),
    "own_powers": ("powers", lambda is_own: "own" if is_own else "JBQA"),
    "seeds": ("seeds", lambda count: str(count) if count > 1 else ""),
}


def share_caption(rows: Sequence[Mapping[str, Any]]) -> str:
    if "cost" in rows[0]:
        return f"A share is the cost of {rows[0]['share_of']} relative to the method's own."
    what = "EE" if all(row.get("objective") == row.get("ee") for row in rows) else "objective"
    what = f"measured {what}" if rows[0].get("model_ee") is not None else what
    return f"A share is the {what} relative to that of {rows[0]['share_of']}."


def _reports_no_power(row: Mapping[str, Any]) -> bool:
    watts = row.get("total_power"), row.get("model_power")
    return None in watts or math.isclose(*watts)  # type: ignore[arg-type]


class Result(ABC):
    """What the results of all studies have: `rows`, `table`, `lead`, `save` and `provenance`.

    Attributes:
        provenance: The settings, the seed, the methods and the versions that it was made with.

    Example:
        >>> result = jbqa.sweep({"snr_db": [0]}, solvers="rhc,leverage", samples=2)
        >>> [row["method"] for row in result.rows()]
        ['rhc', 'leverage']
    """

    provenance: dict[str, Any]

    @abstractmethod
    def rows(self) -> list[dict[str, Any]]:
        """A flat dictionary for each line, with its "method", as `pandas.DataFrame` takes them.

        A metric is given by its mean, and under its name and `_ci95` by half of its 95% interval.
        None stands for "does not apply". `share_of` names what the share is relative to, `batched`
        marks a time that is per problem of a batch, and `own_powers` is False if the powers are
        those of JBQA's power control.
        """

    @abstractmethod
    def table(self) -> Table:
        """The main columns of `rows`, for `rich.print`."""


class TableResult(Result):
    """A result with one line for each method.

    Attributes:
        results: every score and decision, by method and column.
        warnings: what a reader should know about the scores.
    """

    results: ScoreTable
    warnings: list[str]

    def rows(self) -> list[dict[str, Any]]:
        return list(map(self.results.row, self.results))

    def summary(self) -> dict[str, dict[str, Any]]:
        """`rows`, by method."""
        return {row.pop("method"): row for row in self.rows()}

    def _table(self, title: str) -> Table:
        """Of those columns that tell something in this system."""
        config = self.results.config
        hidden = [] if config.min_rate else ["outage", "all_rates_met"]
        hidden += ["active_chains"] if config.fewest_bits else []
        if all(row["objective"] == row["ee"] for row in self.rows()):
            hidden += ["objective", "objective_ci95"]
        if "cost" in self.rows()[0]:
            hidden += ["objective", "objective_ci95", "ee", "ee_ci95", "mbit_per_joule", "sum_rate"]
        if all(_reports_no_power(row) for row in self.rows()):
            hidden.append("model_power")
        formats = {name: form for name, form in FORMATS.items() if name not in hidden}
        return table_of(self.rows(), ["method"], formats, title, share_caption(self.rows()))

    def _write_tables(
        self, folder: Path, facts: Mapping[str, Any], index: tuple[str, int], names: Sequence[str]
    ) -> None:
        """report.json, report.csv, and rows.csv with these columns, under an index from a start."""
        record = {**facts, "warnings": self.warnings, **self.provenance, "methods": self.summary()}
        (folder / "report.json").write_text(json.dumps(record, indent=2), "utf-8")
        write_csv(folder / "report.csv", self.rows())
        lines = [
            {index[0]: index[1] + row, "method": method}
            | {name: columns[name][seed, row].item() * 1.0 for name in names}
            | {"training_seed": seed}
            for method, columns in self.results.items()
            for seed in range(len(columns["ee"]))
            for row in range(len(self.results.best))
        ]
        write_csv(folder / "rows.csv", lines)
