import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from equations.motion import measurement_variance
from jbqa_agents import JBQAVecEnv
from jbqa_env import Allocation, Problem, evaluate, optimize_power
from jbqa_env.system.beamspace import dft_beams
from jbqa_env.tracking import decode
from support import AIDED, assert_lockstep, random_channels

ID, CONTINUOUS = "JBQA-Tracking-v1", "JBQA-Tracking-Continuous-v1"
TINY = {"n_antennas": 16, "n_users": 4, "n_chains": 3, "n_steps": 4}
BEAMS = dft_beams(np.arange(16), 16)


def episode(env, actions, seed=0, **options):
    return [env.reset(seed=seed, options=options or None), *map(env.step, actions)]


def sampled(env, seed=0, count=4):
    env.action_space.seed(seed)
    return [env.action_space.sample() for _ in range(count)]


@pytest.mark.parametrize("env_id", [ID, CONTINUOUS])
@pytest.mark.parametrize("options", [{}, AIDED | {"channels": "munich-routes"}])
def test_checkers_are_silent(env_id, options):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id, **options).unwrapped)
        check_env_for_sb3(gym.make(env_id, **options))


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize(
    ("env_id", "rewards"),
    [
        ("JBQA-Tracking-v0", [11.83813231661, 11.78112214845, 12.19069085328]),
        ("JBQA-Tracking-v1", [11.26310554509, 11.77694551800, 12.18556930698]),
    ],
)
def test_recorded_rewards(env_id, rewards):
    """These pin the motion, the measurements and the repair. A change needs a new version."""
    steps = episode(gym.make(env_id), [[3, 3, 3, 20, 30, 40, 50, 60, *[2] * 7, 5]] * 3)[1:]
    assert [step[1] for step in steps] == pytest.approx(rewards, rel=1e-9)


def test_a_step_is_scored_on_the_new_frame_and_then_measured():
    env, frames = gym.make(ID, n_pilots=10**14, **TINY), random_channels(5, 16, 4)
    first, _ = env.reset(options={"channels": frames})
    inner = env.unwrapped
    assert inner.noise_power == pytest.approx(0.01 * np.mean(np.abs(frames[0]) ** 2) / 10)
    gains = BEAMS.conj().T @ frames * np.sqrt(0.01 / inner.noise_power)
    np.testing.assert_allclose(decode(first, env).gains, gains[0], atol=1e-4)
    np.testing.assert_allclose(inner.coming_gains, gains[1])

    env.step([0, 1, 2, 2, 2, 2])
    observation, reward, ended, cut_off, info = env.step([9, 2, 5, 0, 3, 1])
    problem, known = Problem.from_gains(gains[2], inner.config), decode(observation, env)
    assert reward == pytest.approx(
        evaluate(problem, optimize_power(problem, [9, 2, 5], [1, 4, 2])).ee
    )
    allocation = Allocation(info["codewords"], info["bits"], info["powers"])
    assert reward == pytest.approx(evaluate(inner.problem, allocation).ee)
    np.testing.assert_array_equal(inner.channel, frames[2])
    assert known.ages.tolist() == [1, 1, 0, 2, 2, 0, 2, 2, 2, 0, *[2] * 6]
    assert known.bits.tolist() == [0, 0, 4, 0, 0, 2, 0, 0, 0, 1, *[0] * 6]
    np.testing.assert_allclose(known.gains, gains[2 - known.ages, range(16)], atol=1e-4)
    assert not ended and not cut_off


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        (ID, {}),
        (ID, AIDED),
        (ID, {"receiver": "bit-true"}),
        (CONTINUOUS, {"observation": "magnitudes"}),
    ],
)
def test_nothing_leaks(env_id, options):
    env, frames = gym.make(env_id, **TINY, **options), random_channels(5, 16, 4)
    actions = [[7, 7, 7, 7, 7, 7], *sampled(env, count=3)] if env_id == ID else sampled(env)
    before = episode(env, actions, channels=frames)
    changes = 30 * random_channels(5, 16, 4, seed=1)
    changes[0] = 0
    for t, (*_, info) in enumerate(before[1:], 1):
        changes[t, info["codewords"]] = 0
    after = episode(env, actions, channels=frames + BEAMS @ changes)
    for (seen, reward, *_, info), (other, paid, *_, told) in zip(
        before[1:], after[1:], strict=True
    ):
        np.testing.assert_allclose(seen, other, atol=1e-5)
        assert reward == pytest.approx(paid, rel=1e-6)
        np.testing.assert_array_equal(
            [info["codewords"], info["bits"]], [told["codewords"], told["bits"]]
        )


