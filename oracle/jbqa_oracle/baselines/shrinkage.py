"""`shrinkage`: `search` on an estimate whose weak entries are trusted less."""

import numpy as np

from jbqa_env import Problem
from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_oracle.search import search
from jbqa_oracle.solution import Solution

_LEAST_SHARE = 0.1  # of its power that an entry keeps


def shrinkage(problem: Problem, stream: np.random.Generator, *, effort: float = 1.0) -> Solution:
    """Scale each gain x by √max(1 - error variance / |x|², 0.1), and search on the result."""
    if problem.config.csi_error_db is None:
        return search(problem, stream, effort=effort)
    return search(problem.as_known(shrunk_gains(problem)), stream, effort=effort)


def shrunk_gains(problem: Problem) -> ComplexArray:
    energy = np.maximum(np.abs(problem.gains) ** 2, 1e-300)
    share = np.maximum(1 - error_variance(problem) / energy, _LEAST_SHARE)
    return np.asarray(problem.gains * np.sqrt(share))


def error_variance(problem: Problem) -> FloatArray:
    """[K]: of each user's gains, as far as the estimate tells it."""
    config = problem.config
    assert config.csi_error_db is not None
    power = (np.abs(problem.estimate) ** 2).reshape(-1, config.n_users).mean(axis=0)
    share = 1 / (1 + 10 ** (-config.csi_error_db / 10))
    return np.asarray(share * power * config.power_limits / problem.noise_power)
