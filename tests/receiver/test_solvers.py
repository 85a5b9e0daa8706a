"""The solvers under each receiver, against brute force and the reference set."""

import itertools

import numpy as np
import pytest

from jbqa_env import Allocation, Problem, SystemConfig, evaluate, optimize_power
from jbqa_env.system.problem import stack_of
from jbqa_env.system.scoring import score
from jbqa_oracle import solve, solve_many
from receiver.textbook import TINY, every_choice
from support import DATA, problems

SLEEP = dict(min_bits=0, sleep_power=0.01)
SYSTEMS = {
    "sleep": SLEEP,
    "sleep at low SNR": SLEEP | dict(snr_db=-10),
    "one may sleep": dict(min_bits=[2, 0], max_bits=[3, 2], snr_db=-10),
    "one bit in all": dict(min_bits=0, avg_bits=0.5),
    "zf": dict(detector="zf"),
    "mrc": dict(detector="mrc"),
    "sic": dict(detector="sic"),
    "zf and sleep": SLEEP | dict(detector="zf", snr_db=0),
    "admission": dict(min_rate=1.5, admission_control=True),
    "admission and sleep": SLEEP | dict(min_rate=1, admission_control=True, snr_db=0),
}
REFERENCE = {
    "sleep": dict(min_bits=0),
    "sleep_low": dict(min_bits=0, snr_db=-10),
    "zf": dict(detector="zf"),
    "mrc": dict(detector="mrc", snr_db=0),
    "sic": dict(detector="sic"),
    "admission": dict(min_rate=1.5, admission_control=True, n_codewords=64),
}


def brute_force(problem):
    """The best of all beams, all bits and a grid of powers, with no kernel."""
    levels = [0, *np.logspace(-4.5, -2, 6)]
    grid = np.array(list(itertools.product(levels, repeat=problem.config.n_users)))
    codewords, bits = np.array(every_choice(problem.config)).repeat(len(grid), 0).swapaxes(0, 1)
    stack, powers = stack_of([problem]), np.tile(grid, (len(bits) // len(grid), 1))
    return score(stack, codewords, bits, powers).objective.max()


@pytest.mark.parametrize("name", SYSTEMS)
def test_against_brute_force(name):
    cases = problems(3, seed=8, **TINY | SYSTEMS[name])
    config, best = cases[0].config, np.array(list(map(brute_force, cases)))
    found, by_fmp = (
        np.array([solve(p, method).objective for p in cases]) for method in ("search", "fmp")
    )
    assert (found >= 0.995 * best).all()
    assert np.mean(by_fmp / best) > (0.6 if config.admits else 0.9)
    if config.detector == "mmse" and not config.admits:
        for problem, known in zip(cases, np.maximum(best, found), strict=True):
            proof = solve(problem, "exact", gap=0.005, warm_start=False)
            assert proof.converged and known <= proof.upper_bound <= 1.005 * proof.objective


def reference(name, count=32):
    """The problems, their best known allocations, and the objectives of those."""
    config, cases, allocations = SystemConfig(**REFERENCE[name]), [], []
    with np.load(DATA / "receivers.npz") as file:
        columns = (file[f"{name}_{column}"] for column in ("beams", "bits", "powers"))
        for channel, beams, bits, powers in zip(file["channel"][:count], *columns, strict=False):
            cases.append(problem := Problem(channel, config))
            chains = np.argsort(-bits, kind="stable")[: config.n_chains]
            codewords = list(map(problem.codebook.tolist().index, beams[chains]))
            allocations.append(Allocation(codewords, bits[chains], powers))
        return cases, allocations, file[f"{name}_objective"][:count]


@pytest.mark.parametrize("name", REFERENCE)
def test_scores_and_power_control_on_the_reference_set(name):
    cases, allocations, best = reference(name)
    assert [each.objective for each in map(evaluate, cases, allocations)] == pytest.approx(best)
    powered = (
        optimize_power(p, a.codewords, a.bits) for p, a in zip(cases, allocations, strict=True)
    )
    assert np.mean([each.objective for each in map(evaluate, cases, powered)] / best) > 0.97


@pytest.mark.parametrize(
    ("name", "method", "share"),
    [*((name, "search", 0.99) for name in REFERENCE), ("sleep", "fmp", 0.95)],
)
def test_shares_of_the_reference_set(name, method, share):
    cases, _, best = reference(name, 8 if name == "admission" else 32)  # That takes the longest.
    assert np.mean([each.objective for each in solve_many(cases, method)] / best) > share