def test_repair_goes_by_remembered_energy():
    env = gym.make(ID, **TINY)
    energy = (np.abs(decode(env.reset(seed=0)[0], env).gains) ** 2).sum(axis=1)
    best, second, *_, worst = np.argsort(-energy)
    info = env.step([worst, worst, worst, 2, 3, 3])[-1]
    assert info["codewords"].tolist() == [worst, best, second] and info["repaired"]
    assert env.step([worst, best, second, 3, 3, 1])[-1]["bits"].sum() == 9


def test_a_seed_fixes_the_episode_whatever_the_actions():
    env, channels = gym.make(ID, blockage_rate=10, **TINY), []
    for seed in range(2):
        env.reset(seed=3)
        for action in sampled(env, seed):
            env.step(action)
            if seed:  # Looking ahead changes nothing either.
                assert env.unwrapped.coming_gains.shape == (16, 4)
            channels.append(env.unwrapped.channel)
    np.testing.assert_array_equal(channels[:4], channels[4:])


@pytest.mark.parametrize("bits", [1, 4])
def test_measurement_noise_has_its_variance(bits):
    env = gym.make(ID, **TINY | {"n_steps": 600, "avg_bits": 4}, speed=0, n_pilots=16)
    steps = episode(env, [[0, 1, 2, *[bits - 1] * 3]] * 600)[1:]
    true, beta = env.unwrapped.true_gains[:3], np.pi * np.sqrt(3) / 2 / 4**bits
    errors = decode([step[0] for step in steps], env).gains[:, :3] - true
    expected = measurement_variance(true, beta / (1 - beta), 16)
    np.testing.assert_allclose((np.abs(errors) ** 2).mean(axis=(0, 2)), expected, rtol=0.08)


def test_switching_beams_costs_its_share_and_relisting_them_nothing():
    actions = [[0, 1, 2, 2, 2, 2], [2, 0, 1, 1, 1, 1], [2, 0, 3, 1, 1, 1], [2, 0, 3, 2, 2, 2]]
    free, costly = (episode(gym.make(ID, switch_time=t, **TINY), actions)[1:] for t in (0, 0.25))
    ratios = [(b[1] / a[1], b[-1]["ee"] / a[-1]["ee"]) for a, b in zip(free, costly, strict=True)]
    np.testing.assert_allclose(ratios, np.transpose([[1, 1, 0.75, 1]] * 2))
    assert [step[2:4] for step in free] == [(False, False)] * 3 + [(False, True)]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        (ID, TINY | {"blockage_rate": 9, "switch_time": 0.1, "speed_range": (1, 20)}),
        (CONTINUOUS, TINY | AIDED | {"powers": "agent", "snr_range": (0, 9)}),
        (ID, {"channels": "munich-routes", "n_steps": 3}),
    ],
)
def test_the_batch_equals_single_envs(env_id, options, mode):
    native = gym.make_vec(env_id, 5, autoreset_mode=mode, **options)
    assert_lockstep(native, gym.make_vec(env_id, 5, "sync", {"autoreset_mode": mode}, **options))


def test_threads_change_no_bit():
    assert_lockstep(*(gym.make_vec(ID, 100, workers=workers, **TINY) for workers in (1, 3)))


