"""With many more users than chains, few transmit. So a run looks at a shortlist of them."""

import copy

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.control.power import control_problems
from jbqa_env.system.beamspace import band_energy

_CROWD, _LISTED = 6, 3  # users for each chain
_TRIALS = 8  # sets of beams, on which power control shows who is worth listing


def is_crowded(config: SystemConfig) -> bool:
    """Only the sum rate can do without the users who are not listed."""
    is_plain = config.adds_rates and config.n_user_antennas == 1
    return is_plain and config.n_users >= _CROWD * max(config.n_chains, 4)


def shortlist(
    problem: Problem,
    codewords: IntArray,
    bits: IntArray,
    rates: FloatArray,
    stream: np.random.Generator,
) -> IntArray:
    """The users who have these `rates`, and then others who would have one on similar beams."""
    config, trials = problem.config, np.tile(codewords, (_TRIALS, 1))
    odds = 1 / (1 + np.arange(config.n_codewords) / config.n_chains)
    for trial in trials[1:]:
        keys = np.log(odds) + stream.gumbel(size=len(odds))
        keys[trial] += 1.0
        chosen = np.argsort(-keys)[: config.n_chains]
        trial[~np.isin(trial, chosen)] = np.setdiff1d(chosen, trial)
    found = control_problems([problem], trials, np.broadcast_to(bits, trials.shape), iterations=4)
    energy = band_energy(problem.gains, config)
    purity = energy.max(axis=0) / (energy.sum(axis=0) + 1)
    merit = np.log(
        (found.rates.max(axis=0) + 0.3 * purity) * config.weights + 1e-9
    ) + 0.5 * stream.gumbel(size=len(rates))
    order = np.argsort(-np.where(rates > 0.1, np.inf, merit))
    return np.sort(order[: _LISTED * max(config.n_chains, 4)])


def among(problem: Problem, users: IntArray) -> Problem:
    """What is known of the problem with only these users, at the same watts."""
    config, smaller = problem.config, copy.copy(problem)
    circuits = config.user_circuit_power * (config.n_users - len(users))
    changes = {
        "n_users": len(users),
        "max_power_dbm": np.broadcast_to(config.max_power_dbm, config.n_users)[users],
        "user_weights": config.weights[users],
        "baseband_power": min(config.baseband_power + circuits, 1e4),
    }
    smaller.config = SystemConfig.restore(vars(config) | changes)
    smaller.gains, smaller.channel = problem.gains[..., users], problem.channel[..., users]
    if problem.error_variance is not None:
        smaller.error_variance = problem.error_variance[users]
    return smaller


def with_all_users(allocation: Allocation, users: IntArray, config: SystemConfig) -> Allocation:
    powers = np.zeros(config.n_users)
    powers[users] = allocation.powers
    return Allocation(allocation.codewords, allocation.bits, powers)
