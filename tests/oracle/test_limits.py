"""The solvers under a power limit for each user and bit limits for each chain."""

import itertools

import numpy as np
import pytest

from jbqa_env import Allocation, evaluate, optimize_power
from jbqa_oracle import METHODS, solve, solve_many
from support import SMALL, UNEQUAL, brute_force, problems

TINY = {"n_antennas": 8, "n_users": 3, "n_codewords": 4, "max_power_dbm": [23, 0, 10]}
MIXED = [1] * 6 + [8] * 2


@pytest.mark.parametrize(
    "settings",
    [
        {"n_chains": 2, "min_bits": [1, 3], "max_bits": [2, 5]},
        {"n_chains": 3, "min_bits": [1, 1, 6], "max_bits": [1, 1, 6], "kappa": 0.5},
        {
            "n_chains": 3,
            "min_bits": [1, 2, 2],
            "max_bits": [4, 2, 3],
            "avg_bits": 2.4,
            "snr_db": -5,
        },
    ],
)
def test_search_reaches_brute_force_and_exact_certifies_it(settings):
    shares = []
    for problem in problems(6, **TINY, **settings):
        best, proof = brute_force(problem), solve(problem, "exact", warm_start=False, gap=0.005)
        assert proof.converged and 0.97 * proof.objective < best <= proof.upper_bound
        shares.append(solve(problem, "search").objective / max(best, proof.objective))
    assert np.mean(shares) >= 0.995


@pytest.mark.parametrize(
    "settings",
    [
        {"max_power_dbm": [0, 10, 23] * 4, "min_bits": [1, 2] * 4, "max_bits": [2, 2, 8, 5] * 2},
        {"min_bits": MIXED, "max_bits": MIXED},
    ],
)
def test_fmp_is_near_search_at_the_papers_size(settings):
    cases = problems(12, **settings)
    ours, best = ([s.objective for s in solve_many(cases, m)] for m in ("fmp", "search"))
    assert np.mean(np.divide(ours, best)) >= 0.97


@pytest.mark.parametrize("method", [name for name in METHODS if name != "fmp-reference"])
def test_every_method_keeps_the_limits(method):
    for problem in problems(3, **UNEQUAL | {"avg_bits": 3}):
        solution = solve(problem, method, **({"max_nodes": 2000} if method == "exact" else {}))
        assert solution.objective == evaluate(problem, solution.allocation).objective > 0
        if isinstance(allocation := solution.allocation, Allocation):
            played = optimize_power(problem, allocation.codewords, allocation.bits)
            assert solution.objective >= evaluate(problem, played).objective * (1 - 1e-8)


def test_the_order_of_the_chains_changes_no_score():
    scores = []
    for order in map(list, itertools.permutations(range(3))):
        limits = {name: np.array(UNEQUAL[name])[order] for name in ("min_bits", "max_bits")}
        scores.append([solve(p, "search", effort=3).ee for p in problems(4, **UNEQUAL | limits)])
    np.testing.assert_allclose(scores, [scores[0]] * 6, rtol=1e-3)


@pytest.mark.parametrize("settings", [{}, SMALL, UNEQUAL])
def test_search_from_a_start_is_never_worse_and_gains_from_a_good_one(settings):
    for problem in problems(5, **settings):
        poor, good = (solve(problem, method) for method in ("mmsqe-ba", "search"))
        for start, effort in itertools.product((poor, good), (0.001, 0.1)):
            found = solve(problem, "search", start=start.allocation, effort=effort)
            assert found.objective >= start.objective * (1 - 1e-12)
        assert solve(problem, "search", start=poor.allocation).objective > 0.98 * good.objective
    with pytest.raises(ValueError, match="start takes an Allocation"):
        solve(problem, "search", start=good)