def test_sb3_bootstraps_at_the_truncation():
    env, paid = JBQAVecEnv(ID, 2, **TINY), []
    model = PPO("MlpPolicy", env, n_steps=4, batch_size=8, learning_rate=0, gamma=0.5, seed=0)
    model.policy.value_net.weight.data[:], model.policy.value_net.bias.data[:] = 0, 100
    model.learn(8, lambda local, _: paid.append(local["rewards"].copy()) or True)
    stored = model.rollout_buffer.rewards.reshape(4, 2)
    np.testing.assert_allclose(stored - paid, [[0, 0]] * 3 + [[50, 50]], atol=1e-4)


def test_pickles_and_specs_carry_on_alike():
    env = gym.make(ID, speed_range=(1, 3), **TINY)
    rebuilt, actions = gym.make(EnvSpec.from_json(env.spec.to_json())), sampled(env)
    env.reset(seed=2), rebuilt.reset(seed=2)
    copy = pickle.loads(pickle.dumps(env))
    for action in actions:
        assert env.step(action)[1] == copy.step(action)[1] == rebuilt.step(action)[1]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(actions[0])


def spoiled(index, value):
    frames = random_channels(5, 16, 4)
    frames[index] = value
    return frames


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (random_channels(4, 16, 4), "too few frames: 4"),
        (random_channels(5, 4, 16), r"shape \(5, 4, 16\)"),
        (random_channels(16, 4), r"shape \(16, 4\)"),
        (spoiled((3, 1, 2), np.nan), "Frame 3 is not finite.* antenna 1, user 2"),
        (spoiled(0, 0), "Frame 0 is all zero"),
        ("fast", "array of numbers"),
    ],
)
def test_bad_frames(frames, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **TINY).reset(options={"channels": frames})


@pytest.mark.parametrize("receiver", ["model", "bit-true"])
def test_a_frame_in_which_nobody_is_heard_pays_zero(receiver):
    env = gym.make(ID, receiver=receiver, **TINY)
    steps = episode(env, sampled(env), channels=spoiled(2, 0))[1:]
    assert [step[1] == 0 for step in steps] == [False, True, False, False]
    assert all(step[0] in env.observation_space for step in steps)


def test_frames_from_a_file_keep_their_order(tmp_path):
    frames = random_channels(2, 7, 16, 4)
    np.save(tmp_path / "f.npy", frames.transpose(3, 1, 2, 0))
    options = TINY | {"channels": tmp_path / "f.npy"}
    env, starts = gym.make(ID, axes="user,time,antenna,sample", **options), set()
    for seed in range(40):
        env.reset(seed=seed)
        ((sample, first),) = np.argwhere((frames == env.unwrapped.channel).all(axis=(2, 3)))
        for t, action in enumerate(sampled(env), 1):
            env.step(action)
            np.testing.assert_array_equal(env.unwrapped.channel, frames[sample, first + t])
        starts.add((sample, first))
    assert len(starts) == 6
    with pytest.raises(ValueError, match="one axis to be time"):
        gym.make(ID, axes="user,sample,antenna,sample", **options)
    with pytest.raises(ValueError, match="has 7 frames"):
        gym.make(ID, axes="user,time,antenna,sample", **options | {"n_steps": 7})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_codewords": 12}, "Leave out n_codewords"),
        ({"speed": -1}, "speed must be"),
        ({"sped": 1}, "Did you mean 'speed'"),
        ({"channels": "munich"}, "munich-routes"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **options)


def test_frames_show_the_episode():
    text, picture = (gym.make(ID, render_mode=mode, **TINY) for mode in ("ansi", "rgb_array"))
    episode(text, [[0, 2, 5, 0, 1, 2]]), episode(picture, [])
    before = picture.render()
    picture.step([0, 2, 5, 0, 1, 2])
    assert text.render().splitlines()[2] == "  bits |1 2  3          |"
    assert before.shape == (400, 960, 3) and (before != picture.render()).any()
