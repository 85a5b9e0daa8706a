"""The table of solvers, and the two calls that run them."""

import functools
import inspect
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from jbqa_env import Problem, SystemConfig
from jbqa_env.base.arrays import IntArray
from jbqa_env.base.checks import imported, one_of, refuse_swapped, whole_number
from jbqa_env.runtime.cores import Cores, Work
from jbqa_env.runtime.threads import thread_map
from jbqa_env.system.chains import Chains
from jbqa_env.system.problem import checked_problem
from jbqa_env.system.variations import check_supported
from jbqa_oracle import selection_rules
from jbqa_oracle.baselines import paper
from jbqa_oracle.baselines.best_action import best_action
from jbqa_oracle.baselines.eigenbeam import eigenbeam
from jbqa_oracle.baselines.genetic import genetic
from jbqa_oracle.baselines.shrinkage import shrinkage
from jbqa_oracle.bits import fixed_bits
from jbqa_oracle.exact import check_bounds_hold, exact
from jbqa_oracle.fmp import fmp, fmp_reference, shc
from jbqa_oracle.own_solvers import MethodError, OwnSolver
from jbqa_oracle.search import search, shc_search
from jbqa_oracle.solution import Solution

# Solver names, or each method's options.
Solvers = str | Iterable[str] | Mapping[str, Mapping[str, Any]]


class Solver(NamedTuple):
    """A solver takes a problem and a random stream, and its options as keywords."""

    solver: Callable[..., Solution]
    check: Callable[[SystemConfig], object] | None = None  # refuses a system that it cannot serve
    receiver: Literal["codebook", "phase shifters", "digital"] = "codebook"
    proves_bound: bool = False
    # If power control does all the rest, what chooses the chains of many problems, given the seed.
    choose: Callable[[Sequence[Problem], int], Chains] | None = None
    is_compiled: bool = False  # whether that runs no Python for each problem

    @property
    def options(self) -> list[str]:
        return list(inspect.signature(self.solver).parameters)[2:]


def _rule(*forms: Callable[[Problem], IntArray]) -> Solver:
    rule = paper.SelectionRule(forms)
    return Solver(rule, choose=paper.one_by_one(rule.choose))


def _greedy_rule(order: Callable[..., IntArray]) -> Solver:
    return _rule(order, functools.partial(order, equalized=False))


METHODS = {
    "fmp": Solver(fmp),
    "fmp-reference": Solver(fmp_reference),
    "search": Solver(search),
    "exact": Solver(exact, check_bounds_hold, proves_bound=True),
    "fdc": Solver(paper.fdc, paper.check_digital, "digital"),
    "mmsqe-ba": Solver(paper.mmsqe_ba, choose=paper.one_by_one(paper.least_error_chains)),
    "rhc": Solver(paper.rhc, fixed_bits, choose=paper.random_chains, is_compiled=True),
    "phc": Solver(paper.phc, paper.check_phase_shifters, "phase shifters"),
    "shc": Solver(shc, fixed_bits),
    "shc-search": Solver(shc_search, fixed_bits),
    "leverage": Solver(paper.leverage, choose=paper.leverage_chains, is_compiled=True),
    "best-action": Solver(best_action),
    "eigenbeam": Solver(eigenbeam),
    "shrinkage": Solver(shrinkage),
    "max-magnitude": _rule(selection_rules.max_magnitude),
    "interference-aware": _greedy_rule(selection_rules.interference_aware),
    "greedy-capacity": _greedy_rule(selection_rules.greedy_capacity),
    "qafas": _greedy_rule(selection_rules.qafas),
    "genetic": Solver(genetic),
}


_BUILT_IN = frozenset(METHODS)
_ROWS_PER_CORE = 32  # in a block of `solve_many`, at whose end the cores wait for each other
# What a dataset has beside its labels.
_COLUMNS = ("channel", "estimate", "noise_power", "snr_db", "codebook", "alternatives")
_IMPORTED: set[str] = set()  # names of the form module:function that nobody has registered


def register_solver(name: str, function: Callable[..., Any], version: str | None = None) -> None:
    """Give your own solver a name, which then works wherever that of a built-in solver does.

    Args:
        name: Any text without a slash, a comma or an equals sign.
        function: Takes a `Problem` and a NumPy random generator, and returns an `Allocation`, or
            `codewords, bits`. Its further keywords are its options. Several threads may call it at
            once. It may also be a `batched` function.
        version: Allows its results to be kept and used again, so change it whenever they may
            change. By default, it is the function's attribute `version`. Without one, nothing is
            kept.

    Example:
        >>> jbqa.register_solver("strongest", lambda problem, rng: (range(8), [3] * 8))
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> round(jbqa.solve(problem, "strongest").ee, 1)
        7.4
    """
    if not isinstance(version, str | int | float | None):
        raise ValueError(f'version must be text, such as "2", not {version!r}.')
    check_name(name)
    METHODS[name] = Solver(OwnSolver(name, function, version))
    _IMPORTED.discard(name)


def check_name(name: str) -> None:
    """Refuse a name that a user's method cannot have in a dataset or on the command line."""
    if name in _BUILT_IN or name in _COLUMNS:
        raise ValueError(f"The name {name!r} is JBQA's own. Choose another for your solver.")
    if not (isinstance(name, str) and re.fullmatch(r"[^\s/,=.]([^/,=\n]*[^\s/,=])?", name)):
        raise ValueError(f"A solver's name is text without / , or =, which {name!r} is not.")


