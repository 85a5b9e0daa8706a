import gymnasium as gym
import numpy as np
import pytest

from jbqa_oracle import Expert, solve
from support import SMALL


@pytest.mark.parametrize("snr", [{}, {"snr_db": None}, {"snr_range": (-10, 20)}])
def test_from_observations_alone_it_finds_the_solvers_answer(snr):
    envs = gym.make_vec("JBQA-v0", 6, **SMALL, **snr)
    observations, _ = envs.reset(seed=0)
    expert = Expert(
        envs, "search", effort=20
    )  # Its stream is not that of `solve`, so both must be sure.
    actions, state = expert.predict(observations)
    *_, info = envs.step(actions)
    assert state is None and not info["repaired"].any()
    np.testing.assert_array_equal(expert.predict(observations[2])[0], actions[2])
    for row in range(6):
        label = solve(envs.problem(row), "search", effort=20).allocation
        assert info["codewords"][row].tolist() == label.codewords.tolist()
        assert info["bits"][row].tolist() == label.bits.tolist()


@pytest.mark.parametrize("method", ["fmp", "search", "rhc"])
def test_it_earns_the_same_in_both_environments(method):
    returns = []
    for env_id in ("JBQA-v0", "JBQA-Sequential-v0"):
        env = gym.make(env_id, **SMALL)
        expert, (observation, _), ended = Expert(env, method), env.reset(seed=3), False
        while not ended:
            observation, reward, ended, _, info = env.step(expert.predict(observation)[0])
        assert not info["repaired"]
        returns.append(reward)
    assert returns[0] == returns[1]


def test_it_completes_a_learners_picks_as_well_as_enumeration():
    env = gym.make("JBQA-Sequential-v0", **SMALL)

    def after_two_poor_picks():
        env.reset(seed=1)
        env.step(5 * 8 + 0)
        return env.step(4 * 8 + 4)[0]

    label = Expert(env).predict(after_two_poor_picks())[0]
    rewards = {}
    for pick in np.flatnonzero(env.unwrapped.action_masks()):
        after_two_poor_picks()
        rewards[pick] = env.step(pick)[1]
    assert label == max(rewards, key=rewards.get)


def test_refusals():
    env = gym.make("JBQA-v0")
    with pytest.raises(ValueError, match="another kind of receiver"):
        Expert(env, "phc")
    with pytest.raises(ValueError, match="give 288 values"):
        Expert(env).predict(np.zeros(48))
