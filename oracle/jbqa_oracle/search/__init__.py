"""`search`: population annealing over beams, bits and the set of users that transmit."""

import math
from collections.abc import Mapping

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import real_number
from jbqa_env.control.power import Goal, as_watts, control_problems
from jbqa_env.control.power import costs_of as costs_of
from jbqa_env.runtime.pulse import Pulse, supervised
from jbqa_env.runtime.streams import handles
from jbqa_env.runtime.threads import breathe
from jbqa_env.system.allocation import check_feasible
from jbqa_env.system.beamspace import band_energy, to_columns
from jbqa_oracle.bits import fixed_bits
from jbqa_oracle.search.annealing import HOT, Walkers, anneal
from jbqa_oracle.search.moves import Rules
from jbqa_oracle.search.starts import (
    Seeds,
    fewer_chains,
    promising_beams,
    serves_everyone,
    strongest_beams,
    user_shares,
)
from jbqa_oracle.solution import POLISH_ITERATIONS, Solution, polish

_LONG_RUN = 10**7  # in rounds·F·M·K·(M + K): a few tenths of a second
_OVERHEAD = 0.09  # what a run spends before and after its rounds, over what it spends on them
_ITERATIONS = 5  # of warm-started power control after each move
# Minimum rates make many narrow hills. So a run is hotter and longer, its steps are shorter, and
# its walkers stay apart for longer.
_FLOOR_HEAT, _FLOOR_ROUNDS, _FLOOR_ITERATIONS, _FLOOR_CULL = 2.0, 1.8, 4, 24
_STIFFNESS, _ADMISSION_STIFFNESS = 3.0, 20.0  # as in `Utility`
_FINALISTS = 16  # walkers

Found = tuple[Allocation, float]  # and its objective


def search(
    problem: Problem,
    stream: np.random.Generator,
    *,
    effort: float = 1.0,
    fixed: Mapping[int, int] | None = None,
    start: Allocation | None = None,
) -> Solution:
    """The best allocation that annealing finds.

    Args:
        effort: multiplies the time. Above one, it buys independent runs, and the best wins.
        fixed: {codeword: bits} of the first chains, which are already decided.
        start: where the walkers begin. The result is never worse.
    """
    config = problem.config
    if start is None:
        return _search(problem, stream, effort, fixed or {}, config.bit_limits)
    if fixed:
        raise ValueError("Give start or fixed, not both.")
    if not isinstance(start, Allocation):
        raise ValueError(
            f"start takes an Allocation, not {type(start).__name__}. A solver's is its solution's "
            ".allocation."
        )
    check_feasible(start, config)
    problem.check_beams(start)
    seeds = Seeds(start.codewords[None], start.bits[None])
    found = improve(problem, stream, seeds, _checked(effort))
    sent = start.powers if config.n_user_antennas == 1 else start.precoders
    kept = polish(problem, start.codewords, start.bits, sent)
    return Solution.of(problem, max(found, kept, key=_objective)[0])


def shc_search(problem: Problem, stream: np.random.Generator, *, effort: float = 1.0) -> Solution:
    """`search` with every chain held at `avg_bits`."""
    return _search(problem, stream, effort, {}, np.array([fixed_bits(problem.config)] * 2))


