"""`eigenbeam`: what users with several antennas earn if each only points one beam."""

import numpy as np

from jbqa_env import Allocation, Problem
from jbqa_oracle.search import search
from jbqa_oracle.solution import Solution


def eigenbeam(problem: Problem, stream: np.random.Generator, *, effort: float = 1.0) -> Solution:
    """One stream per user, on the strongest right singular vector of its channel.

    `search` solves the single-antenna problem that results, at the same noise and codebook.
    """
    config = problem.config
    shape = (-1, config.n_users, config.n_user_antennas)
    by_user = problem.channel.reshape(shape).swapaxes(0, 1)
    directions = np.linalg.svd(by_user, full_matrices=False).Vh[:, 0].conj()
    gains = np.einsum("skt,kt->sk", problem.gains.reshape(shape), directions)
    single = Problem.from_gains(gains, config.replace(n_user_antennas=1), problem.noise_power)
    found = search(single, stream, effort=effort).allocation
    assert isinstance(found, Allocation)
    precoders = np.zeros((*directions.shape, config.n_user_antennas), complex)
    precoders[..., 0] = np.sqrt(found.powers)[:, None] * directions
    return Solution.of(problem, Allocation(found.codewords, found.bits, found.powers, precoders))
