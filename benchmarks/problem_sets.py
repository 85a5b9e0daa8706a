"""Problems with the best allocation that is known for each. Shares are of its objective."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig, evaluate, open_source
from jbqa_env.base.arrays import FloatArray
from jbqa_oracle import Solution, solve_many

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "best_known.npz"
REGIMES = {
    "snr10": SystemConfig(),
    "snrm10": SystemConfig(snr_db=-10),
    "link": SystemConfig(snr_db=None),
    "wide": SystemConfig(n_codewords=64),
}


class ProblemSet(NamedTuple):
    problems: list[Problem]
    best: list[Allocation]

    def share(self, answers: Iterable[Solution | Allocation]) -> float:
        return float(self.shares(answers).mean())

    def shares(self, answers: Iterable[Solution | Allocation]) -> FloatArray:
        allocations = [a.allocation if isinstance(a, Solution) else a for a in answers]
        return self._objectives(allocations) / self._objectives(self.best)

    def _objectives(self, allocations: Iterable[Any]) -> FloatArray:
        pairs = zip(self.problems, allocations, strict=True)
        return np.array([evaluate(problem, allocation).objective for problem, allocation in pairs])


def reference(regime: str) -> ProblemSet:
    with np.load(REFERENCE) as file:
        problems = [Problem(channel, REGIMES[regime]) for channel in file["channel"]]
        columns = (file[f"{regime}_{name}"] for name in ("codewords", "bits", "powers"))
        return ProblemSet(problems, list(map(Allocation, *columns)))


def fresh(count: int, config: SystemConfig | None = None, **options: Any) -> ProblemSet:
    """New channels, each with the best of ten searches, under a seed that no trial uses."""
    problems = open_source(config, **options).problems(count, seed=4242)
    best: list[Any] = [s.allocation for s in solve_many(problems, "search", seed=101, effort=10)]
    return ProblemSet(problems, best)
