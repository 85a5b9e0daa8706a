"""The series that `generate` plays its methods on, and what it keeps of their rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jbqa_datasets.dataset import Dataset
from jbqa_datasets.layout import ALTERNATIVES
from jbqa_env import ProblemSource
from jbqa_env.base.spelling import option
from jbqa_env.interface.actions import from_chains, to_chains
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.problem_array import ProblemArray
from jbqa_oracle.frontier import find_alternatives
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.keys import described, system_key
from jbqa_oracle.runner.overlap import channel_prints
from jbqa_oracle.runner.problems import Drawn, ProblemBlock, Problems

_MOST_NEIGHBOR_VALUES = 2**19  # in the problems whose alternatives one thread finds together


class Stored(Problems):
    """The rows of a dataset."""

    def __init__(self, data: Dataset) -> None:
        super().__init__(data.config, len(data))
        self.data, self.has_few_users = data, bool(data.settings["channel_digest"])

    def problems(self, rows: range) -> ProblemArray:
        return self.data.problems(rows)

    def key(self) -> dict[str, Any]:
        channels = np.array(channel_prints(self.channels()), np.uint64)
        return system_key(self.config) | {"rows": described([channels, self.data.column("snr_db")])}


class OldRows(Stored):
    """Stored rows that get more labels, or new alternatives."""

    def __init__(self, data: Dataset, alternatives: int) -> None:
        super().__init__(data)
        self.alternatives = alternatives

    def key(self) -> dict[str, Any]:
        labels = described(self._labels(range(self.count)))
        return super().key() | {ALTERNATIVES: self.alternatives, "labels": labels}

    def block(self, rows: range) -> ProblemBlock:
        return _Block(rows, super().block(rows).make, self.alternatives, self._labels(rows))

    def _labels(self, rows: range) -> Columns:
        names = (name for name in self.data.columns if not name.startswith(f"{ALTERNATIVES}/"))
        chains = (name for name in names if name.endswith(("/codewords", "/bits")))
        return {name: self.data.column(name, rows) for name in chains}


class NewRows(Drawn):
    """The rows of a seed's series from `first` up to `end`, which are kept beside their labels."""

    def __init__(
        self, source: ProblemSource, seed: int, first: int, end: int, alternatives: int
    ) -> None:
        super().__init__(source, seed, end, " of the new rows" * bool(first))
        self.count, self.first, self.alternatives = end - first, first, alternatives

    def key(self) -> dict[str, Any]:
        return super().key() | {"first_row": self.first, ALTERNATIVES: self.alternatives}

    def block(self, rows: range) -> ProblemBlock:
        drawn = super().block(range(self.first + rows.start, self.first + rows.stop))
        return _Block(rows, drawn.make, self.alternatives, None)


@dataclass
class _Block(ProblemBlock):
    alternatives: int
    stored_labels: Columns | None  # None for new rows

    def columns(self, played: Columns, workers: int) -> Columns:
        own: Columns = {"row": np.array(self.rows)}  # Rows that are only measured get no other.
        if self.stored_labels is None:
            assert isinstance(self.problems, ProblemArray)
            own = _problem_columns(self.problems)
        if self.alternatives:
            own |= self._alternatives(played | (self.stored_labels or {}), workers)
        return own

    def _alternatives(self, labels: Columns, workers: int) -> Columns:
        config = self.problems[0].config
        methods = [
            name.removesuffix("/codewords") for name in labels if name.endswith("/codewords")
        ]
        if not methods:
            raise ValueError(
                "Alternatives start from labels that choose codewords, and these solvers have "
                f"none. Add {option('solvers', 'search')}."
            )
        picks = np.stack(
            [from_chains(labels[f"{m}/codewords"], labels[f"{m}/bits"], config) for m in methods], 1
        )
        most = max(1, _MOST_NEIGHBOR_VALUES // (config.n_chains * config.n_codewords**2))
        size = min(most, math.ceil(len(picks) / workers))
        found = thread_map(
            lambda rows: find_alternatives(self.problems[rows], picks[rows], self.alternatives),
            [slice(first, first + size) for first in range(0, len(picks), size)],
            workers,
        )
        actions, rewards = map(np.concatenate, zip(*found, strict=True))
        codewords, bits = to_chains(actions, config)
        own = {"codewords": codewords, "bits": bits, "reward": rewards}
        return {f"{ALTERNATIVES}/{name}": values for name, values in own.items()}


def _problem_columns(problems: ProblemArray) -> Columns:
    posed = problems.posed
    own = {
        "channel": problems.single_channels,
        "snr_db": problems.snr_db,
        "noise_power": posed.noise_power,
        "codebook": posed.codebook,
    }
    if posed.estimate is not None:
        own["estimate"] = posed.estimate.astype(np.complex64)
    return own
