"""The world of a batch that plays a dataset's rows, and knows how far it is from their labels."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, FloatArray, IntArray
from jbqa_env.channels.sources import KEYWORDS, ProblemSource
from jbqa_env.envs.world import Decisions, World
from jbqa_env.hardware.bench import check_quantizer
from jbqa_env.interface.kinds import ActionKind
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.scoring import Scores
from jbqa_env.system.stack import from_rows


@runtime_checkable
class Labeled(Protocol):
    """What is needed of a dataset."""

    config: SystemConfig

    def column(self, name: str, rows: IntArray) -> Array: ...

    def best_objectives(self, measured: bool) -> FloatArray: ...


class ReplayWorld(World):
    """It deals the rows out like a deck, which is shuffled again when it is used up."""

    def __init__(
        self,
        data: Labeled,
        count: int,
        workers: int,
        action: ActionKind,
        is_measured: bool,
        /,
        **options: Any,
    ) -> None:
        if not isinstance(data, Labeled):
            raise ValueError(f"dataset must be what open_dataset returns, and not {data!r:.60}.")
        if changed := [name for name in options if name in KEYWORDS]:
            raise ValueError(
                f"The labels hold only for the dataset's own system and channels. Leave out "
                f"{changed[0]}."
            )
        if is_measured:
            check_quantizer(data.config, "The dataset")
        self._data, best = data, data.best_objectives(is_measured)
        self._best = np.where(best > 0, best, np.nan)
        self._deck: IntArray = np.empty(0, np.int64)
        self._rows = np.zeros(count, np.int64)
        super().__init__(count, workers, action, is_measured, **options)

    def adopt(self, row: int, stream: np.random.Generator) -> None:
        """The first environment's stream does the shuffling, so its seed begins a new pass."""
        super().adopt(row, stream)
        if row == 0:
            self._deck = self._deck[:0]

    def draw_from(self, source: ProblemSource) -> None:
        raise ValueError("This batch plays the rows of a dataset, so it takes no other source.")

    def hints(self) -> dict[str, Array]:
        return {"row": self._rows.copy()}

    def remarks(self, decisions: Decisions, scores: Scores) -> dict[str, Array]:
        return {"share": scores.objective / self._best[self._rows[decisions.rows]]}

    def _open(self, **options: Any) -> ProblemSource:
        return ProblemSource(self._data.config)

    def _equip(self) -> None:
        super()._equip()
        self._drawing = self._drawing._replace(n_paths=0)  # The kernels then draw no channel.

    def _fill(self, chosen: BoolArray) -> None:
        count = np.count_nonzero(chosen)
        while len(self._deck) < count:
            self._deck = np.append(self._deck, self.streams[0].permutation(len(self._best)))
        rows, self._deck = self._deck[:count], self._deck[count:]
        episodes, self._rows[chosen] = self.episodes, rows
        places = slice(None) if count == len(chosen) else chosen  # A slice is filled faster.
        from_rows(episodes.by_user, self.config)[places] = self._data.column("channel", rows)
        episodes.snr_db[places] = self._data.column("snr_db", rows)
