import tracemalloc

import numpy as np
import pytest

from jbqa_datasets import generate
from jbqa_env import Allocation, Problem, SystemConfig, evaluate
from jbqa_oracle import solve, solve_many
from jbqa_oracle.exact.nodes import FEWEST, HIGH, LOW, MOST, OPTIONAL, Space
from jbqa_oracle.exact.tree import descend
from support import SMALL, UNEQUAL, brute_force, problems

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
    early, later, again = (solve(problem, "exact", max_nodes=n) for n in (50, 50_000, 50_000))
    assert not later.converged and later == again
    assert early.upper_bound > later.upper_bound > solve(problem, "search", effort=5).objective


def random_point(problem, stream):
    """Each beam's bits, the fractions of the powers, and the objective in nats."""
    config = problem.config
    beams = stream.permutation(config.n_codewords)[: config.n_chains]
    bits = config.bit_limits[0].copy()
    for chain in stream.integers(config.n_chains, size=config.bit_budget - bits.sum()):
        bits[chain] += bits[chain] < config.bit_limits[1, chain] and stream.random() < 0.8
    powers = (10 ** stream.uniform(-3, 1, config.n_users)).clip(0, 1)
    powers *= stream.random(config.n_users) < 0.8
    picks = np.zeros(config.n_codewords)
    picks[beams] = bits
    score = evaluate(problem, Allocation(beams, bits, powers * config.max_power))
    return picks, powers, score.objective * np.log(2)


def node_around(space, picks, powers, stream):
    node, n_beams, n_users = space.root(), len(picks), len(powers)
    is_set = stream.random(n_beams) < stream.random()
    node[OPTIONAL, :n_beams] = ~is_set | (picks == 0)
    fewest, most = picks + [[-1], [1]] * stream.integers(2, size=(2, n_beams))
    node[FEWEST, :n_beams] = np.where(is_set, fewest.clip(space.min_bits), space.min_bits)
    node[MOST, :n_beams] = np.where(
        is_set, most.clip(0, space.max_bits) * (picks > 0), space.max_bits
    )
    below, above = stream.random((2, n_users)) ** stream.choice([0.02, 0.3, 3])
    node[LOW, :n_users] = powers * below * (stream.random(n_users) < 0.9)
    node[HIGH, :n_users] = np.where(powers > 0, powers / above, 1 - above).clip(0, 1)
    return node


def survives(space, node, picks, powers, threshold):
    """Whether the point is still in an open node after so many splits toward it."""
    stack = np.zeros((16, *node.shape))
    for _ in range(150):
        stack[0] = node
        children = stack[: descend(space, stack, 1, threshold, 1)[0]]
        beams, users = children[..., : len(picks)], children[..., : len(powers)]
        has_bits = (beams[:, FEWEST] <= picks) & (picks <= beams[:, MOST])
        holds = np.where(picks > 0, has_bits, beams[:, OPTIONAL] > 0).all(axis=1)
        holds &= ((users[:, LOW] <= powers) & (powers <= users[:, HIGH])).all(axis=1)
        if not holds.any():
            return False
        node = children[holds.argmax()].copy()
    return True


@pytest.mark.parametrize(
    "settings",
    [
        {"snr_db": -10},
        {},
        SMALL | {"snr_db": -50},
        SMALL | {"snr_db": 60, "avg_bits": 6},
        SMALL | {"kappa": 0.4, "amplifier_efficiency": 0.02},
        SMALL | {"kappa": 0, "quantizer": "uniform", "n_codewords": 3},
        UNEQUAL,
    ],
    ids=str,
)
def test_no_bound_and_no_narrowing_cuts_off_a_point_above_the_threshold(settings):
    """Just below the point's objective, every node that holds it must stay open."""
    stream, closed = np.random.default_rng(0), []
    for problem in problems(6, **settings):
        space = Space.of(problem)
        for _ in range(5):
            picks, powers, value = random_point(problem, stream)
            start = space, node_around(space, picks, powers, stream), picks, powers
            assert survives(*start, value * (1 - 1e-11))
            closed.append(not survives(*start, value * 1.01 + 1e-6))
    assert np.mean(closed) > 0.9


def test_the_papers_size_is_proven_at_low_snr_whatever_the_cores():
    cases = problems(4, 77, snr_db=-10)
    proofs = solve_many(cases, "exact", workers=1)
    assert all(s.converged and s.upper_bound <= 1.01 * s.objective for s in proofs)
    assert proofs == [solve(problem, "exact") for problem in cases]


def test_ctrl_c_returns_the_bound_so_far_but_ends_a_run_of_many(monkeypatch):
    (problem,), parts = problems(1), []

    def interrupt_later(part):
        parts.append(part)
        if sum(parts) > 0.003:
            raise KeyboardInterrupt

    monkeypatch.setattr("jbqa_oracle.exact.breathe", interrupt_later)
    tracemalloc.start()
    solution = solve(problem, "exact")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not solution.converged and 1.01 < solution.upper_bound / solution.objective < 1.6
    assert peak < 50e6
    with pytest.raises(KeyboardInterrupt):
        solve_many([problem], "exact")


def test_noise_that_is_not_white_is_refused():
    (problem,) = problems(1)
    quiet = Problem.from_gains(problem.gains, problem.config, beam_noise=0.01 * np.eye(12))
    with pytest.raises(ValueError, match="beam_noise"):
        solve(quiet, "exact")


def test_each_proof_is_kept_as_soon_as_it_is_done(workdir):
    counts = []
    generate("a.h5", SystemConfig(**TINY), 5, solvers="exact", workers=1, progress=counts.append)
    assert 1 in counts


def test_info_says_how_many_labels_are_proven(jbqa, workdir):
    jbqa("generate a.h5 --solvers exact --samples 2 --seed 1 --snr-db -10 --n-users 6")
    assert "exact: 2 of 2 rows are proven to a gap of 1%." in jbqa("info a.h5")
    jbqa("generate b.h5 --solvers exact --samples 2 --seed 1 --option max_nodes=2000")
    assert "0 of 2 rows are proven. The others have gaps of up to" in jbqa("info b.h5")