def improve(
    problem: Problem,
    stream: np.random.Generator,
    seeds: Seeds,
    effort: float,
    rules: Rules | None = None,
    heat: float = HOT,
) -> Found:
    """Anneal from feasible seeds. Seeds that are good already want less `heat`."""
    config = problem.config
    rules = rules or Rules.of(0, config.bit_limits, config.bit_budget)
    serves_all, steps = serves_everyone(config), _ITERATIONS
    rules = rules._replace(can_switch=config.admits or not serves_all, serves_all=serves_all)
    if config.min_rate:
        rules, heat, steps = (
            rules._replace(cull_every=_FLOOR_CULL),
            heat * _FLOOR_HEAT,
            _FLOOR_ITERATIONS,
        )
    goal, noise = Goal(config), problem.beam_noise
    kind: type[np.generic] = np.complex128
    costs = goal.costs
    if costs.utility is not None:
        stiffness = _ADMISSION_STIFFNESS if config.admits else _STIFFNESS
        costs = costs._replace(utility=costs.utility._replace(stiffness=stiffness))
    if _single_precision_steers(problem):
        kind, costs = np.complex64, costs._replace(table=costs.table.astype(np.float32))
    system = (
        plain(to_columns(problem.gains[None])[0], kind),
        plain(_energy(problem), float),
        plain(np.empty((0, 0)) if noise is None else noise, kind),
        plain(np.empty(0) if problem.error_variance is None else problem.error_variance, float),
        costs,
        rules,
        Seeds(*(plain(s, np.int64) for s in seeds)),
        _first_users(problem, seeds),
    )
    n_chains, n_streams = config.n_chains, config.n_streams

    def run(length: float) -> Found:
        rounds = math.ceil(length * standard_rounds(config))
        best = Walkers.blank(n_chains, costs, 1 + _FINALISTS * bool(config.min_rate))

        def walk(pulse: Pulse) -> None:
            anneal(*system, rounds, steps, heat, best, handles([stream])[0], pulse)

        work = rounds * config.n_subcarriers * n_chains * n_streams * (n_chains + n_streams)
        supervised(walk, length / effort / rounds, is_long := work > _LONG_RUN)
        goal.check()
        breathe(0 if is_long else length / effort)
        row = _truly_best(problem, best) if config.min_rate else 0
        sent = as_watts(np.exp(best.log_powers[row]), best.directions[row], config)
        iterations = POLISH_ITERATIONS if effort >= 1 else min(POLISH_ITERATIONS, 10 + rounds)
        return polish(problem, best.codewords[row], best.bits[row], sent, iterations)

    # Walkers soon gather on one hill, so a second run finds more than one of twice the length.
    return max(
        (run(min(1.0, effort - spent)) for spent in range(math.ceil(effort))), key=_objective
    )


def _first_users(problem: Problem, seeds: Seeds) -> BoolArray:
    """[seeds, K·T]: all, unless power control has to select them."""
    if not (problem.config.admits or problem.config.detector == "zf"):
        return np.ones((len(seeds.bits), problem.config.n_streams), bool)
    return control_problems([problem], *seeds).powers > 0


def _truly_best(problem: Problem, everyone: Walkers) -> int:
    """Under minimum rates, walkers are ranked by a guess at where power control would end."""
    start = problem.config.power_limits * np.exp(everyone.log_powers)
    scores = control_problems([problem], everyone.codewords, everyone.bits, start=start).objective
    return int(scores.argmax())


def _search(
    problem: Problem,
    stream: np.random.Generator,
    effort: float,
    fixed: Mapping[int, int],
    limits: IntArray,
) -> Solution:
    effort = _checked(effort)
    if effort < 1 and not fixed:
        seeds, effort = (
            promising_beams(problem, limits),
            max(effort - _OVERHEAD * (1 - effort), 1e-3),
        )
    else:
        seeds = strongest_beams(problem, fixed, limits)
    if not fixed and not limits[0].all():
        seeds = fewer_chains(problem)
    rules = Rules.of(len(fixed), limits, problem.config.bit_budget)
    return Solution.of(problem, improve(problem, stream, seeds, effort, rules)[0])


def _checked(effort: float) -> float:
    return real_number("effort", effort, 1e-3, 1e5)


def _objective(found: Found) -> float:
    return found[1]


def standard_rounds(config: SystemConfig) -> float:
    """In step with the number of moves, except that swaps to weak beams count for less."""
    swaps = min(config.n_codewords, 10 * math.sqrt(config.n_codewords) - 16)
    rounds = config.n_chains * max(8, swaps) + 5 * config.n_streams
    return rounds * _FLOOR_ROUNDS if config.min_rate else rounds


def _energy(problem: Problem) -> FloatArray:
    """[S, J] as `mutate` takes it: what a codeword receives from each stream's user."""
    config = problem.config
    if serves_everyone(config):
        return user_shares(problem)
    energy = band_energy(problem.gains, config).reshape(config.n_codewords, config.n_users, -1)
    return np.asarray(energy.sum(axis=2).repeat(config.n_user_antennas, axis=1))


def _single_precision_steers(problem: Problem) -> bool:
    """Whether float32 resolves the smallest errors, and holds the squares of the largest gains."""
    config = problem.config
    is_coarse = config.most_bits <= 8 and min(config.adc_distortion or [1]) > 1e-5
    inverts_all = config.detector == "zf" and not config.maximizes_sum_rate
    return is_coarse and not inverts_all and bool(1e-3 < np.abs(problem.gains).max() < 1e4)
