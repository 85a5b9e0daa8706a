import itertools
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from jbqa_env import Allocation, evaluate
from jbqa_env.interface.actions import to_pick
from support import AIDED, SMALL, problems, random_channels

IDS = ["JBQA-v0", "JBQA-Sequential-v0", "JBQA-Continuous-v0"]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(
    "options",
    [{}, {"snr_range": (-10, 20), "channels": "munich", "observation": "magnitudes"}, AIDED],
)
def test_checkers_pass_without_warnings(env_id, options):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id, **options).unwrapped)
        check_env_for_sb3(gym.make(env_id, **options))


def test_recorded_rewards():
    """These pin the channel model, the repair and the power control. A change needs a -v1."""
    env, rewards = gym.make("JBQA-v0"), []
    for seed in range(3):
        env.reset(seed=seed)
        rewards.append(env.step([0, 0, 2, 3, 11, 5, 6, 9, 7, 2, 2, 2, 1, 3, 2, 0])[1])
    assert rewards == pytest.approx([9.35674549567, 9.95810063074, 9.3515922826], rel=1e-9)


@st.composite
def systems(draw):
    codewords, low = draw(st.integers(1, 9)), draw(st.integers(1, 4))
    return {
        "n_antennas": 16,
        "n_users": draw(st.integers(1, 6)),
        "n_codewords": codewords,
        "n_chains": draw(st.integers(1, codewords)),
        "min_bits": low,
        "max_bits": draw(st.integers(low, 8)),
        "avg_bits": draw(st.floats(low, 9)),
        "snr_db": draw(st.none() | st.floats(-100, 100)),
        "kappa": draw(st.floats(0, 1)),
        "quantizer": draw(st.sampled_from(["paper", "uniform", "lloyd-max"])),
    }


@given(systems(), st.sampled_from(IDS), st.integers(0, 2**31))
def test_any_action_is_paid_as_a_feasible_allocation(system, env_id, seed):
    env = gym.make(env_id, **system)
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    ended = False
    while not ended:
        assert observation in env.observation_space
        observation, reward, ended, truncated, info = env.step(env.action_space.sample())
    result = evaluate(
        env.unwrapped.problem, Allocation(info["codewords"], info["bits"], info["powers"])
    )
    assert not truncated
    assert np.isfinite(reward)
    assert (reward, info["ee"]) == pytest.approx((result.objective, result.ee), rel=1e-8, abs=0)


def test_repair_follows_the_documented_rule():
    env = gym.make("JBQA-v0", n_chains=4)
    env.reset(seed=0)
    info = env.step([5, 5, 0, 5, 3, 3, 3, 1])[-1]
    assert (info["codewords"].tolist(), info["bits"].tolist()) == ([5, 1, 0, 2], [3, 3, 4, 2])
    assert info["repaired"]
    assert not env.step([5, 1, 0, 2, 2, 2, 3, 1])[-1]["repaired"]


