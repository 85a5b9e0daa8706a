"""The result of `compare_episodes`: its summary, its plots, and the files that hold them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from rich.table import Table

from jbqa_env.base.arrays import Array, FloatArray
from jbqa_env.base.outputs import PathLike, new_output, optional_plot
from jbqa_oracle.runner.episodes import Setting
from jbqa_oracle.runner.scores import Metric, ScoreTable
from jbqa_studies.figures.names import styles_of
from jbqa_studies.figures.page import save_figure
from jbqa_studies.figures.plots import plot_efficiency
from jbqa_studies.results import TableResult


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
        speeds = self.at_speeds.items()
        return {v: self._plays_in(table, speed=v, speed_range=None) for v, table in speeds}

    def share(self, name: str) -> tuple[float, float]:
        """The mean of the episodes' objectives over the reference's, and half of its interval."""
        return self.results.estimate(name, "share")

    def lead(self, name: str, other: str, metric: Metric = "share") -> tuple[float, float]:
        """One method's mean less another's, and half of its 95% interval, paired by episode."""
        return self.results.lead(name, other, metric)

    def table(self) -> Table:
        """The main columns of `rows`, for `rich.print`."""
        count, steps = next(iter(self.plays.values())).actions.shape[:2]
        title = f"{count} episodes of {steps} steps, EE in bit/s/Hz/W, rate in bit/s/Hz"
        return self._table(title)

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
        speeds = {
            speed: {name: table.estimate(name, "ee")[0] for name in table}
            for speed, table in sorted(self.at_speeds.items())
        }
        over_time = {
            name: own["ee_by_step"].mean(axis=(0, 1)) for name, own in self.results.items()
        }
        with new_output(folder, folder=True) as draft:
            columns = "objective", "ee", "share"
            self._write_tables(draft, {"ee_by_speed": speeds}, ("seed", self.seed), columns)
            with optional_plot("over-time.png"):
                steps = 1 + np.arange(max(map(len, over_time.values())))
                figure = plot_efficiency(steps, over_time, styles, "Step")
                save_figure(figure, draft / "over-time.png", 150)
            if speeds:
                lines = {name: [each[name] for each in speeds.values()] for name in self.results}
                with optional_plot("against-speed.png"):
                    figure = plot_efficiency(list(speeds), lines, styles, "Speed (m/s)")
                    save_figure(figure, draft / "against-speed.png", 150)

    def _plays_in(self, table: ScoreTable, **changes: Any) -> dict[str, Plays]:
        plays = {}
        for name, columns in table.items():
            env_id, options, _ = self.settings[name]
            steps = columns["objective_by_step"][0], columns["ee_by_step"][0], columns["actions"][0]
            seconds = table.estimate(name, "seconds")[0]
            plays[name] = Plays(*steps, seconds, env_id, options | changes)
        return plays


TrackingReport = EpisodeReport
