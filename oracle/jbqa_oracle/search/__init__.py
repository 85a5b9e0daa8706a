"""`search`: population annealing over beams, bits and the set of users that transmit."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import real_number
from jbqa_env.control.power import Goal, as_watts, control_problems
from jbqa_env.kernels.bank import SINGLE_RANGE
from jbqa_env.runtime.pulse import Pulse, supervised
from jbqa_env.runtime.streams import handles
from jbqa_env.runtime.threads import breathe, listening
from jbqa_env.system.beamspace import band_energy, to_columns
from jbqa_oracle.bits import fixed_bits
from jbqa_oracle.search.annealing import HOT, Walkers, anneal
from jbqa_oracle.search.crowds import among, is_crowded, shortlist, with_all_users
from jbqa_oracle.search.moves import Rules
from jbqa_oracle.search.starts import (
    Seeds,
    concentrated,
    fewer_chains,
    promising_beams,
    serves_everyone,
    strongest_beams,
    user_shares,
)
from jbqa_oracle.solution import POLISH_ITERATIONS, Solution, polish

_LONG_RUN = 10**7  # in rounds·F·M·K·(M + K): a few tenths of a second
_OVERHEAD = 0.09  # what a run spends before and after its rounds, over what it spends on them


class Schedule(NamedTuple):
    """How a run goes under some kind of objective."""

    iterations: int = 5  # of warm-started power control after each move
    heat: float = 1.0  # over the usual
    rounds: float = 1.0  # likewise
    cull_every: int = 2  # rounds
    retiring: float = 0.15  # as in `Rules`
    stiffness: float = 3.0  # as in `Utility`
    runs: int = 1  # at an effort of one


# Minimum rates make many narrow hills, so a run is hotter and longer, and its walkers stay apart.
# Under strict fairness or a fixed filter, powers take long to settle after a move.
# Where quantization and not noise or watts sets the limit, the hills are far from each other.
SCHEDULES = {
    "usual": Schedule(cull_every=5),
    "high SNR": Schedule(8, cull_every=6, runs=2),
    "sum rate": Schedule(10, runs=5),
    "rugged": Schedule(20, 8.0, 1.5, 12, runs=3),
    "floors": Schedule(8, 8.0, 1.0, 24, 0.0, runs=3),
    "admission": Schedule(7, 30.0, 1.8, 24, 0.0, 8.0, runs=5),
}
_HIGH_SNR = 400.0  # of the M-th strongest user, on all codewords together
_LEAST_SINGLE = 1e-20  # of the seeds' objective, which each user in outage lowers
_RETIRING_TO_SLEEP = 0.25
_OTHER_STARTS, _CROWD_RUNS = 4, 5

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
        found = _search(problem, stream, effort, fixed or {}, config.bit_limits)
        return Solution.of(problem, found[0])
    if fixed:
        raise ValueError("Give start or fixed, not both.")
    if not isinstance(start, Allocation):
        raise ValueError(
            f"start takes an Allocation, not {type(start).__name__}. A solver's is its solution's "
            ".allocation."
        )
    start = problem.checked(start)
    seeds = Seeds(start.codewords[None], start.bits[None])
    found = improve(problem, stream, seeds, _checked(effort))
    sent = start.powers if config.n_user_antennas == 1 else start.precoders
    kept = polish(problem, start.codewords, start.bits, sent)
    return Solution.of(problem, max(found, kept, key=_objective)[0])


def shc_search(problem: Problem, stream: np.random.Generator, *, effort: float = 1.0) -> Solution:
    """`search` with every chain held at `avg_bits`."""
    limits = np.array([fixed_bits(problem.config)] * 2)
    return Solution.of(problem, _search(problem, stream, effort, {}, limits)[0])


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
    if is_crowded(config):
        return _improve_in_a_crowd(problem, stream, seeds, effort, rules, heat)
    serves_all, schedule = serves_everyone(config), schedule_of(problem)
    rules = rules._replace(
        can_switch=config.admits or not serves_all,
        cull_every=schedule.cull_every,
        serves_all=serves_all,
        retiring=_RETIRING_TO_SLEEP
        if rules.can_sleep
        else schedule.retiring * (rules.can_rebit and not serves_all),
    )
    goal, noise = Goal(config), problem.beam_noise
    kind: type[np.generic] = np.complex128
    costs = goal.costs
    steering: dict[str, Any] = {"stiffness": schedule.stiffness}
    if _single_precision_steers(problem, seeds):
        kind, costs = np.complex64, costs._replace(table=costs.table.astype(np.float32))
        steering["log_range"] = SINGLE_RANGE
    if costs.utility is not None:
        costs = costs._replace(utility=costs.utility._replace(**steering))
    system = (
        plain(to_columns(problem.gains[None])[0], kind),
        plain(_energy(problem), float),
        plain(np.empty((0, 0)) if noise is None else noise, kind),
        plain(np.empty(0) if problem.error_variance is None else problem.error_variance, float),
        costs,
    )
    n_chains, n_streams = config.n_chains, config.n_streams

    total = effort * schedule.runs if effort >= 1 else effort

    def run(length: float, own: Seeds, is_last: bool = False) -> Found:
        starts = Seeds(*(plain(each, np.int64) for each in own)), _first_users(problem, own)
        rounds = math.ceil(length * standard_rounds(config) * schedule.rounds)
        best = Walkers.blank(n_chains, costs, 1 + (1 + _FINALISTS) * bool(config.min_rate))

        def walk(pulse: Pulse) -> None:
            anneal(
                *system,
                rules._replace(serves_all=False) if is_last else rules,
                *starts,
                rounds,
                schedule.iterations,
                heat if is_last else heat * schedule.heat,
                best,
                handles([stream])[0],
                pulse,
            )

        work = rounds * config.n_subcarriers * n_chains * n_streams * (n_chains + n_streams)
        supervised(walk, length / total / rounds, is_long := work > _LONG_RUN)
        goal.check()
        breathe(0 if is_long else length / total)
        row = _truly_best(problem, best) if config.min_rate else 0
        sent = as_watts(np.exp(best.log_powers[row]), best.directions[row], config)
        iterations = POLISH_ITERATIONS if effort >= 1 else min(POLISH_ITERATIONS, 10 + rounds)
        return polish(problem, best.codewords[row], best.bits[row], sent, iterations)

    # Walkers soon gather on one hill, so a second run finds more than one of twice the length.
    found = [run(min(1.0, total), seeds)]
    others = [seeds] if rules.n_fixed or total <= 1 else [*_other_starts(problem, rules), seeds]
    for spent in range(1, math.ceil(total)):
        own = others[(spent - 1) % len(others)]
        if is_last := bool(config.min_rate) and spent == math.ceil(total) - 1:
            # Who is served has been settled, so a cool run looks for the best beams for those.
            leader = max(found, key=_objective)[0]
            own = Seeds(leader.codewords[None], leader.bits[None])
        found.append(run(min(1.0, total - spent), own, is_last))
    return max(found, key=_objective)


def _other_starts(problem: Problem, rules: Rules) -> list[Seeds]:
    """For the sum rate: the budget on a few numbers of chains, the most promising first."""
    if not _counts_rates_alone(problem.config) or not rules.can_rebit:
        return []
    codewords, bits = concentrated(problem, rules.limits)
    return [Seeds(codewords[[row]], bits[[row]]) for row in range(min(len(bits), _OTHER_STARTS))]


def _improve_in_a_crowd(
    problem: Problem,
    stream: np.random.Generator,
    seeds: Seeds,
    effort: float,
    rules: Rules,
    heat: float,
) -> Found:
    """Several runs, each among the users that the best so far has and a new draw of others."""
    config, runs = problem.config, math.ceil(effort * _CROWD_RUNS)
    outcomes = control_problems([problem], *seeds)
    row = int(outcomes.objective.argmax())
    best = outcomes.allocation(row, seeds.codewords[row], seeds.bits[row]), outcomes.objective[row]
    for _ in range(runs):
        chains = best[0].codewords, best[0].bits
        start = Seeds(chains[0][None], chains[1][None])
        rates = control_problems([problem], *start, start=best[0].powers[None], iterations=1).rates
        users = shortlist(problem, *chains, rates[0], stream)
        with listening(None):
            found = improve(
                among(problem, users), stream, start, min(1, effort * _CROWD_RUNS), rules, heat
            )
        best = max(best, (with_all_users(found[0], users, config), found[1]), key=_objective)
        breathe(1 / runs)
    return polish(problem, best[0].codewords, best[0].bits, best[0].powers)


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
) -> Found:
    effort = _checked(effort)
    if effort < 1 and not fixed:
        seeds = promising_beams(problem, limits)
        effort = max(effort - _OVERHEAD * (1 - effort), 1e-3)
    else:
        seeds = strongest_beams(problem, fixed, limits)
    config, found = problem.config, []
    if not fixed and not limits[0].all():
        seeds = fewer_chains(problem)
        # Where every user counts, walkers that begin on few chains seldom find their way to all.
        if effort >= 1 and not config.adds_rates and config.bit_budget >= config.n_chains:
            with listening(None):
                found.append(_search(problem, stream, effort, {}, limits.clip(1)))
    rules = Rules.of(len(fixed), limits, config.bit_budget)
    return max([*found, improve(problem, stream, seeds, effort, rules)], key=_objective)


def _checked(effort: float) -> float:
    return real_number("effort", effort, 1e-3, 1e5)


def _objective(found: Found) -> float:
    return found[1]


def standard_rounds(config: SystemConfig) -> float:
    """In step with the number of moves, except that swaps to weak beams count for less."""
    swaps = min(config.n_codewords, 10 * math.sqrt(config.n_codewords) - 16)
    return config.n_chains * max(8, swaps) + 5 * config.n_streams


def schedule_of(problem: Problem) -> Schedule:
    config = problem.config
    if config.min_rate:
        schedule = SCHEDULES["admission" if config.admits else "floors"]
        return schedule._replace(runs=schedule.runs * (3 if _counts_rates_alone(config) else 1))
    if config.detector == "mrc" or config.fairness > (0 if config.detector == "zf" else 1):
        return SCHEDULES["rugged"]
    if _counts_rates_alone(config):
        return SCHEDULES["sum rate"]
    heard = np.sort(band_energy(problem.gains, config).sum(axis=0))[-config.n_chains :]
    return SCHEDULES["high SNR" if heard[0] > _HIGH_SNR else "usual"]


def _counts_rates_alone(config: SystemConfig) -> bool:
    return config.kappa < 0.5 and config.objective is None


def _energy(problem: Problem) -> FloatArray:
    """[S, J] as `mutate` takes it: what a codeword receives from each stream's user."""
    config = problem.config
    if serves_everyone(config):
        return user_shares(problem)
    energy = band_energy(problem.gains, config).reshape(config.n_codewords, config.n_users, -1)
    return np.asarray(energy.sum(axis=2).repeat(config.n_user_antennas, axis=1))


def _single_precision_steers(problem: Problem, seeds: Seeds) -> bool:
    """Whether float32 resolves the smallest errors, and holds the objective and all gains."""
    config = problem.config
    if config.min_rate and control_problems([problem], *seeds).objective.max() < _LEAST_SINGLE:
        return False
    is_coarse = config.most_bits <= 8 and min(config.adc_distortion or [1]) > 1e-5
    inverts_all = config.detector == "zf" and not config.adds_rates
    return is_coarse and not inverts_all and bool(1e-3 < np.abs(problem.gains).max() < 1e4)
