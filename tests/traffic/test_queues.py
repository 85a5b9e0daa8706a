"""The environment with traffic, against a simulation that keeps every file by itself."""

import math
from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from jbqa_env import Allocation, Problem, evaluate
from jbqa_oracle.traffic.metrics import traffic_scores
from support import textbook_rates

IDS = "JBQA-Traffic-v0", "JBQA-Traffic-Continuous-v0"
SYSTEM = {"n_antennas": 16, "n_users": 4, "n_chains": 3}
BUSY = SYSTEM | {"arrival_rate": [600, 300, 0, 100], "n_steps": 120}


def play(env, seed=0, actions_seed=0):
    """Random actions, each held for a while so that chains get ready. Returns the steps."""
    env.reset(seed=seed)
    env.action_space.seed(actions_seed)
    steps = []
    for step in range(env.unwrapped.settings.n_steps):
        if step % 7 == 0:
            action = env.action_space.sample()
        steps.append(env.step(action))
    return steps


def follow_files(infos, settings):
    """Each file's steps of waiting and its delivered bits, as a list of them would have it."""
    queues, ended = [deque() for _ in infos[0]["files"]], []
    for info in infos:
        for k, queue in enumerate(queues):
            budget, sent = info["rates"][k] * 1e9 * settings.step_time, 0
            for file in queue:
                part = min(budget - sent, settings.file_size - file["bits"])
                file["steps"], file["bits"], sent = (
                    file["steps"] + 1,
                    file["bits"] + part,
                    sent + part,
                )
            while queue and queue[0]["bits"] > settings.file_size - 1e-3:
                ended.append(queue.popleft())
            queue.extend({"steps": 0, "bits": 0} for _ in range(info["arrived"][k]))
            assert info["delivered"][k] == pytest.approx(sent, abs=1)
            assert info["files"][k] == len(queue)
            left = sum(settings.file_size - file["bits"] for file in queue)
            assert info["backlog"][k] == pytest.approx(left, abs=1)
    return ended + [file for queue in queues for file in queue if file["steps"]]


@pytest.mark.parametrize("changes", [{}, {"file_size": 2e5, "arrival_rate": 9000}, {"speed": 30}])
def test_queues_and_metrics_agree_with_a_list_of_files_and_with_littles_law(changes):
    env = gym.make(IDS[0], **BUSY | changes)
    steps, settings = play(env), env.unwrapped.settings
    infos = [step[-1] for step in steps]
    files = follow_files(infos, settings)
    seconds = np.array([file["steps"] for file in files]) * settings.step_time
    bits = np.array([file["bits"] for file in files])
    assert 0 < np.isclose(bits, settings.file_size).sum() < len(files)

    scores = traffic_scores(infos, settings, 1e9)
    assert scores["delay"] == pytest.approx(seconds.mean())
    assert scores["delay_95"] == np.sort(seconds)[math.ceil(0.95 * len(files)) - 1]
    assert scores["user_throughput"] == pytest.approx(np.mean(bits / seconds))
    duration = settings.n_steps * settings.step_time
    assert scores["sum_rate"] == pytest.approx(bits.sum() / duration / 1e9)
    waiting = len(files) / duration * scores["delay"]
    cost = -np.mean([step[1] for step in steps])
    assert cost == pytest.approx(scores["total_power"] + settings.delay_price * waiting)


def test_only_ready_chains_carry_data_and_all_that_are_on_draw_power():
    env = gym.make(IDS[0], **BUSY | {"arrival_rate": 4000, "wake_time": 0.4e-3})
    env.reset(seed=1)
    inner, beams, powers = env.unwrapped, np.array([5, 2, 9]), np.full(4, 0.005)
    codebook = np.exp(2j * np.pi * np.outer(range(16), range(16)) / 16) / 4
    problem = Problem(inner.channel, inner.config)
    wanted = [[3, 0, 0], [3, 0, 2], [3, 0, 2], [0, 1, 2], [4, 1, 2], [0, 0, 2], [1, 1, 0], [0] * 3]
    for bits, ready in zip(np.array(wanted), [0, 0, 1, 2, 2, 1, 1, 0], strict=True):
        sent = powers * (inner.backlog > 0)
        info = env.step(Allocation(beams, bits, sent))[-1]
        used = np.flatnonzero(bits)[:ready]
        assert info["ready_chains"] == ready
        rates = textbook_rates(problem, codebook[:, beams[used]], bits[used], sent) if ready else 0
        assert info["rates"] == pytest.approx(rates, abs=1e-6)
        watts = evaluate(problem, Allocation([0, 1, 2], bits, sent)).total_power
        assert info["total_power"] == pytest.approx(watts)


