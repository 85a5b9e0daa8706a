"""`search`: population annealing over beams, bits and the set of users that transmit."""

import math
from collections.abc import Mapping

import numpy as np

from jbqa_env import Allocation, InfeasibleError, Problem, SystemConfig
from jbqa_env.allocation import check_feasible, integers
from jbqa_env.arrays import FloatArray, IntArray, plain
from jbqa_env.checks import real_number
from jbqa_env.kernels.pulse import Pulse, supervised
from jbqa_env.kernels.streams import handles
from jbqa_env.power import chain_table, control_powers
from jbqa_env.threads import breathe
from jbqa_oracle.bits import spread_bits, uniform_bits
from jbqa_oracle.search.annealing import anneal
from jbqa_oracle.search.moves import Rules
from jbqa_oracle.solution import Solution, polish

_LONG_RUN = 10**7  # in rounds·M·K·(M + K): a few tenths of a second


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
        fixed: {codeword: bits} of chains that are already decided.
        start: where the walkers begin. The result is never worse.
    """
    config = problem.config
    if start is not None:
        if fixed or not isinstance(start, Allocation):
            raise ValueError("start takes an Allocation, and cannot be combined with fixed.")
        check_feasible(start, config)
    return _search(problem, stream, effort, fixed or {}, config.min_bits, config.max_bits, start)


def shc_search(problem: Problem, stream: np.random.Generator, *, effort: float = 1.0) -> Solution:
    """`search` with every chain held at `avg_bits`."""
    bits = uniform_bits(problem.config)
    return _search(problem, stream, effort, {}, bits, bits)


def _search(
    problem: Problem,
    stream: np.random.Generator,
    effort: float,
    fixed: Mapping[int, int],
    min_bits: int,
    max_bits: int,
    start: Allocation | None = None,
) -> Solution:
    config = problem.config
    effort = real_number("effort", effort, 1e-3, 1e5)
    # Walkers soon gather on one hill, so a second run finds more than one of twice the length.
    lengths = [min(1.0, effort - spent) for spent in range(math.ceil(effort))]
    first_codewords, first_bits = (
        _start(problem, fixed, min_bits) if start is None else (start.codewords, start.bits)
    )
    single = _single_precision_steers(problem)
    gains = plain(problem.gains, np.complex64 if single else np.complex128)
    table = plain(chain_table(config), np.float32 if single else np.float64)
    rules = Rules(len(fixed), min_bits, max_bits, config.bit_budget)
    n_chains, n_users = config.n_chains, config.n_users

    def run(length: float) -> tuple[Allocation, float]:
        rounds = math.ceil(length * standard_rounds(config))
        codewords, bits = first_codewords.copy(), first_bits.copy()

        def walk(pulse: Pulse) -> FloatArray:
            system = gains, table, config.max_power, config.kappa, rules
            return anneal(*system, codewords, bits, rounds, handles([stream])[0], pulse)

        is_long = rounds * n_chains * n_users * (n_chains + n_users) > _LONG_RUN
        powers = supervised(walk, length / effort / rounds, is_long)
        breathe(0 if is_long else length / effort)
        return polish(problem, codewords, bits, powers)

    results = list(map(run, lengths))
    if start is not None:
        results.append(polish(problem, start.codewords, start.bits, start.powers))
    best, _ = max(results, key=lambda result: result[1])
    return Solution.of(problem, best)


def standard_rounds(config: SystemConfig) -> float:
    """In step with the number of moves, except that swaps to weak beams count for less."""
    swaps = min(config.n_codewords, 10 * math.sqrt(config.n_codewords) - 16)
    return config.n_chains * max(8, swaps) + 5 * config.n_users


def _start(problem: Problem, fixed: Mapping[int, int], min_bits: int) -> tuple[IntArray, IntArray]:
    """The fixed chains first, then the strongest other beams at the best even resolution.

    That is seldom all of a loose budget, and moves would shed the surplus only a bit at a time.
    """
    config = problem.config
    if not isinstance(fixed, Mapping):
        raise ValueError(f'fixed is a mapping of codewords to bits, as {{"0": 3}}, not {fixed!r}.')
    # Flags and datasets hold options as JSON, whose keys are strings.
    fixed = {int(key) if str(key).isdecimal() else key: value for key, value in fixed.items()}
    codewords, bits = integers("fixed", list(fixed)), integers("fixed", list(fixed.values()))
    n_open = config.n_chains - len(fixed)
    budget = config.bit_budget - int(bits.sum())
    in_range = all(
        0 <= codeword < config.n_codewords and config.min_bits <= resolution <= config.max_bits
        for codeword, resolution in fixed.items()
    )
    if not in_range or n_open < 0 or budget < n_open * config.min_bits:
        raise InfeasibleError(
            f"fixed={dict(fixed)} cannot be completed: there are {config.n_chains} chains, "
            f"{config.n_codewords} codewords, and {config.bit_budget} bits at "
            f"{config.min_bits} to {config.max_bits} per chain."
        )
    others = np.setdiff1d(np.arange(config.n_codewords), codewords)[:n_open]
    totals = np.unique(np.minimum(n_open * np.arange(min_bits, config.max_bits + 1), budget))
    choices = np.array([[*bits, *spread_bits(total, n_open)] for total in totals], dtype=np.int64)
    codewords = np.concatenate([codewords, others])
    tiled = problem.gains[None].repeat(len(choices), axis=0), np.tile(codewords, (len(choices), 1))
    return codewords, choices[control_powers(*tiled, choices, config).objective.argmax()]


def _single_precision_steers(problem: Problem) -> bool:
    """Whether float32 resolves the smallest errors, and holds the squares of the largest gains."""
    return problem.config.max_bits <= 8 and bool(1e-3 < np.abs(problem.gains).max() < 1e4)
