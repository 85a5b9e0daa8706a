"""What a single environment and a batch both show of their episodes' rules."""

from jbqa_env.channels.sources import ProblemSource
from jbqa_env.envs.batch import Batch
from jbqa_env.interface import Interface
from jbqa_env.system.config import SystemConfig


class Settled:
    """Only `source` can be replaced, so no assignment is accepted and then ignored."""

    _batch: Batch

    @property
    def config(self) -> SystemConfig:
        """The system."""
        return self._batch.config

    @property
    def interface(self) -> Interface:
        """The spaces, and the way between them and codewords, bits and powers."""
        return self._batch.interface

    @property
    def source(self) -> ProblemSource:
        """Where problems come from. One with another SNR or other channels may replace it."""
        return self._batch.next_source or self._batch.source

    @source.setter
    def source(self, source: ProblemSource) -> None:
        self._batch.draw_from(source)
