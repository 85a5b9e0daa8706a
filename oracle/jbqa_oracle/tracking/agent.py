"""What every agent in JBQA-Tracking-v1 does before and after it decides."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import Array
from jbqa_env.control.power import control_powers
from jbqa_env.interface import Interface
from jbqa_env.interface.actions import to_chains
from jbqa_env.interface.features import leverage_choice
from jbqa_env.interface.kinds import TRACKING
from jbqa_env.interface.seat import Seat, per_env
from jbqa_env.system.chains import Chains
from jbqa_env.tracking import Knowledge, decode
from jbqa_env.tracking.knowledge import on_all_beams


class TrackingSeat(Seat):
    """A `Seat` at a tracking environment. A config stands for JBQA-Tracking-v1's."""

    switch_time = 0.0

    def __init__(self, system: Any) -> None:
        super().__init__(system)
        if not hasattr(system, "action_space"):
            self.config = on_all_beams(self.config)
            self.interface = Interface(self.config, kind=TRACKING)
        elif self.interface.kind != TRACKING:
            raise ValueError("This agent tracks users over time. Give it JBQA-Tracking-v1.")
        else:
            self.switch_time = per_env(system, "settings")[0].switch_time

    def read(self, observation: ArrayLike) -> tuple[list[Knowledge], bool]:
        """What each episode knows, and whether the observation is a batch."""
        known = decode(self.with_gains(observation), self.config)
        is_batch = known.ages.ndim == 2
        return (list(map(Knowledge, *known)) if is_batch else [known]), is_batch

    def actions(self, decisions: Sequence[Chains], gains: Sequence[Array], is_batch: bool) -> Array:
        """The action of each decision. Where the agent sets powers, they are for these gains."""
        codewords, bits = map(np.array, zip(*decisions, strict=True))
        powers = None
        if self.interface.powers == "agent":
            powers = control_powers(np.array(gains), codewords, bits, self.config).powers
        actions = self.interface.to_action(codewords, bits, powers, np.array(gains))
        return actions if is_batch else actions[0]


def present_chains(known: Knowledge, config: SystemConfig) -> Chains:
    """The last step's chains. After the initial sweep there are none, so those of `leverage`."""
    if known.bits.any():
        return to_chains(known.bits, config)
    return leverage_choice(known.gains, config)


def stream_of(known: Knowledge, seed: int) -> np.random.Generator:
    """A stream that depends on the seed and on what is known, but not on the batch or rounding."""
    marks = np.concatenate([np.abs(known.gains).argmax(axis=0), known.ages])
    return np.random.default_rng([seed, zlib.crc32(marks.astype("<i8").tobytes())])
