"""What a single environment and a batch both declare."""

from typing import ClassVar

from jbqa_env.channels.sources import ProblemSource
from jbqa_env.envs.batch import Batch
from jbqa_env.envs.world import World
from jbqa_env.interface import Interface
from jbqa_env.interface.kinds import ActionKind, Kind
from jbqa_env.system.config import SystemConfig


class Declared:
    """Only `source` can be replaced, so no assignment is accepted and then ignored."""

    world_class: ClassVar[type[World]] = World
    action_kind: ClassVar[ActionKind] = "indices"
    _world: World
    _batch: Batch

    @property
    def kind(self) -> Kind:
        """The family of environments that it belongs to."""
        return self._world.kind

    @property
    def config(self) -> SystemConfig:
        """The system."""
        return self._world.config

    @property
    def interface(self) -> Interface:
        """Its options, notes and spaces, and the way between those and allocations."""
        return self._world.interface

    @property
    def source(self) -> ProblemSource:
        """Where problems come from. One with another SNR or other channels may replace it."""
        return self._world.next_source or self._world.source

    @source.setter
    def source(self, source: ProblemSource) -> None:
        self._world.draw_from(source)
