"""The outer loop of the paper's Algorithm 1, with its starts and its rounding."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jbqa_env import Problem
from jbqa_env.base.arrays import BoolArray, FloatArray, IntArray, plain
from jbqa_env.base.checks import CheckedFields, one_of, real_number, shows_fields, whole_number
from jbqa_env.control.power import as_watts, control_problems
from jbqa_env.control.precoding import equalized_streams
from jbqa_env.runtime.threads import breathe
from jbqa_env.system.chains import chain_ranks
from jbqa_oracle.awake import all_asleep, expanded, nested_sets, prefixes, reduced, worth_of
from jbqa_oracle.fmp.state import Duals, Model, State, mean_weight, violation
from jbqa_oracle.search.starts import first_choices
from jbqa_oracle.selection_rules import qafas
from jbqa_oracle.solution import Solution, Trace, polish

# Runs the blocks for at most so many iterations, or until the Lagrangian changes by less than the
# given fraction. Returns the objective and the violation after each, [iterations, 2].
InnerLoop = Callable[[Model, State, Duals, int, float], FloatArray]

_AWAKE_SETS = 3
_STALL_WINDOW = 8  # outer iterations
_STALL_PENALTY = 1e-2  # Above this ρ, the rate still outweighs the penalty, and G need not settle.


@shows_fields
@dataclass(frozen=True)
class FMPSettings(CheckedFields):
    """The parameters of the paper's algorithm. The defaults are the paper's, except the last two.

    Args:
        proximal: The weight ϑ of the proximal term in the bit update.
        penalty: The penalty parameter ρ at the start.
        shrink: The factor χ by which ρ falls.
        tolerance: The violation τ at which it stops.
        max_inner: The limit V on inner iterations.
        max_outer: The limit T on outer iterations.
        inner_tolerance: The relative change at which the inner loop stops.
        start_mix: The weight of the uniform matrix in a starting point.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> jbqa.solve(problem, "fmp", settings=jbqa.FMPSettings(max_outer=1)).converged
        False
    """

    proximal: float = 10.0
    penalty: float = 10.0
    shrink: float = 0.7
    tolerance: float = 1e-4
    max_inner: int = 30
    max_outer: int = 150
    inner_tolerance: float = 1e-4
    start_mix: float = 0.3

    def __post_init__(self) -> None:
        for name in ("proximal", "penalty", "tolerance", "inner_tolerance"):
            real_number(name, getattr(self, name), 1e-15)
        for name in ("max_inner", "max_outer"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, 1e6))
        real_number("shrink", self.shrink, 0.01, 0.999)
        real_number("start_mix", self.start_mix, 0, 1)

    @classmethod
    def of(cls, settings: "FMPSettings | Mapping[str, Any]") -> "FMPSettings":
        """From a mapping too, which is how a command line or a dataset gives them."""
        if isinstance(settings, FMPSettings):
            return settings
        if not isinstance(settings, Mapping):
            raise ValueError(f'settings is a mapping such as {{"penalty": 5}}, not {settings!r}.')
        return cls(**{one_of("FMP setting", k, list(vars(cls()))): v for k, v in settings.items()})


class Run(NamedTuple):
    converged: bool
    stalls: int
    trace: Trace


def best_of_starts(
    problem: Problem,
    inner_loop: InnerLoop,
    stream: np.random.Generator,
    starts: int,
    settings: FMPSettings,
    trace: bool,
    frozen_bits: IntArray | None = None,
) -> Solution:
    """Run FMP from the strongest beams and then from random ones, and keep the best result.

    The relaxation has no sleeping chains, so the starts take turns among a few numbers of chains.
    """
    config, results = problem.config, []
    sets = _promising_sets(problem) if frozen_bits is None else frozen_bits[None] > 0
    if not sets.any():
        return Solution.of(problem, all_asleep(config))
    for start in range(whole_number("starts", starts, 1)):
        smaller = reduced(problem, awake := sets[start % len(sets)])
        model = Model.of(
            smaller, settings.proximal, None if frozen_bits is None else frozen_bits[awake]
        )
        ranks = chain_ranks(np.array([model.min_bits, model.max_bits], dtype=int))
        order = first_choices(smaller, None if start < len(sets) else stream)
        state = initial_state(model, order[ranks], settings.start_mix)
        run = run_fmp(model, state, inner_loop, settings)
        codewords, bits = nearest_codewords(state.selection), round_bits(state.bits, model.budget)
        if not smaller.config.chains_are_alike:
            codewords = exchange_beams(smaller, codewords, bits)
        sent = as_watts(state.powers, state.directions, config)
        allocation, objective = polish(smaller, codewords, bits, sent)
        results.append((expanded(allocation, awake, config), objective, run))
        breathe(1 / starts)
    allocation, objective, run = max(results, key=lambda result: result[1])
    if config.min_rate:
        codewords = replace_beams(problem, allocation.codewords, allocation.bits)
        mended, value = polish(problem, codewords, allocation.bits, allocation.powers)
        allocation = mended if value > objective else allocation
    history = run.trace._replace(objective=run.trace.objective * mean_weight(config))
    facts = run._asdict() | {"trace": history if trace else None}
    return Solution.of(problem, allocation, **facts)


def _promising_sets(problem: Problem) -> BoolArray:
    """[n, M]: the awake chains under which a quick rule does best, the best first."""
    if len(sets := nested_sets(problem.config)) == 1:
        return sets
    codewords, bits = prefixes(qafas(problem), problem.config)
    ranked = bits[np.argsort(-worth_of(problem, codewords, bits), kind="stable")] > 0
    return ranked[np.sort(np.unique(ranked, axis=0, return_index=True)[1])[:_AWAKE_SETS]]


def initial_state(model: Model, codewords: IntArray, mix: float) -> State:
    """A selection blended with the uniform matrix, even bits, and equalized powers."""
    (n_codewords, n_columns), n_chains = model.gains.shape, len(codewords)
    selection = (1 - mix) * _selection(codewords, n_codewords) + mix / n_codewords
    chosen = model.gains[codewords].reshape(n_chains, -1, len(model.shares))
    flat = chosen[:, 0] if chosen.shape[1] == 1 else np.sqrt((np.abs(chosen) ** 2).mean(axis=1))
    directions, powers = equalized_streams(flat, model.n_user_antennas)
    filters, bits = np.zeros((n_chains, n_columns), dtype=complex), _level_bits(model)
    return State(
        selection,
        selection.copy(),
        bits,
        powers,
        np.zeros(n_columns),
        filters,
        plain(directions, complex),
        np.zeros(len(model.floors)),
    )


def _level_bits(model: Model) -> FloatArray:
    """The whole budget, with all chains at one level where their limits allow."""
    fewest, most, count = model.min_bits, model.max_bits, len(model.min_bits)
    if np.ptp(fewest) == np.ptp(most) == 0:
        return np.full(count, min(model.budget / count, most[0]))
    levels = np.arange(most.max() + 1)
    totals = levels[:, None].clip(fewest, most).sum(axis=1)
    return np.asarray(np.interp(model.budget, totals, levels).clip(fewest, most))


def run_fmp(model: Model, state: State, inner_loop: InnerLoop, settings: FMPSettings) -> Run:
    """Penalty dual decomposition from `state`, which ends at the result."""
    duals, threshold = Duals.zero(state, settings.penalty), math.inf
    history, recent, stalls = [], [], 0
    for _ in range(settings.max_outer):
        history.append(
            inner_loop(model, state, duals, settings.max_inner, settings.inner_tolerance)
        )
        breathe()
        epsilon = violation(state)
        if epsilon <= settings.tolerance:
            break
        if epsilon <= threshold:
            duals = duals.updated(state)
        else:
            duals = duals._replace(penalty=settings.shrink * duals.penalty)
        threshold = settings.shrink * epsilon

        recent.append(1 - state.selection.max(axis=0).min())
        if duals.penalty < _STALL_PENALTY and _has_stalled(recent):
            snapped = _selection(nearest_codewords(state.selection), len(state.selection))
            state.selection[:] = state.twin[:] = snapped
            duals, threshold = Duals.zero(state, duals.penalty), math.inf
            recent, stalls = [], stalls + 1
    return Run(epsilon <= settings.tolerance, stalls, Trace(*np.concatenate(history).T))


def nearest_codewords(selection: FloatArray) -> IntArray:
    """The distinct codewords, one per chain, that carry the most weight in G."""
    return np.asarray(linear_sum_assignment(selection.T, maximize=True)[1])


def round_bits(bits: FloatArray, budget: float) -> IntArray:
    """Round up where the fraction exceeds δ: ½, or the least above that which keeps the budget."""
    floor = np.floor(bits)
    fraction = bits - floor
    highest_first = np.argsort(-fraction, kind="stable")
    raised = highest_first[: min(int(budget - floor.sum()), np.count_nonzero(fraction > 0.5))]
    floor[raised] += 1
    return floor.astype(np.int64)


def exchange_beams(problem: Problem, codewords: IntArray, bits: IntArray) -> IntArray:
    """Have chains of different bits trade beams while that pays.

    Where limits pin the bits, the relaxation cannot move them to the beams that need them.
    """
    orders = np.tile(np.arange(len(bits)), (1 + len(pairs := np.argwhere(bits[:, None] < bits)), 1))
    for order, pair in zip(orders[1:], pairs, strict=True):
        order[pair] = pair[::-1]
    trials = np.broadcast_to(bits, orders.shape)
    while True:
        scores = control_problems([problem], codewords[orders], trials)
        if not (best := scores.objective.argmax()):
            return codewords
        codewords = codewords[orders[best]]


def replace_beams(problem: Problem, codewords: IntArray, bits: IntArray) -> IntArray:
    """Give one chain after another the free beam that pays most, if any does.

    The relaxation feels a minimum rate only as a gentle pull, and so misjudges some weak users.
    """
    for chain in np.flatnonzero(bits):
        free = np.setdiff1d(np.arange(problem.config.n_codewords), codewords)
        trials = np.tile(codewords, (1 + len(free), 1))
        trials[1:, chain] = free
        codewords = trials[worth_of(problem, trials, np.broadcast_to(bits, trials.shape)).argmax()]
    return codewords


def _has_stalled(gaps: list[float]) -> bool:
    """Whether the least decided chain's largest weight stays short of one, by these gaps.

    Chains can come to share fractional beams, or in a large codebook to spread over all of them.
    ε would miss the second, since it falls toward 1/S on the way.
    """
    return len(gaps) > _STALL_WINDOW and gaps[-1] > max(0.1, 0.9 * gaps[-1 - _STALL_WINDOW])


def _selection(codewords: IntArray, n_codewords: int) -> FloatArray:
    return np.asarray(np.arange(n_codewords)[:, None] == codewords, dtype=float)