def own_solvers(names: Iterable[str]) -> list[OwnSolver]:
    """Those that are a user's."""
    solvers = (METHODS[name].solver for name in names if name in METHODS)
    return [solver for solver in solvers if isinstance(solver, OwnSolver)]


def solvers_to_send(names: Collection[str]) -> list[OwnSolver]:
    """A user's among these, with all that are registered, since one may call another by name."""
    return own_solvers({*names, *METHODS.keys() - _IMPORTED}) if own_solvers(names) else []


def adopt(solvers: Iterable[OwnSolver]) -> None:
    """For another process: know these solvers of a user's, and no others."""
    sent = {solver.name: Solver(solver) for solver in solvers}
    METHODS.update(sent)
    _IMPORTED.clear()
    for name in METHODS.keys() - _BUILT_IN - sent.keys():
        METHODS.pop(name, None)


def solve(problem: Problem, method: str = "fmp", seed: int = 0, **options: Any) -> Solution:
    """Find an allocation for one problem.

    The result depends only on the problem, the seed and the options. If the channel is estimated,
    the solver is given only the estimate, and its decision is scored on the true channel.

    Args:
        problem: The channel and the system.
        method: A key of `METHODS`, such as "fmp", "search" or "exact", or your own solver as
            "module:function".
        seed: The seed of the solver's random numbers.
        options: The solver's own, such as `starts` for fmp, `effort` for search, or `gap` for
            exact.

    Returns:
        A `Solution`, with the allocation and its energy efficiency `ee` in bit/s/Hz/W.

    Example:
        >>> problem = jbqa.open_source().problems(1, seed=0)[0]
        >>> jbqa.solve(problem, "search").ee > jbqa.solve(problem, "rhc").ee
        True
    """
    refuse_swapped(problem, str, "solve(problem, method)")
    found = find_method(method, checked_problem(problem).config, options, problem.is_estimated)
    if found.solver is shrinkage and problem.is_estimated and problem.config.csi_error_db is None:
        raise ValueError("shrinkage has to know how good the estimate is. Set csi_error_db.")
    stream = problem.random_stream(whole_number("seed", seed, 0))
    known = problem.without_absent() if is_built_in(method) else problem.as_known()
    solution = found.solver(known, stream, **options)
    return solution.scored_on(problem) if problem.is_estimated else solution


def solve_many(
    problems: Iterable[Problem],
    method: str | None = None,
    seed: int = 0,
    *,
    workers: int | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve many problems on all cores.

    Args:
        problems: Any iterable of problems.
        method: The solver, as in `solve`. It must be given.
        seed: The seed of the solver's random numbers.
        workers: The number of cores to use. By default, it is all of them.
        options: The solver's own, as in `solve`.

    Returns:
        A list of what `solve` gives for each problem.

    Example:
        >>> problems = jbqa.open_source().problems(4, seed=0)
        >>> [round(solution.ee, 1) for solution in jbqa.solve_many(problems, "leverage")]
        [8.7, 12.3, 13.8, 14.1]
    """
    refuse_swapped(problems, str, "solve_many(problems, method)")
    if method is None:
        raise ValueError('Name the method, as in solve_many(problems, "search").')
    known_solver(method)
    entries = list(enumerate(problems))
    is_ours = is_built_in(method) and all(
        checked_problem(problem).config.objective is None for _, problem in entries
    )

    def block(rows: range) -> Callable[[int], list[Solution]]:
        solve_one = functools.partial(_solve_entry, method, seed, options)
        return functools.partial(thread_map, solve_one, entries[rows.start : rows.stop])

    with Cores(workers) as cores:
        size = _ROWS_PER_CORE * cores.count if is_ours else len(entries)
        work = Work(block, size, size, "portable" if is_ours else "local")
        return [each for _, part in cores.map(work, [range(len(entries))]) for each in part]


def _solve_entry(
    method: str, seed: int, options: Mapping[str, Any], entry: tuple[int, Problem]
) -> Solution:
    try:
        return solve(entry[1], method, seed, **options)
    except MethodError as error:
        raise error.shifted(entry[0]) from error.__cause__


def is_built_in(name: str) -> bool:
    return name in _BUILT_IN


def known_solver(name: str) -> Solver:
    """The entry in `METHODS`, which a name of the form module:function is added to."""
    if isinstance(name, str) and ":" in name and (name in _IMPORTED or name not in METHODS):
        METHODS[name] = Solver(OwnSolver(name, imported("The solver", name)))  # It may be new.
        _IMPORTED.add(name)
    return METHODS[one_of("method", name, METHODS)]


def find_method(
    name: str,
    config: SystemConfig,
    options: Mapping[str, Any] | None = None,
    is_estimated: bool = False,
) -> Solver:
    """The method, if it is known, takes these options, and can serve this system."""
    method = known_solver(name)
    for option in options or {}:
        one_of(f"option of {name}:", option, method.options)
    if name in _BUILT_IN:
        check_supported(name, config, is_estimated)
    try:
        if method.check is not None:
            method.check(config)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return method


def solver_table(solvers: Solvers) -> dict[str, dict[str, Any]]:
    """{name: its options}, from any form in which a user may list them."""
    names = [name.strip() for name in solvers.split(",")] if isinstance(solvers, str) else solvers
    return {name: dict(names[name]) if isinstance(names, Mapping) else {} for name in names if name}
