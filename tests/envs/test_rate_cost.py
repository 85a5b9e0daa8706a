import gymnasium as gym
import numpy as np
import pytest

from jbqa_env import Allocation, RateCost
from receiver.textbook import rates_of
from support import SMALL


@pytest.mark.parametrize("env_id", ["JBQA-v0", "JBQA-Sequential-v0"])
@pytest.mark.parametrize("min_rate", [1.5, [0, 9, 0.5, 2]], ids=str)
def test_the_cost_is_the_shortfall_and_the_reward_stays(env_id, min_rate):
    plain, wrapped = gym.make(env_id, **SMALL), RateCost(gym.make(env_id, **SMALL), min_rate)
    for each in (plain, env := gym.make(wrapped.spec)):
        each.reset(seed=2)
    env.action_space.seed(0)
    costs = []
    for _ in range(env.unwrapped.horizon):
        _, reward, _, _, info = env.step(action := env.action_space.sample())
        assert reward == plain.step(action)[1]
        costs.append(info["cost"])
    allocation = Allocation(info["codewords"], info["bits"], info["powers"])
    shortfall = np.maximum(min_rate - rates_of(env.unwrapped.problem, allocation), 0).sum()
    assert costs[-1] == pytest.approx(shortfall) and costs[-1] > 0 and not any(costs[:-1])


def test_what_it_cannot_take_is_named():
    for min_rate in (-1, [1, 2], "high"):
        with pytest.raises(ValueError, match="min_rate"):
            RateCost(gym.make("JBQA-v0", **SMALL), min_rate)


def test_a_batch_has_each_rows_cost():
    envs = RateCost(gym.make_vec("JBQA-v0", 3, **SMALL), 2)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    info = envs.step(envs.action_space.sample())[-1]
    info = info.get("final_info", info)
    assert info["cost"] == pytest.approx((2 - info["rates"]).clip(0).sum(axis=1))
    assert info["cost"].all()


def test_repeated_actions_cost_what_their_steps_do():
    def play(wrap, steps):
        env = RateCost(wrap(gym.make("JBQA-Tracking-v1")), 3)
        env.reset(seed=0)
        env.action_space.seed(0)
        action = env.action_space.sample()
        return sum(env.step(action)[-1]["cost"] for _ in range(steps))

    repeated = play(lambda env: gym.wrappers.RepeatAction(env, 4), 1)
    assert repeated == pytest.approx(play(lambda env: env, 4)) and repeated > 0