@pytest.mark.parametrize(
    "action",
    [[12] + [0] * 15, [0] * 15 + [8], [-1] * 16, [0] * 15, [0.5] * 16, [np.nan] * 16, "up"],
)
def test_actions_outside_the_space(action):
    env = gym.make("JBQA-v0")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr": 3}, "Did you mean 'snr_db'"),
        ({"snr_range": (5, -5)}, "low to high"),
        ({"receiver": "bittrue"}, "Did you mean 'bit-true'"),
        ({"axes": "antenna,user"}, "Give one as channels"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make("JBQA-v0", **options)


def test_replaying_a_channel_or_a_problem():
    env, channel = gym.make("JBQA-v0"), random_channels(64, 12)
    channel[:, 3] = 0
    env.reset(options={"channel": channel})
    np.testing.assert_array_equal(env.unwrapped.problem.channel, channel)
    assert env.step([*range(8), *[2] * 8])[-1]["powers"][3] < 1e-15
    (quieter,) = problems(1, snr_db=-3)
    env.reset(options={"problem": quieter})
    assert env.unwrapped.problem is quieter
    with pytest.raises(ValueError, match="kappa=0.5"):
        env.reset(options={"problem": problems(1, kappa=0.5)[0]})
    with pytest.raises(ValueError, match="Did you mean 'channel'"):
        env.reset(options={"chanel": channel})


def test_snr_range_sets_each_episodes_noise():
    env, levels = gym.make("JBQA-v0", snr_range=(-10, 20)), []
    for seed in range(40):
        env.reset(seed=seed)
        problem = env.unwrapped.problem
        levels.append(
            10 * np.log10(0.01 * np.mean(np.abs(problem.channel) ** 2) / problem.noise_power)
        )
    assert -10 <= min(levels) < -5 and 15 < max(levels) <= 20


def test_sequential_return_equals_the_one_shot_reward():
    one, steps = (gym.make(env_id) for env_id in IDS[:2])
    codewords, bits = np.array([7, 0, 3, 11, 2, 5, 1, 9]), np.array([1, 5, 3, 3, 2, 4, 3, 3])
    one.reset(seed=4)
    steps.reset(seed=4)
    rewards = [steps.step(pick)[1] for pick in to_pick(codewords, bits, steps.unwrapped.config)]
    assert rewards == [0] * 7 + [one.step([*codewords, *bits - 1])[1]]
    with pytest.raises(gym.error.ResetNeeded):
        steps.step(0)


def test_masks_allow_exactly_what_can_be_completed():
    env = gym.make(
        IDS[1], **SMALL | {"n_codewords": 4}, min_bits=2, max_bits=5, avg_bits=3.4
    ).unwrapped
    feasible = [
        picks
        for picks in itertools.permutations(range(16), 3)
        if len({p // 4 for p in picks}) == 3 and sum(p % 4 + 2 for p in picks) <= 10
    ]
    for prefix in {picks[:n] for picks in feasible for n in range(3)}:
        env.reset(seed=0)
        for pick in prefix:
            env.step(pick)
        allowed = {picks[len(prefix)] for picks in feasible if picks[: len(prefix)] == prefix}
        assert set(np.flatnonzero(env.action_masks())) == allowed


def test_a_masked_pick_gets_the_strongest_free_codeword_and_affordable_bits():
    env = gym.make(IDS[1], **SMALL)
    env.reset(seed=0)
    infos = [env.step(pick)[-1] for pick in (0 * 8 + 4, 0 * 8 + 7, 5 * 8 + 2)]
    assert [info["repaired"] for info in infos] == [False, True, True]
    assert (infos[-1]["codewords"].tolist(), infos[-1]["bits"].tolist()) == ([0, 1, 5], [5, 3, 1])
    assert env.unwrapped.action_masks().any()


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("options", [{}, {"channels": "munich", "receiver": "bit-true"}])
def test_pickles_and_specs_carry_on_alike(env_id, options):
    env = gym.make(env_id, n_chains=1, snr_range=(0, 5), **options)
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=2)
    rebuilt.reset(seed=2)
    copy, action = pickle.loads(pickle.dumps(env)), env.action_space.sample()
    assert env.step(action)[1] == copy.step(action)[1] == rebuilt.step(action)[1]
    np.testing.assert_array_equal(env.reset()[0], copy.reset()[0])


def test_frames_show_the_decision():
    text, picture = (gym.make("JBQA-v0", render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, picture):
        env.reset(seed=0)
    before, action = picture.render(), [*range(4, 12), *[1] * 8]
    info, _ = text.step(action)[-1], picture.step(action)
    lines = text.render().splitlines()
    assert f"EE {info['ee']:.2f}" in lines[0] and "ADCs 0.576 W" in lines[-1]
    assert [line.split()[1] for line in lines[2:14]] == ["-"] * 4 + ["2"] * 8
    assert before.shape == (400, 960, 3) and before.dtype == np.uint8
    assert (before != picture.render()).any()


def test_the_first_step_loads_no_heavy_library():
    code = (
        "import sys, gymnasium; env = gymnasium.make('jbqa_env:JBQA-v0'); env.reset();"
        "env.step(env.action_space.sample());"
        "print([m for m in ('torch', 'cvxpy', 'h5py', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_config_may_be_a_file(tmp_path):
    (tmp_path / "c.toml").write_text("n_users = 5\nkappa = 0.5\n")
    config = gym.make("JBQA-v0", config=str(tmp_path / "c.toml"), kappa=0.25).unwrapped.config
    assert (config.n_users, config.kappa) == (5, 0.25)


def test_the_source_may_be_replaced():
    env, other = gym.make("JBQA-v0").unwrapped, gym.make("JBQA-v0", snr_db=-5, channels="munich")
    env.source = other.unwrapped.source
    np.testing.assert_array_equal(env.reset(seed=1)[0], other.reset(seed=1)[0])
    assert env.problem.config.snr_db == -5
