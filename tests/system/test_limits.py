"""A power limit for each user, and bit limits for each chain."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jbqa_agents import load_policy
from jbqa_env import (
    Allocation,
    InfeasibleError,
    SystemConfig,
    evaluate,
    open_source,
    optimize_power,
)
from jbqa_env.hardware import Link, replay
from jbqa_env.system.allocation import check_feasible
from jbqa_env.system.chains import match
from jbqa_oracle import TRACKING_RULES, Expert, TrackingRule, solve
from support import DATA, SMALL, UNEQUAL, assert_lockstep, problems, textbook_rates

WATTS = np.array([10**-0.7, 1e-3, 1e-2, 1e-2])
ONE_CHANNEL = ["JBQA-v0", "JBQA-Sequential-v0", "JBQA-Continuous-v0"]


def finish(env, decide):
    (observation, info), ended = env.reset(), False
    while not ended:
        observation, reward, ended, _, info = env.step(decide(observation, info))
    return reward, info


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_power_dbm": [10, 23]}, "max_power_dbm has 2 values, but n_users=12.*list of 12"),
        ({"min_bits": [1] * 9}, "min_bits has 9 values, but n_chains=8.*list of 8"),
        ({"max_bits": []}, "max_bits has 0 values"),
        ({"max_bits": [8] * 7 + [2.5]}, r"max_bits\[7\] must be a whole number"),
        ({"min_bits": [2] * 6 + [8] * 2}, "min_bits sum to 28.*Raise avg_bits to 3.5"),
        (
            {"min_bits": 2, "max_bits": [8] * 7 + [1]},
            "Chain 7 has min_bits=2 and max_bits=1.*Lower",
        ),
        ({"max_bits": [8] * 7 + [9], "quantizer": "uniform"}, "max_bits=.*Lower it to 8"),
    ],
)
def test_errors_name_the_field_and_the_fix(settings, message):
    with pytest.raises(ValueError, match=message):
        SystemConfig(**settings)


def test_every_way_to_give_a_list_makes_the_same_config(tmp_path):
    config, path = SystemConfig(**UNEQUAL), tmp_path / "system.toml"
    path.write_text("".join(f"{name} = {value}\n" for name, value in UNEQUAL.items()))
    assert open_source(path).config == config == SystemConfig.from_json(config.to_json())
    assert config.replace(min_bits=np.array([1.0, 4, 2])) == config
    assert SystemConfig(max_power_dbm=[10] * 12, max_bits=np.full(8, 8)) == SystemConfig()


def test_noise_rates_and_watts_against_the_textbook():
    (problem,), (equal,) = problems(1, **UNEQUAL), problems(1, **SMALL)
    assert problem.noise_power == pytest.approx(np.mean(WATTS * abs(problem.channel) ** 2) / 10)
    np.testing.assert_array_equal(problem.codebook, equal.codebook)
    bits, powers = np.array([2, 5, 3]), WATTS * [0.5, 1, 0.2, 0.7]
    score = evaluate(problem, Allocation([4, 0, 1], bits, powers))
    rates = textbook_rates(problem, problem.beams[:, [4, 0, 1]], bits, powers)
    np.testing.assert_allclose(score.rates, rates, atol=1e-10)
    assert score.total_power == pytest.approx(powers.sum() + (0.018 * 2.0**bits).sum() + 0.395)
    with pytest.raises(InfeasibleError, match="from 1 to 2 on chain 0"):
        evaluate(problem, Allocation([0, 4, 1], [4, 2, 3], powers))
    with pytest.raises(InfeasibleError, match=r"0\.001 W for user 1"):
        evaluate(problem, Allocation([4, 0, 1], bits, [0.01] * 4))


@given(st.lists(st.tuples(*[st.integers(1, 5)] * 3), min_size=1, max_size=5))
def test_a_matching_is_found_whenever_there_is_one(chains):
    bits, *ends = np.array(chains).T
    fewest, most = limits = np.sort(ends, axis=0)

    def fits(order):
        return ((fewest <= order) & (order <= most)).all()

    beams, matched = match(np.arange(len(bits)), bits, limits)
    assert sorted(beams) == list(range(len(bits))) and (bits[beams] == matched).all()
    assert fits(matched) == any(map(fits, itertools.permutations(bits)))


@pytest.mark.parametrize(
    ("env_id", "options"),
    [*((name, {}) for name in ONE_CHANNEL), (ONE_CHANNEL[2], {"powers": "agent"})],
)
def test_any_action_is_paid_as_a_feasible_allocation(env_id, options):
    env = gym.make(env_id, **UNEQUAL, **options)
    env.reset(seed=0), env.action_space.seed(0)
    for _ in range(40):
        reward, info = finish(env, lambda *_: env.action_space.sample())
        allocation = Allocation(info["codewords"], info["bits"], info["powers"])
        assert reward == pytest.approx(evaluate(env.unwrapped.problem, allocation).objective)
    assert_lockstep(*(gym.make_vec(env_id, 3, m, **UNEQUAL, **options) for m in (None, "sync")))


def test_levels_count_from_the_least_minimum_and_are_brought_into_range():
    env = gym.make("JBQA-v0", **UNEQUAL)
    assert env.action_space.nvec.tolist() == [6] * 6
    env.reset(seed=0)
    for levels, bits in ([1, 4, 2], [2, 5, 3]), ([5, 0, 0], [2, 4, 2]), ([5, 5, 5], [2, 4, 4]):
        info = env.step([0, 1, 2, *levels])[-1]
        assert info["bits"].tolist() == bits and info["repaired"] == (levels[0] == 5)


def test_masks_allow_every_feasible_list_of_bits_and_no_other():
    env, reached = gym.make("JBQA-Sequential-v0", **UNEQUAL), set()
    for bits in itertools.product(range(1, 7), repeat=3):
        _, info = env.reset(seed=0)
        allowed = True
        for codeword, wanted in enumerate(bits):
            allowed &= bool(info["action_mask"][action := 6 * codeword + wanted - 1])
            info = env.step(action)[-1]
        assert info["repaired"] != allowed
        reached |= {bits} if allowed else set()
    within = itertools.product((1, 2), (4, 5, 6), (2, 3, 4))
    assert reached == {bits for bits in within if sum(bits) <= 10}


@pytest.mark.parametrize("env_id", ONE_CHANNEL)
def test_experts_and_policies_need_no_repair(env_id):
    env = gym.make(env_id, **UNEQUAL)
    env.reset(seed=0)
    for agent in [Expert(env, "search"), load_policy(config=env), load_policy("pretrained-1", env)]:
        for _ in range(4):
            reward, info = finish(env, lambda seen, _, agent=agent: agent.predict(seen)[0])
            assert not info["repaired"]
            if isinstance(agent, Expert):
                assert reward > 0.97 * solve(env.unwrapped.problem, "search").objective


@pytest.mark.parametrize("name", [*TRACKING_RULES, "pretrained-tracker"])
def test_trackers_keep_the_limits(name):
    env = gym.make("JBQA-Tracking-v1", n_steps=5, **UNEQUAL | {"n_codewords": 16})
    agent = TrackingRule(env, name) if name in TRACKING_RULES else load_policy(name, env)
    observation, _ = env.reset(seed=0)
    for _ in range(5):
        observation, *_, info = env.step(agent.predict(observation)[0])
        allocation = Allocation(info["codewords"], info["bits"], info["powers"])
        check_feasible(allocation, env.unwrapped.config)
        assert not info["repaired"]


def test_hardware_measures_what_the_model_says():
    for problem in problems(3, **UNEQUAL, quantizer="uniform"):
        allocation = optimize_power(problem, [2, 0, 1], [2, 5, 3])
        link = Link("bit-true", problem.config)
        measured = link.measure(problem, allocation, np.random.default_rng(0))
        assert measured.ee == pytest.approx(evaluate(problem, allocation).ee, rel=0.06)


def test_the_format_2_recording_replays():
    assert [score.objective for score in replay(DATA / "recording2")] == pytest.approx(
        [5.9742344507, 4.1121411515], rel=1e-9
    )
