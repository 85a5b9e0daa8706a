"""The result of `compare_episodes`: its summary, its plots, and the files that hold them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich.table import Table

from jbqa_env.base.arrays import Array, FloatArray
from jbqa_env.base.outputs import PathLike, new_output, optional_plot
from jbqa_env.interface.kinds import TRACKING, Kind
from jbqa_env.traffic.settings import TrafficSettings
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.episodes import Setting
from jbqa_oracle.runner.scores import OF_TRAFFIC, Metric, ScoreTable
from jbqa_studies.figures.names import Style, styles_of
from jbqa_studies.figures.page import save_figure
from jbqa_studies.figures.plots import plot_means, plot_power_against_delay
from jbqa_studies.results import TableResult
from jbqa_studies.tables import write_csv


class Plays(NamedTuple):
    """One method's episodes, under its first training seed."""

    objective: FloatArray  # [episodes, steps that pay]
    ee: FloatArray  # [episodes, steps that pay]
    actions: Array  # [episodes, steps, size]
    seconds: float  # of one decision
    env_id: str
    env_options: dict[str, Any]


@dataclass(repr=False)
class EpisodeReport(TableResult):
    """The result of `compare_episodes`. An episode counts by its mean over the steps.

    Attributes:
        results: By method and column, arrays of shape [training seeds, episodes, ...].
        warnings: What a reader should know about the scores.
        provenance: The settings, the seed, the methods and the versions that it was made with.
        settings: The environment in which each method has played.
        at_speeds: The `results` at each further speed.
        at_delay_prices: With traffic, the `results` at each further `delay_price`.

    Example:
        >>> report = jbqa.compare_trackers(rules="random", episodes=2, n_steps=5)
        >>> difference, half_width = report.lead("genie", "random")
        >>> difference > 0
        True
    """

    results: ScoreTable
    warnings: list[str]
    provenance: dict[str, Any]
    settings: dict[str, Setting]
    at_speeds: dict[float, ScoreTable]
    at_delay_prices: dict[float, ScoreTable]

    def __repr__(self) -> str:
        return f"EpisodeReport: {', '.join(self.results)} in {self.provenance['env_id']}"

    @property
    def seed(self) -> int:
        """That of the first episode."""
        return int(self.provenance["seed"])

    @property
    def plays(self) -> dict[str, Plays]:
        """What each method did and earned at each step."""
        return self._plays_in(self.results)

    @property
    def by_speed(self) -> dict[float, dict[str, Plays]]:
        """The same at each further speed."""
        kind, speeds = next(iter(self.settings.values())).interface.kind, self.at_speeds.items()
        return {v: self._plays_in(table, **at_speed(kind, v)) for v, table in speeds}

    def share(self, name: str) -> tuple[float, float]:
        """The mean of the episodes' objectives over the reference's, and half of its interval.

        With traffic, an episode's share is the reference's cost over the method's.
        """
        return self.results.estimate(name, "share")

    def lead(self, name: str, other: str, metric: Metric = "share") -> tuple[float, float]:
        """One method's mean less another's, and half of its 95% interval, paired by episode."""
        return self.results.lead(name, other, metric)

    def table(self) -> Table:
        """The main columns of `rows`, for `rich.print`."""
        count, steps = next(iter(self.plays.values())).actions.shape[:2]
        units = "EE in bit/s/Hz/W, rate in bit/s/Hz" if self._headline == "ee" else "cost in W"
        return self._table(f"{count} episodes of {steps} steps, {units}")

    def save(
        self,
        folder: PathLike,
        *,
        methods: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        """Write report.json, report.csv, rows.csv and the plots into a new folder.

        `methods` and `labels` apply to the plots, as in `SweepResult.plot`.
        """
        styles = styles_of(self.results, self.provenance, methods, labels)
        metric, has_traffic = self._headline, self._headline == "cost"
        speeds = {
            speed: {name: table.estimate(name, metric)[0] for name in table}
            for speed, table in sorted(self.at_speeds.items())
        }
        over_time = {name: _over_time(own) for name, own in self.results.items()}
        with new_output(folder, folder=True) as draft:
            more = ("total_power", *OF_TRAFFIC) if has_traffic else ()
            columns = "objective", "ee", "share", *more
            self._write_tables(draft, {f"{metric}_by_speed": speeds}, ("seed", self.seed), columns)
            with optional_plot("over-time.png"):
                steps = 1 + np.arange(max(map(len, over_time.values())))
                x_label = "Steps so far" if has_traffic else "Step"
                figure = plot_means(steps, over_time, styles, x_label, metric)
                save_figure(figure, draft / "over-time.png", 150)
            if speeds:
                lines = {name: [each[name] for each in speeds.values()] for name in self.results}
                with optional_plot("against-speed.png"):
                    figure = plot_means(list(speeds), lines, styles, "Speed (m/s)", metric)
                    save_figure(figure, draft / "against-speed.png", 150)
            if has_traffic:
                self._save_power_against_delay(draft, styles)

    @property
    def _headline(self) -> str:
        return "cost" if "cost" in next(iter(self.results.values())) else "ee"

    def _save_power_against_delay(self, folder: Path, styles: dict[str, Style]) -> None:
        own = self.provenance["options"].get("delay_price", TrafficSettings.delay_price)
        tables = sorted((self.at_delay_prices | {float(own): self.results}).items())
        rows = [{"delay_price": x} | table.row(name) for x, table in tables for name in table]
        write_csv(folder / "power-against-delay.csv", rows)
        with optional_plot("power-against-delay.png"):
            figure = plot_power_against_delay(rows, styles)
            save_figure(figure, folder / "power-against-delay.png", 150)

    def _plays_in(self, table: ScoreTable, **changes: Any) -> dict[str, Plays]:
        plays = {}
        for name, columns in table.items():
            env_id, options, _ = self.settings[name]
            steps = columns["objective_by_step"][0], columns["ee_by_step"][0], columns["actions"][0]
            seconds = table.estimate(name, "seconds")[0]
            plays[name] = Plays(*steps, seconds, env_id, options | changes)
        return plays


TrackingReport = EpisodeReport


def at_speed(kind: Kind, speed: float) -> dict[str, Any]:
    """The keywords that give all users of such an environment this speed."""
    return {"speed": speed} | ({"speed_range": None} if kind == TRACKING else {})


def _over_time(columns: Columns) -> FloatArray:
    """The mean EE at each step. The cost, which jumps with every file, is a running mean."""
    if "cost" not in columns:
        return np.asarray(columns["ee_by_step"].mean(axis=(0, 1)))
    costs = -columns["objective_by_step"].mean(axis=(0, 1))
    return np.asarray(costs.cumsum() / (1 + np.arange(len(costs))))
