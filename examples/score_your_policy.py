"""Anything with `predict` can be set against the oracle. Usage: score_your_policy.py DATA.h5"""

import sys

import numpy as np
import rich
from numpy.typing import ArrayLike

import jbqa
from jbqa_env.interface.actions import to_action
from jbqa_env.interface.observations import decode

data = jbqa.open_dataset(sys.argv[1])
config = data.config


class FairBeams:
    """Takes the beams that carry the most of each user's own energy, so weak users count too."""

    def predict(self, observation: ArrayLike) -> tuple[ArrayLike, None]:
        energy = np.abs(decode(observation, config)[0]) ** 2  # [S, K]
        merit = (energy / np.maximum(energy.sum(axis=0), 1e-30)).max(axis=1)
        bits = np.full(config.n_chains, config.bit_budget // config.n_chains)
        return to_action(np.argsort(-merit)[: config.n_chains], bits, config), None


report = jbqa.compare(
    data, {"mine": FairBeams(), "pretrained": jbqa.load_policy()}, solvers=["search", "rhc"]
)
rich.print(report.table())
print(f"share: {report.shares('mine').mean():.3f}")
