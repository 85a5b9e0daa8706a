"""A method's decisions on the suite, their scores, and the table of several such results."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from rich.table import Table

from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.intervals import half_interval_over_seeds
from jbqa_oracle.runner.scores import or_none
from jbqa_studies.results import FORMATS, Result
from jbqa_studies.suite.tasks import TASKS, TOLERANCE, Task, load_task
from jbqa_studies.tables import Format, table_of

FORMAT_VERSION = 1
FACTS = "facts"  # the entry of a file that holds its JSON

_FORMATS: dict[str, Format] = {
    "share": ("share", "{}"),
    "share_ci95": FORMATS["share_ci95"],
    "share_of_bound": ("of bound", "{:.1%}"),
    "records": ("records", "{:.4g}"),
    "seconds": FORMATS["seconds"],
    "yardsticks": ("yardsticks", "{:.3g}"),
}


class Submission(NamedTuple):
    """The decisions of one training seed on the first rows of a task."""

    decisions: Columns
    interface: dict[str, Any]  # of a tracking environment, as `Task.make_env` takes it
    seconds: float | None  # of one decision


class Entry(NamedTuple):
    """A method on one task."""

    runs: list[Submission]
    objective: FloatArray  # [runs, rows]

    @classmethod
    def of(cls, task: Task, runs: list[Submission]) -> Self:
        return cls(runs, np.array([task.score(run.decisions, run.interface) for run in runs]))


@dataclass(repr=False)
class SuiteResult(Result):
    """What `run_suite` or `check_result` found. Its scores come from its decisions alone.

    Attributes:
        not_run: the tasks that the method cannot do, each with the reason.
        provenance: the version, the machine, the method, and the yardstick in seconds.
    """

    name: str
    entries: dict[str, Entry]
    not_run: dict[str, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        shares = (f"{line['task']} {_share_of(line)}" for line in self.summary())
        return f"SuiteResult of {self.name}: {', '.join(shares)}"

    @property
    def facts(self) -> dict[str, Any]:
        """`provenance`, by the name that it has in a file."""
        return self.provenance

    @property
    def comparable(self) -> bool:
        """False if it has only a part of some task, as after `quick`."""
        return all(line["comparable"] for line in self.summary() if line["task"] in self.entries)

    def shares(self, task: str) -> FloatArray:
        """[training seeds, rows]: each objective over the reference's."""
        objective = self.entries[task].objective
        return np.asarray(objective / load_task(task).reference[: objective.shape[1]])

    def summary(self) -> list[dict[str, Any]]:
        """A dictionary for each task. One that was not run has the reason in `not_run`.

        `share` is the mean of the shares, and `share_ci95` half of its interval. `records` counts
        the problems on which it beats the reference, as a mean over training seeds. `seconds` is
        the median time of a decision, and `yardsticks` the same over the machine's yardstick.
        """
        blank = dict.fromkeys(["share", "share_ci95", "records", "seconds", "yardsticks"])
        named = (name for name in TASKS if name in self.entries or name in self.not_run)
        return [
            {"task": name, **blank, "comparable": False, "not_run": self.not_run.get(name)}
            | (self._summarize(name) if name in self.entries else {})
            for name in named
        ]

    def rows(self) -> list[dict[str, Any]]:
        """`summary`, with the method's name in each line."""
        return [{"method": self.name} | line for line in self.summary()]

    def table(self) -> Table:
        rows = [line | {"share": _share_of(line)} for line in self.summary()]
        part = "" if self.comparable else ": a part of each task, not comparable"
        return table_of(rows, ["task"], _FORMATS, self.name + part)

    def lead(self, other: "SuiteResult") -> dict[str, tuple[float, float]]:
        """By task: its share less the other's, and half of the 95% interval, paired by problem.

        It covers the tasks and the rows that both have.
        """
        leads = {}
        for task in (name for name in self.entries if name in other.entries):
            own, theirs = self.shares(task), other.shares(task)
            count = min(own.shape[1], theirs.shape[1])
            own, theirs = own[:, :count], theirs[:, :count]
            leads[task] = float(own.mean() - theirs.mean()), half_interval_over_seeds(own, theirs)
        return leads

    def save(self, path: PathLike) -> None:
        """Write a new .npz file of the decisions. It holds no score, and no code."""
        arrays: dict[str, Any] = {}
        tasks = {}
        for name, entry in self.entries.items():
            runs = [{"interface": run.interface, "seconds": run.seconds} for run in entry.runs]
            tasks[name] = {
                "digest": load_task(name).digest,
                "rows": entry.objective.shape[1],
                "runs": runs,
            }
            for index, run in enumerate(entry.runs):
                arrays |= {f"{name}/{index}/{key}": values for key, values in run.decisions.items()}
        own = {"format_version": FORMAT_VERSION, "name": self.name, "comparable": self.comparable}
        arrays[FACTS] = json.dumps(
            self.provenance | own | {"tasks": tasks, "not_run": self.not_run}
        )
        with new_output(path) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)

    def _summarize(self, name: str) -> dict[str, Any]:
        task, (runs, objective), shares = load_task(name), self.entries[name], self.shares(name)
        half, times = half_interval_over_seeds(shares), [run.seconds for run in runs if run.seconds]
        records = (shares > 1 + TOLERANCE).sum() / len(runs)
        line = {
            "share": float(shares.mean()),
            "share_ci95": or_none(half),
            "records": int(records) if records.is_integer() else float(records),
            "comparable": shares.shape[1] == task.size,
        }
        if times:
            line["seconds"] = seconds = float(np.median(times))
            line["yardsticks"] = (
                self.provenance.get("yardstick") and seconds / self.provenance["yardstick"]
            )
        if (bound := task.bound) is not None:
            line["share_of_bound"] = float(np.mean(objective / bound[: shares.shape[1]]))
        return line


