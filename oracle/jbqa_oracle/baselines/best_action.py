"""`best-action`: the codewords and bits that the environment pays most for.

`search` chooses powers too, and the environment's power control may not find those. This solver
scores every candidate with the environment's own, so it is the yardstick for an agent's regret.
"""

import itertools
import math

import numpy as np

from jbqa_env import Allocation, Problem, optimize_power
from jbqa_env.base.checks import real_number
from jbqa_env.interface.actions import from_chains, to_chains
from jbqa_env.interface.features import most_leverage
from jbqa_env.system.chains import ranked_even_bits
from jbqa_oracle.frontier import Actions, Frontier, neighbors
from jbqa_oracle.search import search
from jbqa_oracle.solution import Solution

_EXPANSIONS = 24
_MOST_BEAM_SETS = 2048  # that are all tried
_MOST_NEIGHBORS = 1024


def best_action(problem: Problem, stream: np.random.Generator, *, effort: float = 1.0) -> Solution:
    """Best-first search from `search`'s answer, and from every set of beams if they are few.

    Args:
        effort: multiplies the time.
    """
    config, effort = problem.config, real_number("effort", effort, 1e-3, 1e5)
    label = search(problem, stream, effort=effort).allocation
    assert isinstance(label, Allocation)
    beam_sets = most_leverage(problem.gains[None], config)
    if math.comb(config.n_codewords, config.n_chains) <= _MOST_BEAM_SETS:
        everything = itertools.combinations(range(config.n_codewords), config.n_chains)
        beam_sets = np.vstack([beam_sets, list(everything)])
    bits = np.broadcast_to(ranked_even_bits(config), beam_sets.shape)

    frontier = Frontier([problem])
    starts = from_chains(
        np.vstack([label.codewords, beam_sets]), np.vstack([label.bits, bits]), config
    )
    frontier.add(frontier.untried(Actions(np.zeros(len(starts), np.int64), starts)))
    for _ in range(math.ceil(effort * _EXPANSIONS)):
        if not len(best := frontier.pop(np.ones(1, bool))):
            break
        near = neighbors(frontier.tried.take(best), config)
        some = stream.permutation(len(near.owners))[:_MOST_NEIGHBORS]
        frontier.add(frontier.untried(near.take(some)))
    picks, _ = frontier.best(1)
    return Solution.of(problem, optimize_power(problem, *to_chains(picks[0, 0], config)))
