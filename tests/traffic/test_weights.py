"""Users who matter differently."""

import gymnasium as gym
import numpy as np
import pytest

import jbqa
from support import SMALL, problems

WEIGHTS = np.array([3, 0.2, 0, 1])


@pytest.mark.parametrize("fairness", [0, 0.5, 1, 2])
def test_the_utility_is_the_weighted_power_mean(fairness):
    (problem,) = problems(1, **SMALL, fairness=fairness)
    allocation = jbqa.Allocation([0, 1, 2], [3] * 3, [0.01, 0.004, 0, 0.002])
    score = jbqa.evaluate(problem.with_weights(WEIGHTS), allocation)
    rates, shares = score.rates[WEIGHTS > 0], WEIGHTS[WEIGHTS > 0] / WEIGHTS.sum()
    order = 1 - fairness
    mean = (shares @ rates**order) ** (1 / order) if order else np.prod(rates**shares)
    assert score.objective == pytest.approx(WEIGHTS.sum() * mean / score.total_power)
    assert problem.config.user_weights == 1


def test_the_solvers_come_close_to_a_long_search():
    stream, shares = np.random.default_rng(0), {"search": [], "fmp": []}
    for plain in problems(6):
        weights = stream.exponential(size=12) * (stream.random(12) < 0.7)
        problem = plain.with_weights(weights)
        best = jbqa.solve(problem, "search", 1, effort=8).objective
        for method, own in shares.items():
            found = jbqa.solve(problem, method)
            own.append(found.objective / best)
            assert not found.allocation.powers[weights == 0].any()
    assert np.mean(shares["search"]) > 0.99 and np.mean(shares["fmp"]) > 0.95


def test_a_dataset_keeps_its_weights_and_replays_their_rewards(workdir):
    config = jbqa.SystemConfig(**SMALL, user_weights=WEIGHTS)
    jbqa.generate("w.h5", config, 4, solvers="search", seed=0).close()
    with jbqa.open_dataset("w.h5") as data:
        assert data.config.user_weights == tuple(WEIGHTS)
        report = jbqa.compare(data, solvers="search")
    columns = report.results["search"]
    assert columns["objective"] == pytest.approx(
        columns["rates"] @ WEIGHTS / columns["total_power"]
    )


@pytest.mark.parametrize("method", ["search", "fmp", "qafas"])
def test_without_any_weight_nobody_sends(method):
    solution = jbqa.solve(problems(1, **SMALL)[0].with_weights([0] * 4), method)
    assert solution.objective == 0 and not solution.allocation.powers.any()
    env = gym.make("JBQA-v0", **SMALL, user_weights=0, observation="features", reward="relative")
    assert np.isfinite(env.reset(seed=0)[0]).all()
    assert np.isfinite(env.step([0, 1, 2, 2, 2, 2])[1])


@pytest.mark.parametrize("weights", [[1, 2], [1, 1, 1, -1], [1, 1, 1, np.nan], "heavy"])
def test_bad_weights_are_refused_by_name(weights):
    with pytest.raises(ValueError, match="user_weights"):
        problems(1, **SMALL)[0].with_weights(weights)


def test_absent_users_count_neither_in_the_relative_reward_nor_in_jains_index(workdir):
    weights = [0] * 6 + [1] * 6
    env = gym.make("JBQA-v0", user_weights=weights, reward="relative")
    for seed in range(4):
        action, _ = jbqa.Expert(env, "leverage").predict(env.reset(seed=seed)[0])
        assert env.step(action)[1] == pytest.approx(0, abs=1e-4)
    config = jbqa.SystemConfig(**SMALL, user_weights=[0, 0, 0, 1])
    report = jbqa.compare(jbqa.generate("a.h5", config, 2, solvers="search"), solvers="search")
    assert report.results["search"]["jain"] == pytest.approx(1)
