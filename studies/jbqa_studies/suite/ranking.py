"""Several results of the suite in one table, best first."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jbqa_env.interface.kinds import ONE_CHANNEL, TRACKING, TRAFFIC
from jbqa_studies.suite.results import SuiteResult
from jbqa_studies.suite.tasks import TASKS
from jbqa_studies.tables import Column, markdown_table

LEGEND = (
    "Shares of each task's reference, in percent, with half of the 95% interval. A mean needs all "
    "of a table's tasks, and an entry without one is ranked on the tasks that it has. The time is "
    "in yardsticks, on the first task."
)
_BLANKS = {"none", "not run", ""}


class _Entrant(NamedTuple):
    name: str
    lines: dict[str, dict[str, Any]]  # of its summary, by task

    @property
    def is_comparable(self) -> bool:
        return all(line["comparable"] for line in self.lines.values())

    @property
    def label(self) -> str:
        truth = " (sees the truth)" * any(line["sees_truth"] for line in self.lines.values())
        return self.name + truth + " (a part, not comparable)" * (not self.is_comparable)

    def mean_on(self, tasks: Sequence[str]) -> float:
        return float(np.mean([self.lines[task]["share"] for task in tasks]))

    def beats(self, other: "_Entrant") -> bool:
        """On the tasks that both have."""
        shared = [task for task in self.lines if task in other.lines]
        return bool(shared) and self.mean_on(shared) > other.mean_on(shared)


def task_groups(tasks: Sequence[str] = tuple(TASKS)) -> list[list[str]]:
    """Those of single problems, of tracking and of traffic. Each group has a table of its own."""
    kinds = ONE_CHANNEL, TRACKING, TRAFFIC
    groups = ([name for name in tasks if TASKS[name].kind == kind] for kind in kinds)
    return [group for group in groups if group]


def ranking(results: Sequence[SuiteResult], tasks: Sequence[str]) -> tuple[list[str], list[Column]]:
    """The methods that have any of these tasks, and their columns, as `LEGEND` describes them."""
    entrants = []
    for result in results:
        lines = {line["task"]: line for line in result.summary() if line["share"] is not None}
        if own := {task: lines[task] for task in tasks if task in lines}:
            entrants.append(_Entrant(result.name, own))
    entrants = _ranked(entrants)
    rows = [_cells(entrant, tasks) for entrant in entrants]
    headings = enumerate(["mean", *tasks, "seeds", "time"])
    return [each.label for each in entrants], [(h, [row[i] for row in rows]) for i, h in headings]


def as_markdown(
    results: Sequence[SuiteResult], tasks: Sequence[str], columns: Sequence[str] = ()
) -> str:
    """`ranking` with all of its columns or with these, and the methods that have a share there."""
    methods, found = ranking(results, tasks)
    kept = {heading: cells for heading, cells in found if heading in columns or not columns}
    rows = [
        [name, *(cells[i] for cells in kept.values())]
        for i, name in enumerate(methods)
        if {kept[task][i] for task in tasks if task in kept} - _BLANKS
    ]
    return markdown_table(["Method", *kept], rows) if rows else ""


def _ranked(entrants: list[_Entrant]) -> list[_Entrant]:
    """Each goes before the first that it beats, once those with more tasks have their places."""
    order: list[_Entrant] = []
    comparable = [each for each in entrants if each.is_comparable]
    for entrant in sorted(comparable, key=lambda each: -len(each.lines)):
        order.insert(
            next((i for i, e in enumerate(order) if entrant.beats(e)), len(order)), entrant
        )
    return order + [each for each in entrants if not each.is_comparable]


def _cells(entrant: _Entrant, tasks: Sequence[str]) -> list[str]:
    lines = entrant.lines
    has_mean = entrant.is_comparable and len(lines) == len(tasks)
    shares = [
        f"{100 * lines[task]['share']:.1f}±{100 * (lines[task]['share_ci95'] or 0):.1f}"
        if task in lines
        else "not run"
        for task in tasks
    ]
    seeds = [line["seeds"] for line in lines.values()]
    first = lines.get(tasks[0], {})
    time = f"{first['yardsticks']:.3g}" if first.get("yardsticks") else ""
    return [
        f"{100 * entrant.mean_on(tasks):.1f}" if has_mean else "none",
        *shares,
        f"{min(seeds)} to {max(seeds)}" if len(set(seeds)) > 1 else str(seeds[0]),
        f"{time} batched" if time and first["batched"] else time,
    ]
