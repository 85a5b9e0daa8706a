"""Test channels are apart from training channels, unless the user asks otherwise."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from jbqa_agents import (
    JBQAVecEnv,
    TorchModel,
    compare,
    compare_trackers,
    export_episodes,
    export_onnx,
    load_policy,
    run_suite,
    sweep,
    train_imitation,
    train_on_reward,
    train_tracker,
)
from jbqa_datasets import generate, open_dataset
from jbqa_env import SystemConfig, open_source, optimize_power
from support import SMALL, problems

CONFIG = SystemConfig(**SMALL)
TINY = {"width": 4, "rounds": 1}


def firsts(channels):
    return {complex(np.complex64(channel[0, 0])) for channel in channels}


def swept(**options):
    seen = []

    def spy(problem):
        seen.append(problem.channel)
        return optimize_power(problem, range(3), [3] * 3)

    result = sweep({"snr_db": [0]}, {"spy": spy}, solvers=(), samples=4, **SMALL, **options)
    return firsts(seen), result.provenance["seed"]


def test_draws_without_a_seed_are_fresh_and_a_dataset_records_its_own(jbqa):
    files = [generate(f"{n}.h5", CONFIG, 4, solvers="rhc") for n in range(2)]
    drawn = [firsts(data.column("channel")) for data in files]
    for _ in range(2):
        drawn.append(firsts(each.channel for each in open_source(CONFIG).problems(4)))
        drawn.append(firsts(each.channel for each in next(TorchModel(CONFIG).batches(4)).problems))
    assert len(set.union(*drawn)) == 24
    assert (
        firsts(each.channel for each in problems(4, files[0].settings["seed"], **SMALL)) == drawn[0]
    )
    printed = jbqa("generate flag.h5 --samples 1 --solvers rhc")
    assert f"seed is {open_dataset('flag.h5').settings['seed']}" in printed


def test_a_resumed_run_keeps_its_fresh_seed(tmp_path):
    def interrupt(rows):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        generate(tmp_path / "d.h5", CONFIG, 70, solvers="rhc", progress=interrupt)
    data = generate(tmp_path / "d.h5", CONFIG, 70, solvers="rhc", progress=(sizes := []).append)
    whole = generate(tmp_path / "e.h5", CONFIG, 70, solvers="rhc", seed=data.settings["seed"])
    assert sizes == [64, 6] and data.path.read_bytes() == whole.path.read_bytes()


def test_the_test_series_is_fixed_and_no_training_seed_draws_it(tmp_path):
    channels, seed = swept()
    assert channels == swept()[0] == swept(seed=seed)[0] and not channels & swept(seed=0)[0]
    for draw in (
        lambda: generate(tmp_path / "d.h5", CONFIG, 1, seed=seed),
        lambda: open_source().problems(1, seed),
        lambda: train_on_reward(tmp_path / "policy", seed=seed),
    ):
        with pytest.raises(ValueError, match="seed must be"):
            draw()
    report = compare_trackers(rules="hold", episodes=1, n_steps=1, n_antennas=8)
    assert report.seed == seed
    with pytest.raises(ValueError, match="These are the test episodes"):
        export_episodes(report, "hold", tmp_path / "hold-v0")


def test_two_seeds_of_a_vec_env_share_no_channel():
    def observed(seed):
        return {row.tobytes() for row in JBQAVecEnv("JBQA-v0", 32, seed, **SMALL).reset()}

    assert observed(0) == observed(0) and len(observed(0) | observed(1) | observed(32)) == 96


@pytest.mark.parametrize("learner", ["imitation", "reward", "ppo"])
def test_known_training_rows_get_no_score(learner, tmp_path):
    channels = np.array([each.channel for each in problems(8, **SMALL)])
    system = SMALL | {"axes": "sample,antenna,user"}
    options = system | {"channels": channels[:4]}
    data = generate(tmp_path / "a.h5", open_source(**options), 4, solvers="rhc")
    agent = {
        "imitation": lambda: train_imitation(data, tmp_path / "p", epochs=1, **TINY),
        "reward": lambda: train_on_reward(tmp_path / "p", steps=1, **TINY, **options),
        "ppo": lambda: PPO("MlpPolicy", JBQAVecEnv("JBQA-v0", 2, **options), n_steps=32).learn(1),
    }[learner]()
    with pytest.raises(ValueError, match="mine was trained on 4 of these 4"):
        compare(data, {"mine": agent}, solvers=())
    if learner == "imitation":
        export_onnx(agent, tmp_path / "p.onnx")
        for form in (agent.allocate, tmp_path / "p.onnx"):
            with pytest.raises(ValueError, match="mine was trained on 4 of these 4"):
                compare(data, {"mine": form}, solvers=())
    with pytest.raises(ValueError, match="mine was trained on 4 of these 8"):
        sweep({"snr_db": [0]}, {"mine": agent}, samples=8, **system, channels=channels)
    rest = generate(
        tmp_path / "b.h5", open_source(**system, channels=channels[4:]), 4, solvers="rhc"
    )
    assert compare(rest, {"mine": agent}, solvers=()).warnings == []


def test_a_policy_that_has_seen_the_suites_users_has_no_share_there(tmp_path):
    def share(channels, name):
        data = generate(
            tmp_path / f"{name}.h5", open_source(channels=channels), 8, solvers="rhc", seed=0
        )
        train_imitation(data, tmp_path / name, epochs=1, **TINY)
        (line,) = run_suite(tmp_path / name, "munich-v1", quick=True).summary()
        return line["share"]

    assert share("munich", "all") is None and share("munich-train", "east") > 0
    assert share(tmp_path / "all.h5", "copied") is None  # Its name does not give it away.
    others = generate(tmp_path / "b.h5", open_source(channels="munich"), 8, solvers="rhc", seed=1)
    (note,) = compare(others, {"p": tmp_path / "all"}, solvers=()).warnings
    assert "users, in other groups" in note


@pytest.mark.parametrize(
    ("name", "env_id"), [("pretrained", "JBQA-v0"), ("pretrained-tracker", "JBQA-Tracking-v1")]
)
def test_an_agent_predicts_only_for_a_system_that_it_was_told_of(name, env_id):
    observation, _ = (env := gym.make(env_id)).reset(seed=0)
    with pytest.raises(ValueError, match=r"load_policy\(name, env\)"):
        load_policy(name).predict(observation)
    assert load_policy(name, env).predict(observation)[0] in env.action_space


def test_a_tracker_gets_no_score_on_its_training_frames(tmp_path):
    options = dict(channels="munich-routes", n_steps=4)
    train_tracker(tmp_path / "a", steps=1, num_envs=2, **TINY, **options)
    tracker = train_tracker(tmp_path / "b", steps=1, num_envs=2, n_steps=4, init=tmp_path / "a")
    with pytest.raises(ValueError, match="trained on these channels"):
        compare_trackers({"mine": tracker}, episodes=2, **options)
