"""A method's decisions on the suite, and their scores."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from rich.table import Table

from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.interface.kinds import TRAFFIC
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.intervals import half_interval_over_seeds
from jbqa_oracle.runner.scores import or_none, shares_of
from jbqa_studies.results import FORMATS, Result
from jbqa_studies.suite.tasks import TASKS, TOLERANCE, Task, load_task
from jbqa_studies.tables import Format, table_of

FORMAT_VERSION = 2
FACTS = "facts"  # the entry of a file that holds its JSON

_MOST_BYTES = 2**30  # of a file once it is unpacked. Twenty training seeds with traffic take less.
_FORMATS: dict[str, Format] = {
    "share": ("share", "{}"),
    "share_ci95": FORMATS["share_ci95"],
    "share_of_bound": ("of bound", "{:.1%}"),
    "records": ("records", "{:.4g}"),
    "seconds": FORMATS["seconds"],
    "yardsticks": ("yardsticks", "{:.3g}"),
    **{name: FORMATS[name] for name in ("batched", "own_powers", "seeds")},
}


class Submission(NamedTuple):
    """The decisions of one training seed on the first rows of a task."""

    decisions: Columns
    interface: dict[str, Any]  # of its environment, as `Task.make_env` takes it
    seconds: float | None = None  # of one decision
    yardstick: float | None = None  # in seconds, on the machine of that run
    own_powers: bool | None = None  # False if JBQA has set them. A file of format 1 does not say.
    batched: bool = False
    sees_truth: bool = False


class Entry(NamedTuple):
    """A method on one task."""

    runs: list[Submission]
    objective: FloatArray  # [runs, rows]

    @classmethod
    def of(cls, task: Task, runs: list[Submission], index_base: int = 0) -> Self:
        scores = [task.score(run.decisions, run.interface, index_base) for run in runs]
        return cls(runs, np.array(scores))


@dataclass(repr=False)
class SuiteResult(Result):
    """The result of `run_suite` or `check_result`. Its scores come from its decisions alone.

    Attributes:
        name: The method's name.
        entries: By task, the decisions, and their objectives of shape [training seeds, rows].
        not_run: The tasks that the method cannot do, each with the reason.
        provenance: The versions, the machine, the method, and the time of a fixed computation.

    Example:
        >>> better, worse = (jbqa.run_suite(name, "proven-v1") for name in ("leverage", "rhc"))
        >>> difference, half_width = better.lead(worse)["proven-v1"]
        >>> round(difference, 2), round(half_width, 2)
        (0.1, 0.02)
    """

    name: str
    entries: dict[str, Entry]
    not_run: dict[str, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        shares = (f"{line['task']} {_share_of(line)}" for line in self.summary())
        part = "" if self.comparable else " (a part of each task, not comparable)"
        return f"SuiteResult of {self.name}: {', '.join(shares)}{part}"

    @property
    def facts(self) -> dict[str, Any]:
        """`provenance`, by the name that it has in a file."""
        return self.provenance

    @property
    def comparable(self) -> bool:
        """False if it has only a part of some task, as after `quick`."""
        return all(line["comparable"] for line in self.summary() if line["task"] in self.entries)

    def shares(self, task: str) -> FloatArray:
        """[training seeds, rows]: each objective over the reference's, or the inverse for costs."""
        objective = self.entries[task].objective
        reference = load_task(task).reference[: objective.shape[1]]
        return shares_of(objective, reference, TASKS[task].kind == TRAFFIC)

    def summary(self) -> list[dict[str, Any]]:
        """A dictionary for each task. One that was not run has the reason in `not_run`.

        `share` is the mean of the shares, and `share_ci95` half of its interval. `records` counts
        the problems on which it beats the reference, as a mean over training seeds. `seconds` is
        the median time of a decision, and `yardsticks` the same over the machine's yardstick.
        `own_powers` is False where JBQA has set the powers.
        """
        blank = dict.fromkeys(["share", "share_ci95", "records", "seconds", "yardsticks", "seeds"])
        blank |= dict.fromkeys(["share_of", "own_powers", "batched", "sees_truth"])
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
        """A line for each task, for `rich.print`."""
        rows = [line | {"share": _share_of(line)} for line in self.summary()]
        part = "" if self.comparable else ": a part of each task, not comparable"
        truth = " (sees the truth)" if any(row["sees_truth"] for row in rows) else ""
        caption = "Shares are of each task's reference."
        return table_of(rows, ["task"], _FORMATS, self.name + truth + part, caption)

    def lead(self, other: "SuiteResult") -> dict[str, tuple[float, float]]:
        """By task: its share less the other's, and half of the 95% interval, paired by problem.

        It covers the tasks and the rows that both have.
        """
        if not (isinstance(other, SuiteResult) and self.entries.keys() & other.entries.keys()):
            raise ValueError("lead needs another result of the suite, with a task in common.")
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
            runs = [dict(zip(run._fields[1:], run[1:], strict=True)) for run in entry.runs]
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
        records = (shares > 1 + TOLERANCE).sum() / len(runs)
        line: dict[str, Any] = {
            "share": float(shares.mean()),
            "share_ci95": or_none(half_interval_over_seeds(shares)),
            "records": int(records) if records.is_integer() else float(records),
            "comparable": shares.shape[1] == task.size,
            "share_of": "the reference",
            "seeds": len(runs),
            "own_powers": max(
                (r.own_powers for r in runs if r.own_powers is not None), default=None
            ),
            "batched": any(run.batched for run in runs),
            "sees_truth": any(run.sees_truth for run in runs),
        }
        if timed := [(run.seconds, run.yardstick) for run in runs if run.seconds]:
            line["seconds"] = float(np.median([seconds for seconds, _ in timed]))
        if ratios := [seconds / yardstick for seconds, yardstick in timed if yardstick]:
            line["yardsticks"] = float(np.median(ratios))
        if (bound := task.bound) is not None:
            line["share_of_bound"] = float(np.mean(objective / bound[: shares.shape[1]]))
        return line


def compact(decisions: Columns) -> Columns:
    """As a file stores them. They are scored in this form, so a check finds the same numbers.

    An episode's powers keep all digits, since the last one can decide whether a file is finished.
    """
    stored = {
        name: v.astype(np.int16 if v.dtype.kind in "iu" else np.float32)
        for name, v in decisions.items()
    }
    if decisions.keys() >= {"actions", "powers"}:
        stored["powers"] = decisions["powers"]
    return stored


def check_size(path: Path, size: int) -> None:
    """Refuse to unpack so many bytes, if no result could have them."""
    if size > _MOST_BYTES:
        raise ValueError(
            f"{path.name} would unpack to {size / 1e6:,.0f} MB, far more than any result has."
        )


def with_rows(decisions: Columns, task: Task, count: int) -> Columns:
    """A file's decisions, if each array has so many rows."""
    for key, values in decisions.items():
        if (held := len(values) if values.ndim else 0) < count:
            hint = " Transpose it." if values.ndim == 2 and values.shape[1] == count else ""
            raise ValueError(
                f"{task.name}, row {held}: {key} lacks it, and needs {count} rows.{hint}"
            )
        if held > count:
            raise ValueError(
                f"{task.name}, row {count}: {key} has it, but there are only {count} rows."
            )
    return decisions


def _share_of(line: dict[str, Any]) -> str:
    return "not run" if line["share"] is None else f"{line['share']:.1%}"
