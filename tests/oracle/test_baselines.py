import itertools
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import minimize

from jbqa_env import evaluate, optimize_power
from jbqa_oracle import solve, solve_many
from support import SMALL, problems, textbook_rates

ADC_PAIR = 9e-3 * 2**4


def check_against_textbook(problem, solution, combiner, circuit):
    def ee(powers):
        return textbook_rates(problem, combiner, solution.allocation.bits, powers).sum() / (
            powers.sum() + circuit
        )

    assert solution.ee == pytest.approx(ee(solution.allocation.powers), rel=1e-9)
    start = solution.allocation.powers * 100
    polished = minimize(lambda x: -ee(x / 100), start, bounds=[(0, 1)] * len(start))
    assert solution.ee > -0.995 * polished.fun


def test_fdc():
    for problem in problems(3, **SMALL):
        solution = solve(problem, "fdc")
        assert solution.allocation.bits.tolist() == [3] * 16
        check_against_textbook(problem, solution, np.eye(16), 0.2 + 16 * (0.06 + ADC_PAIR))


@pytest.mark.parametrize("users", [4, 2])
def test_phc_with_its_true_noise_covariance(users):
    for problem in problems(3, **SMALL | {"n_users": users}):
        solution = solve(problem, "phc")
        combiner, fitted = solution.allocation.combiner, min(users, 3)
        vectors = np.linalg.eigh(problem.channel @ problem.channel.conj().T)[1][:, ::-1][:, :fitted]
        expected = np.hstack([vectors / np.abs(vectors) / 4, problem.beams[:, : 3 - fitted]])
        np.testing.assert_allclose(np.abs((expected.conj() * combiner).sum(axis=0)), 1)
        assert np.abs(combiner.conj().T @ combiner - np.eye(3)).max() > 0.01
        check_against_textbook(problem, solution, combiner, 0.2 + 3 * (0.06 + ADC_PAIR) + 48 * 0.01)


@pytest.mark.parametrize("avg_bits", [1, 2.5, 3, 7.5])
def test_mmsqe_bits_against_enumeration(avg_bits):
    for problem in problems(5, **SMALL, avg_bits=avg_bits):
        received = 0.01 * (np.abs(problem.beams[:, :3].conj().T @ problem.channel) ** 2).sum(axis=1)
        options = [b for b in itertools.product(range(1, 9), repeat=3) if sum(b) <= 3 * avg_bits]
        errors = 4.0 ** -np.array(options) @ (received + problem.noise_power)
        expected = optimize_power(problem, [0, 1, 2], options[errors.argmin()])
        assert solve(problem, "mmsqe-ba").allocation == expected


def test_rhc_draws_evenly_and_anew_for_each_channel():
    cases = problems(400, **SMALL)
    solutions = solve_many(cases, "rhc")
    counts = Counter(tuple(s.allocation.codewords) for s in solutions)
    assert len(counts) == 20 and max(counts.values()) < 40
    combiner = cases[0].beams[:, solutions[0].allocation.codewords]
    check_against_textbook(cases[0], solutions[0], combiner, 0.2 + 3 * (0.065 + ADC_PAIR))


@pytest.mark.parametrize(("method", "floor"), [("shc", 0.98), ("shc-search", 0.9999)])
def test_fixed_bit_selection_against_all_beam_sets(method, floor):
    ratios = []
    for problem in problems(10, **SMALL):
        sets = itertools.combinations(range(6), 3)
        best = max(evaluate(problem, optimize_power(problem, beams, [3] * 3)).ee for beams in sets)
        solution = solve(problem, method)
        assert solution.allocation.bits.tolist() == [3] * 3
        ratios.append(solution.ee / best)
    assert np.mean(ratios) >= floor
