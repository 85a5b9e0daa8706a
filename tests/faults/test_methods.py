"""Each method does what the manual says, also where chains sleep or the numbers are tiny."""

import itertools

import numpy as np
import pytest

from jbqa_agents import compare, load_policy, sweep
from jbqa_datasets import generate
from jbqa_env import Allocation, SystemConfig, evaluate, open_source, optimize_power, simulate_link
from jbqa_env.hardware import BitTrueReceiver
from jbqa_oracle import register_solver, solve, solve_many
from support import SMALL, problems

RIVALS = "fmp", "shc-search", "leverage", "qafas", "max-magnitude", "mmsqe-ba", "genetic"


def random_system(seed):
    stream = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[stream.integers(len(choices))]

    return {
        "n_users": any_of(2, 4, 8),
        "n_chains": any_of(2, 3, 5),
        "n_codewords": any_of(8, 16),
        "snr_db": any_of(-20, -10, 0, 10, 20, 30, None),
        "avg_bits": any_of(1, 2, 3, 5),
        "detector": any_of("mmse", "mmse", "zf", "mrc", "sic"),
        "kappa": any_of(1, 1, 0.5, 0),
        **any_of({}, {"fairness": any_of(0.5, 1, 2, 10)}, {"min_rate": any_of(0.1, 0.5, 1.5)}),
    }


def mean_of(cases, method):
    return np.mean([each.objective for each in solve_many(cases, method)])


@pytest.mark.parametrize("seed", range(16))
def test_search_is_no_worse_than_any_method_nor_for_being_allowed_to_sleep(seed):
    best = 0
    for min_bits in (1, 0):
        cases = problems(6, seed, min_bits=min_bits, **random_system(seed))
        sampled = load_policy("pretrained").allocate_many(cases, samples=8)
        rivals = [np.mean([evaluate(*pair).objective for pair in zip(cases, sampled, strict=True)])]
        rivals += [mean_of(cases, method) for method in RIVALS]
        least, best = 0.97 * max(best, *rivals), mean_of(cases, "search")
        assert best >= least


def test_zero_forcing_keeps_the_best_user_however_weak():
    for problem in problems(12, snr_db=-60, detector="zf"):
        found = evaluate(problem, optimize_power(problem, range(8), [3] * 8)).ee
        alone = (Allocation(range(8), [3] * 8, powers) for powers in 0.01 * np.eye(12))
        assert found >= 0.95 * max(evaluate(problem, each).ee for each in alone)


def test_search_sees_an_objective_beyond_single_precision():
    (problem,) = problems(1, n_users=150, n_chains=2, n_codewords=8, min_rate=1)
    rule = solve(problem, "leverage").objective
    assert 0 < rule < 1e-40 and solve(problem, "search", effort=0.3).objective >= 0.99 * rule


def test_admission_control_serves_whom_search_does_at_a_low_snr():
    ratios = []
    for problem in problems(16, 5, snr_db=-10, min_rate=0.1, n_codewords=32, min_bits=0):
        found = solve(problem, "search", effort=0.3)
        own = optimize_power(problem, found.allocation.codewords, found.allocation.bits)
        ratios.append(evaluate(problem, own).objective / found.objective)
    assert min(ratios) > 0.9


@pytest.mark.parametrize(
    "limits",
    [
        dict(min_bits=0, avg_bits=1),
        dict(min_bits=[0, 2, 0], max_bits=[4, 3, 2], avg_bits=2),
        dict(max_bits=4, avg_bits=2, adc_distortion=[0.4, 0.39, 0.02, 0.01]),
    ],
)
def test_mmsqe_has_the_least_error_of_all_bits(limits):
    for problem in problems(10, **SMALL, **limits):
        config, found = problem.config, solve(problem, "mmsqe-ba").allocation
        received = 1 + (np.abs(problem.gains[found.codewords]) ** 2).sum(axis=1)
        ranges = map(range, config.bit_limits[0], config.bit_limits[1] + 1)
        choices = [bits for bits in itertools.product(*ranges) if sum(bits) <= config.bit_budget]
        least = (config.distortion(choices) @ received).min()
        assert config.distortion(found.bits) @ received == pytest.approx(least)


@pytest.mark.parametrize("rule", ["qafas", "max-magnitude", "greedy-capacity"])
def test_a_rule_hands_on_the_bits_of_sleeping_chains(rule):
    cases = problems(8, min_bits=0, avg_bits=1)
    assert mean_of(cases, rule) > 0.8 * mean_of(cases, "search")


def test_exact_refuses_too_many_sets_of_awake_chains():
    (problem,) = problems(1, n_codewords=24, n_chains=24, min_bits=0, max_bits=[*range(1, 9)] * 3)
    with pytest.raises(ValueError, match="set of awake chains"):
        solve(problem, "exact")


def test_the_policy_loses_nothing_by_sleep_with_one_bit():
    def mean_ee(min_bits):
        cases = problems(8, min_bits=min_bits, max_bits=1, avg_bits=1)
        return np.mean([evaluate(p, load_policy("pretrained").allocate(p)).ee for p in cases])

    assert mean_ee(0) > 0.95 * mean_ee(1)


def test_a_method_that_never_transmits_has_no_share():
    def silent(problem):
        return Allocation(range(3), [3] * 3, [0] * 4)

    grid, options = {"min_rate": [0.1]}, dict(snr_db=None, noise_figure_db=7, **SMALL)
    result = sweep(grid, {"silent": silent}, solvers="qafas", samples=40, **options)
    shares = {line["method"]: line["share"] for line in result.summary()}
    assert shares == {"qafas": pytest.approx(1), "silent": 0}


def test_chains_keep_their_order_in_a_dataset_and_on_hardware(tmp_path):
    class Listening(BitTrueReceiver):
        def configure(self, settings):
            configured.append((settings.ports, settings.bits))
            return super().configure(settings)

    def mine(problem, rng=None):
        return optimize_power(problem, [4, 0, 2], [1, 5, 3])

    configured, config = [], SystemConfig(**SMALL, quantizer="uniform")
    register_solver("mine", mine, version="1")
    with generate(tmp_path / "d.h5", config, 2, solvers="mine", seed=0) as data:
        assert data[0]["mine/codewords"].tolist() == [4, 0, 2]
        compare(data, {"function": mine}, solvers="mine", receiver=Listening(), workers=1)
    assert set(configured) == {((4, 0, 2), (1, 5, 3))}


def test_absurd_sizes_are_refused():
    (problem,) = problems(1, **SMALL)
    with pytest.raises(ValueError, match="symbols"):
        simulate_link(problem, solve(problem, "rhc").allocation, symbols=10**15)
    with pytest.raises(ValueError, match="points"):
        sweep({"snr_db": np.linspace(0, 9, 10**4), "kappa": np.linspace(0, 1, 10**4)}, samples=1)


def test_an_unknown_keyword_gets_the_nearest_and_a_limit_all_its_digits():
    with pytest.raises(ValueError, match=r"Did you mean 'n_users'\?$"):
        open_source(n_user=3)
    with pytest.raises(ValueError, match=r"to \d{7,}\b"):
        simulate_link(problem := problems(1)[0], solve(problem, "rhc").allocation, symbols=0)
