import itertools

import numpy as np
import pytest

from jbqa_env import evaluate, optimize_power
from jbqa_env.control.power import control_powers
from jbqa_env.control.power_equations import equalized_powers
from jbqa_oracle import solve, solve_many
from support import SMALL, problems


def rewards(problem, codewords, bits):
    gains = problem.gains[None].repeat(len(bits), axis=0)
    return control_powers(gains, np.array(codewords), np.array(bits), problem.config).objective


def test_it_finds_the_best_of_all_actions_in_a_small_system():
    levels = [bits for bits in itertools.product(range(1, 8), repeat=3) if sum(bits) <= 9]
    actions = list(
        zip(*itertools.product(itertools.combinations(range(6), 3), levels), strict=True)
    )
    for problem in problems(10, **SMALL, snr_db=20):
        assert solve(problem, "best-action").ee == pytest.approx(rewards(problem, *actions).max())


@pytest.mark.parametrize("settings", [{"snr_db": 30}, {"n_codewords": 24, "avg_bits": 2.5}])
def test_its_score_is_its_reward_and_no_less_than_searchs(settings):
    for problem in problems(4, **settings):
        best, label = solve(problem, "best-action"), solve(problem, "search").allocation
        own = best.allocation
        assert own == optimize_power(problem, own.codewords, own.bits)
        assert best.ee >= evaluate(problem, optimize_power(problem, label.codewords, label.bits)).ee


def test_leverage_is_its_formula_and_far_above_the_other_baselines():
    cases, beta = problems(40), np.pi * np.sqrt(3) / 2 / 64
    solutions = {name: solve_many(cases, name) for name in ("leverage", "rhc", "mmsqe-ba")}
    for problem, solution in zip(cases, solutions["leverage"], strict=True):
        w = problem.gains * np.sqrt(equalized_powers(problem.gains, 8))
        w /= np.sqrt(1 + beta / (1 - beta) * (1 + (np.abs(w) ** 2).sum(axis=1)))[:, None]
        hat = w @ np.linalg.solve(np.eye(12) + w.conj().T @ w, w.conj().T)
        assert set(solution.allocation.codewords) == set(np.argsort(hat.diagonal().real)[4:])
        assert (solution.allocation.bits == 3).all()
    ours, *others = (np.mean([s.ee for s in each]) for each in solutions.values())
    assert ours > 1.05 * max(others)
