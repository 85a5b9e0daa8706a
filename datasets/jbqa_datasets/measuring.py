"""Measuring a dataset's labels through hardware, in parts that survive a fault of the device."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jbqa_datasets.labeling import NewRows, OldRows
from jbqa_datasets.layout import ALTERNATIVES
from jbqa_env.base.arrays import Array
from jbqa_env.control.power import control
from jbqa_env.hardware.bench import Bench
from jbqa_env.system.problem import stack_of
from jbqa_oracle.runner.columns import Columns, as_records
from jbqa_oracle.runner.measuring import measured
from jbqa_oracle.runner.parts import Parts

_BURSTS_IN_A_PART = 64  # that a fault can cost, unless one row has more
_STORED_AS = {"objective": "objective", "ee": "ee", "rates": "rates", "total_power": "power"}


@dataclass
class Measuring:
    """The measurements of one series.

    Attributes:
        names: the methods to measure, and perhaps `ALTERNATIVES`.
        alternatives: their number.
    """

    bench: Bench
    series: NewRows | OldRows
    seed: int
    names: list[str]
    alternatives: int
    parts: Parts
    _is_done: Array = field(init=False)

    def __post_init__(self) -> None:
        self._is_done = np.zeros(self.series.count, bool)
        for rows, _ in self.parts.read(self.series.count):
            self._is_done[rows.start : rows.stop] = True

    @property
    def bursts_left(self) -> int:
        return int(np.count_nonzero(~self._is_done)) * self._bursts_in_a_row

    @property
    def _bursts_in_a_row(self) -> int:
        return sum(self.alternatives if name == ALTERNATIVES else 1 for name in self.names)

    def complete(self, rows: range, labels: Array) -> Iterator[int]:
        """Measure what is missing of the rows with these new labels. Yields each part's length."""
        size = max(1, _BURSTS_IN_A_PART // max(1, self._bursts_in_a_row))
        for first in range(0, len(rows), size):
            some = rows[first : first + size]
            if self.names and not self._is_done[some.start : some.stop].all():
                found = self._measure(some, labels[first : first + size])
                self.parts.save(some, as_records(found))
            yield len(some)

    def _measure(self, rows: range, labels: Array) -> Columns:
        problems = self.series.problems(rows)
        found: Columns = {}

        def column(path: str) -> Array:
            if path in (labels.dtype.names or ()) or isinstance(self.series, NewRows):
                return np.asarray(labels[path])
            return self.series.data.column(path, rows)

        for name in self.names:
            chains = {each: column(f"{name}/{each}") for each in ("codewords", "bits")}
            if name != ALTERNATIVES:
                decisions = chains | {"powers": column(f"{name}/powers")}
                scores = measured(self.bench, rows, problems, decisions, self.seed)
                found |= {f"{name}/measured_{new}": scores[old] for old, new in _STORED_AS.items()}
                continue
            objectives = []
            for place in range(self.alternatives):
                action = {each: values[:, place] for each, values in chains.items()}
                action["powers"] = control(stack_of(problems), *action.values()).powers
                objectives.append(
                    measured(self.bench, rows, problems, action, self.seed)["objective"]
                )
            found[f"{ALTERNATIVES}/measured_objective"] = np.stack(objectives, axis=1)
        return found
