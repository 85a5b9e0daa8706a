"""Centered actions, and candidates."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from jbqa_agents import compare, compare_trackers
from jbqa_env import optimize_power
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.interface.candidates import list_candidates
from jbqa_oracle import Expert, solve

IDS = [
    "JBQA-v0",
    "JBQA-Sequential-v0",
    "JBQA-Continuous-v0",
    "JBQA-Tracking-v1",
    "JBQA-Tracking-Continuous-v1",
]


def test_zero_asks_for_the_average_and_the_ends_for_the_limits():
    env = gym.make("JBQA-Continuous-v0", bit_actions="centered", powers="agent", avg_bits=4)
    env.reset(seed=0)
    action = np.zeros(36)
    action[[12, 13, 14, 24, 25]] = 1, -1, -1, 1, -1
    info = env.step(action)[4]
    usual = equalized_powers(env.unwrapped.problem.gains, 8)
    assert info["bits"].tolist() == [8, 1, 1, 4, 4, 4, 4, 4] and not info["repaired"]
    assert info["powers"] == pytest.approx(0.01 * np.array([1, 0, *usual[2:]]))


@pytest.mark.parametrize(
    "limits", [{}, dict(avg_bits=1), dict(avg_bits=2.5, max_bits=3), dict(avg_bits=8)]
)
def test_an_expert_plays_centered_actions(limits):
    env = gym.make("JBQA-Continuous-v0", bit_actions="centered", powers="agent", **limits)
    reward = env.step(Expert(env, "mmsqe-ba").predict(env.reset(seed=1)[0])[0])[1]
    assert reward == pytest.approx(solve(env.unwrapped.problem, "mmsqe-ba").ee, rel=1e-3)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("view", ["gains", "magnitudes", "features"])
def test_actions_name_places_on_the_list(env_id, view):
    options = dict(candidates=10, observation=view)
    env, batch = gym.make(env_id, **options).unwrapped, gym.make_vec(env_id, 2, **options)
    assert (env.reset(seed=1)[0] == batch.reset(seed=0)[0][1]).all()
    batch.action_space.seed(0)
    for _ in range(8 if "Sequential" in env_id else 1):
        listed, actions = env.listed_codewords, batch.action_space.sample()
        observation, reward, _, _, info = env.step(actions[1])
        assert batch.step(actions)[1][1] == reward and observation in env.observation_space
    assert set(info["codewords"]) < set(listed) and len(set(listed)) == 10


def test_the_gains_shown_are_the_candidates():
    settings = dict(n_codewords=32, n_subcarriers=2)
    env, plain = (
        gym.make("JBQA-v0", candidates=9, **settings).unwrapped,
        gym.make("JBQA-v0", **settings),
    )
    check_env(env, skip_render_check=True)
    shown, everything = (each.reset(seed=0)[0].reshape(2, -1, 24) for each in (env, plain))
    assert (shown == everything[:, env.listed_codewords]).all()
    reward = env.step([*range(1, 9), *[2] * 8])[1]
    assert (
        env.step([*range(1, 9), *[2] * 8])[4]["powers"]
        == optimize_power(env.problem, env.listed_codewords[1:], [3] * 8).powers
    ).all()
    assert reward > 0


def test_the_list_has_the_worthiest_then_the_strongest_then_the_oldest():
    features, ages = np.zeros((1, 8, 9)), np.array([[0, 0, 0, 9, 0, 0, 0, 5]])
    features[..., 6] = [0.1, 0.9, 0.5, -1, 0.8, 0.3, 0.2, -2]
    features[..., 0] = [3, 0, 0, 0, 0, 1, 0, 0]
    assert list_candidates(features, 6, 2).tolist() == [[1, 4, 0, 5, 2, 6]]
    assert list_candidates(features, 6, 2, ages).tolist() == [[1, 4, 0, 5, 2, 3]]


def test_every_beam_comes_onto_the_list_when_it_is_stale():
    env, heard = gym.make("JBQA-Tracking-v1", candidates=16), set()
    env.reset(seed=0)
    for _ in range(40):
        heard |= set(env.step([0, 1, 2, 3, 4, 5, 14, 15, *[2] * 8])[4]["codewords"].tolist())
    assert len(heard) == 64


class Still:
    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def predict(self, observation):
        return np.zeros(self.action_space.shape), None


def test_comparisons_find_both_options_from_a_models_spaces(labeled):
    options = dict(bit_actions="centered", observation="features", avg_bits=2)
    agent = Still(gym.make("JBQA-Tracking-Continuous-v1", candidates=16, **options))
    plays = compare_trackers(
        {"still": agent}, rules="first-candidates", episodes=1, n_steps=5, avg_bits=2, seed=0
    ).plays
    assert plays["still"].ee == pytest.approx(plays["first-candidates"].ee, rel=1e-5)
    env = gym.make("JBQA-Continuous-v0", candidates=9, bit_actions="centered")
    env.reset(options={"problem": labeled.problem(0)})
    score = compare(labeled, {"still": Still(env)}, solvers=(), rows=1).scores["still"].ee[0]
    assert score == pytest.approx(env.step(np.zeros(18))[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(bit_actions="centered"), "needs continuous"),
        (dict(candidates=7), "from 8 to 12"),
        (dict(bit_actions="centred"), "Did you mean"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make("JBQA-v0", **options)
