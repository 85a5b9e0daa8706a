"""The tracker's network: from its memory to a belief about the next frame, and what to look at.

It is equivariant in users, and circular in beams, since energy drifts to neighboring ones.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from jbqa_agents.tracker.memory import INPUTS
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import whole_number
from jbqa_oracle.tracking.planner import QUANTILES

_CURIOSITIES = 6
_USUAL_STRIDE = 0.2  # m


@dataclass(frozen=True)
class BeliefArchitecture:
    width: int = 24
    rounds: int = 2

    def __post_init__(self) -> None:
        for name, limit in (("width", 1024), ("rounds", 32)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, limit))


class Belief(NamedTuple):
    quantiles: Any  # [n, N, K, QUANTILES] of asinh(magnitude / the user's level)
    pace: Any  # [n] the users' meters per step, over 0.2


class BeliefNetwork(nn.Module):
    """The weights. `curiosity` turns a belief into a bonus for listening, and only RL trains it."""

    def __init__(self, architecture: BeliefArchitecture) -> None:
        super().__init__()
        self.architecture, width = architecture, architecture.width
        self.embed = nn.Linear(INPUTS, width)
        self.near = nn.ModuleList(nn.Linear(width, 3 * width) for _ in range(architecture.rounds))
        self.far = nn.ModuleList(nn.Linear(width, 3 * width) for _ in range(architecture.rounds))
        self.quantiles, self.pace = nn.Linear(width, QUANTILES), nn.Linear(width, 1)
        self.curiosity = nn.Parameter(torch.zeros(_CURIOSITIES), requires_grad=False)

    def forward(self, inputs: torch.Tensor) -> Belief:
        """The belief for inputs [n, N, K, INPUTS]."""
        hidden = self.embed(inputs).relu()
        for near, far in zip(self.near, self.far, strict=True):
            of_user = hidden.mean(1, keepdim=True)
            own, from_below, from_above = near(hidden).chunk(3, -1)
            total = own + from_below.roll(1, 1) + from_above.roll(-1, 1)
            means = hidden.mean(2, keepdim=True), of_user, of_user.mean(2, keepdim=True)
            for part, mean in enumerate(means):
                total = total + far(mean).chunk(3, -1)[part]
            hidden = hidden + total.relu()
        return Belief(self.quantiles(hidden), self.pace(hidden.mean((1, 2)))[:, 0])


def curiosities(belief: Belief, ages: FloatArray, levels: FloatArray) -> FloatArray:
    """[N, `_CURIOSITIES`]: reasons to listen to each beam, for the NumPy belief of one episode."""
    (quantiles,), traveled = belief.quantiles, ages * _USUAL_STRIDE * max(belief.pace[0], 0.02)
    soon, later = -np.expm1(-traveled / 2), -np.expm1(-traveled / 10)
    doubt = np.sqrt(((quantiles[..., -1] - quantiles[..., 1]) ** 2).mean(axis=1))
    energy = np.sinh(quantiles[..., QUANTILES // 2]) ** 2
    purity = energy.max(axis=1) / (energy.sum(axis=1) + 1e-6)
    quiet = 1 / (1 + np.median(levels))
    return np.column_stack(
        [soon, later, 2 * doubt, -np.expm1(-ages / 30), 2 * soon * purity, 2 * later * quiet]
    )


def pace_of(stride: FloatArray) -> FloatArray:
    return stride / _USUAL_STRIDE


def stride_of(belief: Belief) -> float:
    """Meters per step, by the NumPy belief of one episode."""
    return _USUAL_STRIDE * float(belief.pace[0])
