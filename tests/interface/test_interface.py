"""Features, magnitudes, relative rewards, continuous actions and masks."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from jbqa_env import Allocation, MaskInObservation, Problem, SystemConfig, evaluate
from jbqa_env.interface.feature_equations import Listener, describe, whitened
from jbqa_env.interface.features import features, usual_excess
from jbqa_oracle import solve
from support import AIDED, SMALL, problems

CONTINUOUS = "JBQA-Continuous-v0"


@pytest.mark.parametrize(
    "settings",
    [
        {},
        SMALL,
        {"snr_db": -20},
        {"snr_db": 60, "avg_bits": 7.5},
        {"n_codewords": 8},
        {"n_users": 1},
    ],
)
def test_the_kernel_equals_the_equations(settings):
    cases = problems(11, **settings)
    gains, config = np.array([case.gains for case in cases]), cases[0].config
    expected = describe(gains, config.n_chains, usual_excess(config))
    np.testing.assert_allclose(features(gains, config), expected, rtol=1e-4, atol=1e-6)


def test_a_beams_worth_is_the_rate_with_it_less_that_without():
    white, beams = whitened(problems(1)[0].gains[None], 8, 0.04), np.arange(12)[None] % 3 > 0
    (worth,), _ = Listener.on(white, beams).worth()
    for one, own in zip(np.eye(12, dtype=bool), worth, strict=True):
        with_it, without = (Listener.on(white, each).errors for each in (beams | one, beams & ~one))
        assert own == pytest.approx(np.log(without / with_it).sum())


@pytest.mark.parametrize("view", ["features", "magnitudes"])
def test_views_ignore_phases_and_the_users_order(view):
    env, (problem,), stream = (
        gym.make("JBQA-v0", observation=view),
        problems(1),
        np.random.default_rng(0),
    )
    turns = stream.random((12, 1)) + stream.random(12)
    changed = (problem.gains * np.exp(2j * np.pi * turns))[:, stream.permutation(12)]
    seen = [
        env.reset(options={"problem": Problem.from_gains(gains, problem.config)})[0]
        for gains in (problem.gains, changed, problem.gains[::-1])
    ]
    np.testing.assert_allclose(seen[0], seen[1], atol=1e-5)
    assert np.abs(seen[0] - seen[2]).max() > 1 and 0.3 < seen[0].std() < 3


@pytest.mark.parametrize("view", ["features", "magnitudes"])
@pytest.mark.parametrize("snr_db", [-100, 100])
def test_views_stay_in_their_space_with_one_user_heard(view, snr_db):
    env = gym.make(CONTINUOUS, observation=view, reward="relative", powers="agent", snr_db=snr_db)
    channel = np.zeros((64, 12))
    channel[:, 4] = 1
    assert env.reset(options={"channel": channel})[0] in env.observation_space
    assert np.isfinite(env.step(np.ones(36))[1])


@pytest.mark.parametrize("settings", [{}, {"kappa": 0.5, "avg_bits": 2.5}])
def test_a_relative_reward_is_against_the_leverage_baseline(settings):
    relative, plain = (gym.make("JBQA-v0", reward=r, **settings) for r in ("relative", "objective"))
    for seed in range(5):
        relative.reset(seed=seed), plain.reset(seed=seed), plain.action_space.seed(seed)
        action, reference = plain.action_space.sample(), solve(plain.unwrapped.problem, "leverage")
        (_, ours, *_, info), (_, objective, *_, expected) = (
            relative.step(action),
            plain.step(action),
        )
        assert ours == pytest.approx(10 * np.log(objective / reference.objective))
        assert info["ee"] == expected["ee"]


def test_scores_choose_beams_and_pay_as_indices_do():
    scores, indices = gym.make(CONTINUOUS, **SMALL), gym.make("JBQA-v0", **SMALL)
    scores.reset(seed=1), indices.reset(seed=1)
    _, reward, ended, _, info = scores.step([0, 0.2, -1, 0.9, 0, 0.5, 1, -1, 1, -0.4, 1, -0.15])
    assert (info["codewords"].tolist(), info["bits"].tolist()) == ([1, 3, 5], [1, 3, 4])
    assert ended and not info["repaired"] and reward == indices.step([1, 3, 5, 0, 2, 3])[1]
    tied = scores.step(np.zeros(12))[-1]
    assert (tied["codewords"].tolist(), tied["bits"].tolist()) == ([0, 1, 2], [3, 3, 3])


def test_actions_outside_the_box_are_clipped():
    env, action = gym.make(CONTINUOUS), np.random.default_rng(0).normal(0, 2, 24)
    env.reset(seed=0)
    action[3] = np.inf
    assert env.step(action)[1] == env.step(action.clip(-1, 1))[1]


@pytest.mark.parametrize(
    ("action", "message"),
    [([np.nan] * 24, "NaN at index"), ([0] * 16, r"shape \(16,\)"), (["up"] * 24, "real numbers")],
)
def test_bad_continuous_actions(action, message):
    env = gym.make(CONTINUOUS)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.step(action)


def test_the_agents_own_powers_are_scored_as_they_are():
    env = gym.make(CONTINUOUS, powers="agent", **SMALL)
    env.reset(seed=0)
    _, reward, *_, info = env.step([*[0] * 12, 1, 0, -1, 0.5])
    np.testing.assert_allclose(info["powers"], [1e-2, 1e-5, 0, 10**-3.5])
    allocation = Allocation(info["codewords"], info["bits"], info["powers"])
    assert reward == pytest.approx(evaluate(env.unwrapped.problem, allocation).ee, rel=1e-9)
    assert env.step([*[0] * 12, *[-1] * 4])[1] == 0


def test_hardware_measures_a_relative_reward_too():
    envs = [
        gym.make(CONTINUOUS, quantizer="uniform", receiver=r, **AIDED)
        for r in ("model", "bit-true")
    ]
    (_, model, *_), (_, measured, *_, info) = (
        (e.reset(seed=0), e.step(np.zeros(24)))[1] for e in envs
    )
    assert measured - model == pytest.approx(10 * np.log(info["ee"] / info["model_ee"]))
    assert 0 < abs(measured - model) < 0.5


def test_masks_are_in_the_info_and_the_wrapped_observation():
    env = MaskInObservation(gym.make("JBQA-Sequential-v0", **AIDED))
    check_env(env, skip_render_check=True)
    for seed in range(5):
        (observation, info), ended = env.reset(seed=seed), False
        while not ended:
            np.testing.assert_array_equal(observation["action_mask"], info["action_mask"])
            observation, _, ended, _, info = env.step(env.action_space.sample(info["action_mask"]))
        assert not info["repaired"]
    with pytest.raises(ValueError, match="Only JBQA-Sequential-v0"):
        MaskInObservation(gym.make("JBQA-v0"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "feature"}, "Did you mean 'features'"),
        ({"reward": "ee"}, "objective, relative"),
        ({"powers": "agent"}, "JBQA-Continuous-v0"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make("JBQA-v0", **options)


@pytest.mark.parametrize("kind", [ValueError, TypeError])
@pytest.mark.parametrize(
    "make",
    [
        SystemConfig().replace,
        lambda **k: gym.make("JBQA-Tracking-v1", **k),
        lambda **k: gym.make_vec("JBQA-v0", **k),
    ],
)
def test_an_unknown_keyword_is_both_kinds_of_error(kind, make):
    with pytest.raises(kind, match="unexpected keyword argument 'frameskip'"):
        make(frameskip=1)