def test_arrivals_are_poisson_and_follow_from_the_seed_alone():
    envs = gym.make_vec(IDS[0], 32, **BUSY | {"arrival_rate": [0, 400, 8000, 3e6]})
    envs.reset(seed=0)
    counts = np.concatenate(
        [envs.step(envs.action_space.sample())[-1]["arrived"] for _ in range(99)]
    )
    assert counts.mean(axis=0) == pytest.approx([0, 0.1, 2, 750], rel=0.15)
    assert counts.var(axis=0) == pytest.approx(counts.mean(axis=0), rel=0.12)

    env = gym.make(IDS[0], **BUSY)
    one, same, other = ([s[-1]["arrived"] for s in play(env, *x)] for x in [(0, 0), (0, 1), (1, 0)])
    assert np.array_equal(one, same) and not np.array_equal(one, other)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("observation", ["gains", "magnitudes", "features"])
def test_the_checker_passes_and_a_batch_equals_single_environments(env_id, observation):
    options = BUSY | {"observation": observation, "n_steps": 12, "speed": 5 * (env_id == IDS[1])}
    check_env(gym.make(env_id, **options).unwrapped, skip_render_check=True)
    batch = gym.make_vec(env_id, 3, **options)
    singles = gym.make_vec(env_id, 3, vectorization_mode="sync", **options)
    assert batch.reset(seed=4)[0] == pytest.approx(singles.reset(seed=4)[0], abs=1e-5)
    batch.action_space.seed(0)
    for step in range(30):
        if step % 6 == 0:
            actions = batch.action_space.sample()
        for ours, theirs in zip(batch.step(actions)[:4], singles.step(actions)[:4], strict=True):
            assert ours == pytest.approx(theirs, abs=1e-5)


def test_candidates_are_the_beams_of_the_users_who_wait():
    env = gym.make(IDS[0], **BUSY | {"arrival_rate": [0, 0, 1e5, 0]}, candidates=4)
    env.reset(seed=0)
    env.step([0, 1, 2, 0, 0, 0])
    first = env.step([0, 1, 2, 2, 2, 2])[-1]["codewords"][0]
    assert first == np.abs(np.fft.fft(env.unwrapped.channel[:, 2])).argmax()


def test_the_beam_with_the_highest_score_gets_the_ready_chain():
    env = gym.make(IDS[1], **BUSY)
    env.reset(seed=0)
    action = np.full(32, -1.0)
    action[[9, 3, 5]], action[16 + 9] = (1, 0.5, 0), 0
    for _ in range(5):
        env.step(action)
    action[16 + 3] = 0
    info = env.step(action)[-1]
    assert (info["ready_chains"], info["active_chains"]) == (1, 2)
    assert info["codewords"].tolist() == [9, 3, 5]


def test_a_user_of_weight_zero_gets_no_files():
    steps = play(gym.make(IDS[0], **BUSY, user_weights=[0, 1, 1, 1]))
    first, second, *_ = sum(step[-1]["arrived"] for step in steps)
    assert first == 0 < second


@pytest.mark.parametrize(
    "changes", [{"arrival_rate": 0}, {"user_weights": 0}, {"arrival_rate": 4e6, "n_steps": 30}]
)
def test_extremes_stay_finite(changes):
    env = gym.make(IDS[0], **BUSY | changes, observation="features")
    steps = play(env)
    assert all(env.observation_space.contains(s[0]) and math.isfinite(s[1]) for s in steps)
    scores = traffic_scores([step[-1] for step in steps], env.unwrapped.settings, 1e9)
    assert math.isnan(scores["delay"]) == (0 in changes.values())


@pytest.mark.parametrize(
    "bad",
    [
        {"arrival_rate": -1},
        {"arrival_rate": [1, 2]},
        {"arrival_rate": 1e11},
        {"user_weights": [1, -1, 1, 1]},
        {"user_weights": [1, 2]},
        {"file_size": 0},
        {"wake_time": math.nan},
        {"reward": "relative"},
        {"n_codewords": 6},
        {"fairness": 1},
    ],
    ids=str,
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        gym.make(IDS[0], **BUSY | bad)


def test_renderings_show_the_queues_and_the_chains():
    env = gym.make(IDS[0], **BUSY, render_mode="ansi")
    env.reset(seed=0)
    for bits in [[1, 0, 0]] * 5 + [[1, 1, 0]]:
        info = env.step([0, 1, 2, *bits])[-1]
    assert env.render().endswith(f"files {' '.join(map(str, info['files']))}\nchains #+.\n")
    env = gym.make(IDS[0], **BUSY, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step([0, 1, 2, 1, 1, 1])
    assert before.shape == (480, 960, 3) and (env.render() != before).any()
