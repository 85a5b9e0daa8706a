import numpy as np
import pytest

from jbqa_env import Allocation, Problem, SystemConfig, evaluate, optimize_power
from jbqa_oracle import METHODS, solve, solve_many
from support import SMALL, problems, random_channels, reference, share

FAST = [method for method in METHODS if method != "fmp-reference"]
CORNERS = [
    {"n_antennas": 1, "n_users": 1, "n_codewords": 1, "n_chains": 1},
    SMALL | {"n_chains": 6},
    SMALL | {"n_users": 1},
    SMALL | {"min_bits": 3, "max_bits": 3},
    SMALL | {"avg_bits": 1, "max_bits": 1},
    SMALL | {"snr_db": -100},
    SMALL | {"snr_db": 100},
    SMALL | {"kappa": 0, "avg_bits": 12, "max_bits": 12, "snr_db": 60},
    SMALL | {"quantizer": "lloyd-max", "codebook": "even", "snr_db": None},
]


@pytest.mark.parametrize("method", FAST)
def test_every_method_in_every_corner(method):
    sparse = np.zeros((16, 4), complex)
    sparse[:, 2] = 1  # One user, on exactly one beam.
    cases = [problems(1, **settings)[0] for settings in CORNERS] + [
        Problem(sparse, SystemConfig(**SMALL))
    ]
    for problem in cases:
        solution = solve(problem, method, **({"max_nodes": 2000} if method == "exact" else {}))
        assert solution.objective == evaluate(problem, solution.allocation).objective >= 0
        assert (solution.upper_bound is not None) == (method == "exact")
        if isinstance(allocation := solution.allocation, Allocation):
            played = optimize_power(problem, allocation.codewords, allocation.bits)
            assert solution.objective >= evaluate(problem, played).objective * (1 - 1e-8)
            assert (np.diff(allocation.codewords) > 0).all()


@pytest.mark.parametrize("method", ["search", "fmp", "rhc"])
def test_labels_ignore_order_batch_and_threads(method):
    cases = problems(5, **SMALL)
    alone = [solve(problem, method, seed=3).allocation for problem in cases]
    together = solve_many(cases[::-1], method, seed=3, workers=2)
    assert [solution.allocation for solution in together][::-1] == alone


@pytest.mark.parametrize(
    ("regime", "target"), [("snr10", 0.995), ("snrm10", 0.995), ("link", 0.995), ("wide", 0.985)]
)
def test_search_share(regime, target):
    cases, _, best = reference(regime)
    assert share(cases, [s.allocation for s in solve_many(cases, "search")], best) >= target


@pytest.mark.parametrize("method", ["search", "shc-search"])
def test_a_further_run_never_loses(method):
    rugged = problems(30, snr_db=30)
    scores = np.array(
        [[s.objective for s in solve_many(rugged, method, effort=e)] for e in (1, 2, 3.5)]
    )
    assert (scores[1:] >= scores[:-1] * (1 - 1e-12)).all()
    assert (np.diff(scores.mean(axis=1)) > 0).all()


@pytest.mark.parametrize("method", ["search", "fdc", "phc"])
def test_the_channels_memory_layout_changes_no_bit(method):
    for problem in problems(5):
        rows, columns = (Problem(np.array(problem.channel, order=order)) for order in "CF")
        assert solve(rows, method) == solve(columns, method)


def test_search_at_scale_gains_from_effort():
    (problem,) = problems(1, n_antennas=256, n_users=32, n_codewords=64, n_chains=16)
    assert (
        solve(problem, "search").ee
        > solve(problem, "search", effort=0.2).ee
        > solve(problem, "rhc").ee
    )


@pytest.mark.parametrize("snr_db", [10, -10])
@pytest.mark.parametrize("loose", [{"avg_bits": 8}, {"avg_bits": 12, "max_bits": 12}])
def test_a_looser_budget_costs_search_nothing(snr_db, loose):
    tight, free = (
        [s.ee for s in solve_many(problems(8, snr_db=snr_db, **b), "search")] for b in ({}, loose)
    )
    assert np.mean(np.divide(free, tight)) > 0.995


def test_search_holds_picks_fixed():
    (problem,) = problems(1)
    allocation = solve(problem, "search", fixed={11: 8, 4: 1}).allocation
    assert {(11, 8), (4, 1)} <= set(zip(allocation.codewords, allocation.bits, strict=True))
    with pytest.raises(ValueError, match="cannot be completed"):
        solve(problem, "search", fixed={0: 8, 1: 8, 2: 8})


@pytest.mark.parametrize("method", ["fmp", "search", "exact"])
def test_kappa_buys_rate_with_power(method):
    channel = random_channels(16, 4)
    cases = [
        Problem(channel, SystemConfig(**SMALL, kappa=kappa, avg_bits=6)) for kappa in (1, 0.3, 0)
    ]
    frugal, middle, fast = (solve(problem, method) for problem in cases)
    assert frugal.sum_rate < middle.sum_rate < fast.sum_rate == fast.objective
    assert frugal.ee > middle.ee > fast.ee


def test_refusals_and_fractional_budgets():
    (problem,) = problems(1, **SMALL, avg_bits=2.7)
    with pytest.raises(
        ValueError, match="Did you mean 'search'.*fmp, fmp-reference, search, exact"
    ):
        solve(problem, "serch")
    with pytest.raises(ValueError, match="Did you mean 'effort'"):
        solve(problem, "search", efort=2)
    for method, options in (("fmp", {"settings": 1}), ("search", {"fixed": 3})):
        with pytest.raises(ValueError, match="is a mapping"):
            solve(problem, method, **options)
    for method in ("rhc", "shc", "shc-search", "phc", "fdc"):
        with pytest.raises(ValueError, match=f"{method}: .*whole number"):
            solve(problem, method)
    for method in ("fmp", "search", "exact", "mmsqe-ba"):
        assert solve(problem, method).allocation.bits.sum() <= 8


def test_a_solution_is_not_taken_for_an_allocation():
    (problem,) = problems(1)
    with pytest.raises(ValueError, match=r"solution's \.allocation"):
        evaluate(problem, solve(problem, "rhc"))
