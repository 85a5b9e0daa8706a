"""Slips that are easy to make: other beams, idle settings, misspellings and swapped arguments."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

from jbqa_agents import compare, load_policy, save_policy
from jbqa_datasets import generate
from jbqa_env import (
    Allocation,
    NoEffectWarning,
    Problem,
    SystemConfig,
    draw_channel,
    evaluate,
    open_source,
    optimize_power,
)
from jbqa_oracle import Expert, FMPSettings, TrackingRule, solve, solve_many
from support import problems

(PROBLEM,) = problems(1)
CONFIG = PROBLEM.config
pytestmark = pytest.mark.filterwarnings("error::UserWarning:jbqa|.*test_habits")


def test_an_allocation_on_other_beams_warns_and_both_remedies_work(labeled):
    problem, other = labeled.problem(0), labeled.problem(1)
    for allocation in (
        solve(problem, "search").allocation,
        optimize_power(problem, range(8), [3] * 8).sorted(),
        load_policy().allocate(problem),
        pickle.loads(pickle.dumps(copy.deepcopy(labeled.allocation(0, "rhc")))),
    ):
        evaluate(Problem(2 * problem.channel, CONFIG.replace(snr_db=0)), allocation)
        evaluate(Problem.from_gains(problem.gains, CONFIG), allocation)
        for use in (evaluate, lambda p, a: solve(p, "search", start=a, effort=0.01)):
            with pytest.raises(ValueError, match="was made for the beams"):
                use(other, allocation)
        evaluate(other, allocation.with_codewords(allocation.codewords))
        with pytest.raises(ValueError, match="n_codewords=64"):
            other.adopt(allocation)
        wide = Problem(other.channel, CONFIG.replace(n_codewords=64))
        adopted = wide.adopt(allocation)
        assert evaluate(wide, adopted).ee == evaluate(wide, allocation).ee > 0
        assert allocation == Allocation(**vars(allocation))
        assert list(wide.codebook[adopted.codewords]) == list(
            problem.codebook[allocation.codewords]
        )


def test_a_tracking_frame_names_its_beams():
    env = gym.make("JBQA-Tracking-v1").unwrapped
    env.reset(seed=0)
    ranked = Problem(env.channel, env.config)
    allocation = solve(ranked, "leverage").allocation
    expected = evaluate(ranked, allocation).ee
    assert evaluate(env.problem, allocation).ee == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: SystemConfig(snr_db=5, noise_dbm=-90), "noise_dbm"),
        (lambda: CONFIG.replace(sleep_power=1), "sleep_power"),
        (lambda: gym.make("JBQA-v0", snr_db=5, noise_dbm=-90), "noise_dbm"),
        (lambda: open_source(snr_db=0, snr_range=(0, 9)), "snr_db"),
        (lambda: open_source(SystemConfig(n_paths=3), channels="munich"), "n_paths"),
        (lambda: gym.make("JBQA-Tracking-v1", codebook="even"), "codebook"),
        (lambda: gym.make("JBQA-Tracking-v1", channels="munich-routes", speed=1), "speed"),
    ],
)
def test_a_setting_without_effect_is_told_of_once(make, name):
    with pytest.warns(NoEffectWarning, match=f"{name} has no effect") as caught:
        make()
    assert [w.filename for w in caught if w.category is NoEffectWarning] == [__file__]


def test_settings_that_have_an_effect_pass_in_silence():
    with warnings.catch_warnings(action="error", category=NoEffectWarning):
        open_source(SystemConfig(snr_db=None, noise_dbm=-90).at_snr(3).at_snr(np.nan)).problems(
            2, seed=0
        )


@pytest.mark.parametrize(
    ("make", "meant"),
    [
        (lambda: SystemConfig(n_user=3), "n_users"),
        (lambda: FMPSettings(penalti=3), "penalty"),
        (lambda: gym.make("JBQA-v0", observations="features"), "observation"),
        (lambda: gym.make_vec("JBQA-Tracking-v1", n_step=3), "n_steps"),
        (
            lambda: gym.make("JBQA-v0", receiver="bit-true", receiver_options={"pilots": 9}),
            "n_pilots",
        ),
    ],
)
def test_a_misspelling_gets_a_suggestion(make, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
        make()


@pytest.mark.parametrize(
    "call",
    [
        lambda: Problem(CONFIG, PROBLEM.channel),
        lambda: evaluate(optimize_power(PROBLEM, range(8), [3] * 8), PROBLEM),
        lambda: optimize_power(range(8), [3] * 8, PROBLEM),
        lambda: optimize_power(PROBLEM, [3] * 8, range(8)),
        lambda: draw_channel(0, CONFIG),
        lambda: solve("fmp", PROBLEM),
        lambda: solve_many("fmp", [PROBLEM]),
        lambda: Expert("fmp", CONFIG),
        lambda: TrackingRule("greedy", CONFIG),
        lambda: generate(CONFIG, "d.h5", 3, seed=0),
        lambda: compare({}, "d.h5"),
        lambda: load_policy(CONFIG, "pretrained"),
        lambda: save_policy("folder", load_policy()),
    ],
)
def test_swapped_arguments_are_named(call):
    with pytest.raises(ValueError, match="wrong order"):
        call()


def test_printing_gives_a_few_short_lines(labeled):
    (large,) = problems(1, n_users=200, n_codewords=64, kappa=0.5, max_power_dbm=[0, 9] * 100)
    solution = solve(large, "rhc")
    for thing, fact in (
        (large, "kappa=0.5"),
        (solution, f"{solution.ee:.4g}"),
        (labeled, "70 rows"),
    ):
        lines = str(thing).splitlines()
        assert fact in str(thing) and len(lines) <= 5 and max(map(len, lines)) <= 110
    np.testing.assert_array_equal(solution.rates, evaluate(large, solution.allocation).rates)
