import numpy as np
import pytest

from jbqa_oracle import solve
from support import SMALL, brute_force, problems

TINY = {"n_antennas": 8, "n_users": 3, "n_codewords": 4, "n_chains": 2, "max_bits": 4}


@pytest.mark.parametrize(
    "settings", [{}, {"snr_db": -10}, {"snr_db": 30}, {"kappa": 0.3, "avg_bits": 2.5}, {"kappa": 0}]
)
def test_brute_force_never_exceeds_the_bound(settings):
    for problem in problems(4, **TINY, **settings):
        best = brute_force(problem)
        proof = solve(problem, "exact", gap=0.005, warm_start=False, max_nodes=10**7)
        assert proof.converged
        assert best <= proof.upper_bound <= 1.005 * proof.objective
        assert best > 0.97 * proof.objective
        for nodes in (1, 10, 100):
            assert solve(problem, "exact", max_nodes=nodes, warm_start=False).upper_bound >= best


def test_search_is_near_the_certified_allocation():
    cases = problems(12, **SMALL)
    proofs = [solve(problem, "exact", warm_start=False, max_nodes=10**8) for problem in cases]
    found = [solve(problem, "search").objective for problem in cases]
    assert all(
        s.converged and s.upper_bound >= value for s, value in zip(proofs, found, strict=True)
    )
    assert np.mean(np.divide(found, [s.objective for s in proofs])) > 0.995


def test_at_the_budget_it_returns_what_it_has():
    (problem,) = problems(1)
    early, later, again = (solve(problem, "exact", max_nodes=n) for n in (50, 5000, 5000))
    assert not later.converged and later == again
    assert early.upper_bound > later.upper_bound > solve(problem, "search", effort=5).objective