def compact(decisions: Columns) -> Columns:
    """As a file stores them. They are scored in this form, so a check finds the same numbers."""
    return {
        name: v.astype(np.int16 if v.dtype.kind in "iu" else np.float32)
        for name, v in decisions.items()
    }


def ranking(
    results: Sequence[SuiteResult], tracks: bool
) -> tuple[list[str], list[tuple[str, list[str]]]]:
    """The methods, best first, and columns of their shares in percent on one kind of task.

    A method has a mean only if it has the whole of every such task.
    """
    names = [name for name, task in TASKS.items() if task.tracks == tracks]
    rows = []
    for result in results:
        lines = {line["task"]: line for line in result.summary() if line["share"] is not None}
        if own := [lines[name] for name in names if name in lines]:
            cells = [f"{100 * lines[n]['share']:.1f}" if n in lines else "not run" for n in names]
            mean = np.mean([line["share"] for line in own])
            is_whole = all(line["comparable"] for line in own)
            has_mean = is_whole and len(own) == len(names)
            cells = [f"{100 * mean:.1f}" if has_mean else "none", *cells]
            cells.append(
                f"{own[0]['yardsticks']:.3g}"
                if own[0]["task"] == names[0] and own[0]["yardsticks"]
                else ""
            )
            label = result.name if is_whole else f"{result.name} (a part, not comparable)"
            rows.append(((not has_mean, -mean), label, cells))
    rows.sort(key=lambda row: row[0])
    headings = ["mean", *names, "time"]
    return [row[1] for row in rows], [
        (h, [row[2][i] for row in rows]) for i, h in enumerate(headings)
    ]


def as_markdown(results: Sequence[SuiteResult], tracks: bool, columns: Sequence[str] = ()) -> str:
    """`ranking` as a table, with all of its columns or with these."""
    methods, found = ranking(results, tracks)
    kept = [(h, cells) for h, cells in found if h in columns or not columns]
    rows = [["Method", *(heading for heading, _ in kept)], ["---", *["---:"] * len(kept)]]
    lines = ([name.replace("|", r"\|"), *(c[i] for _, c in kept)] for i, name in enumerate(methods))
    rows += (line for line in lines if set(line[1:]) - {"none", "not run", ""})
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) if methods else ""


def _share_of(line: dict[str, Any]) -> str:
    return "not run" if line["share"] is None else f"{line['share']:.1%}"
