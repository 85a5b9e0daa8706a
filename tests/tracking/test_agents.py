import csv
import json

import gymnasium as gym
import minari
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from jbqa_agents import (
    JBQAVecEnv,
    compare,
    compare_trackers,
    export_episodes,
    load_policy,
    train_tracker,
)
from jbqa_agents.tracker.compiled_belief import CompiledBelief
from jbqa_cli.app import main
from jbqa_env import Problem, SystemConfig
from jbqa_env.tracking import decode
from jbqa_oracle import TRACKING_RULES, TrackingRule, solve
from jbqa_oracle.runner.predictors import act
from support import AIDED, DATA, random_channels

ID = "JBQA-Tracking-v1"
TINY_SYSTEM = {"n_antennas": 16, "n_users": 4, "n_chains": 3}
TINY = TINY_SYSTEM | {"n_steps": 6}


def play(env, agent, seed=0):
    (observation, _), state, infos = env.reset(seed=seed), None, []
    for _ in range(env.unwrapped.horizon):
        action, state = act(agent, observation, state=state)
        observation, *_, info = env.step(action)
        infos.append(info)
    assert not any(info["repaired"] for info in infos)
    return infos


def make_agent(name, env):
    return load_policy(name, env) if name == "pretrained-tracker" else TrackingRule(env, name)


@pytest.mark.parametrize("name", [*TRACKING_RULES, "pretrained-tracker"])
def test_agents_act_alike_in_every_form_and_in_a_batch(name):
    envs = gym.make(ID, **TINY), gym.make("JBQA-Tracking-Continuous-v1", **TINY, **AIDED)
    plain, continuous = ([info["ee"] for info in play(env, make_agent(name, env))] for env in envs)
    batch = VecMonitor(JBQAVecEnv(ID, 2, **TINY))
    batch.venv._seeds = [0, 1]
    returns, _ = evaluate_policy(make_agent(name, batch), batch, 2, return_episode_rewards=True)
    assert plain == continuous and returns[0] == pytest.approx(sum(plain))


def test_the_genie_earns_what_a_long_search_does_on_most_frames():
    env, frames = gym.make(ID, **TINY), []
    env.reset(seed=0)
    for _ in range(6):
        env.step(env.action_space.sample())
        frames.append(Problem.from_gains(env.unwrapped.true_gains, env.unwrapped.config))
    earned = np.array([info["ee"] for info in play(env, TrackingRule(env, "genie"))])
    shares = earned / [solve(frame, "search", effort=20).ee for frame in frames]
    assert np.median(shares) == pytest.approx(1, abs=1e-3) and shares.min() > 0.9


def test_on_a_still_channel_greedy_earns_what_the_genie_does():
    report = compare_trackers(
        rules="greedy", episodes=3, speed=0, n_pilots=10**9, n_steps=10, seed=0
    )
    assert report.share("greedy")[0] == pytest.approx(1, abs=0.01)


def test_hold_stays_and_sweep_leaves_no_beam_old():
    env = gym.make(ID, **TINY | {"n_steps": 30})
    assert len({tuple(info["codewords"]) for info in play(env, TrackingRule(env, "hold"))}) == 1
    beams = [info["codewords"] for info in play(env, TrackingRule(env, "sweep", period=8))]
    assert len(np.unique(beams[-16:])) == 16


def test_the_pretrained_tracker_leads_the_rules():
    report = compare_trackers(
        {"t": load_policy("pretrained-tracker")}, rules="hold,random", episodes=2, speed=20, seed=0
    )
    shares = {name: report.share(name)[0] for name in report.plays}
    assert 1 == shares["genie"] > shares["t"] > 0.78 > shares["hold"] and shares["random"] < 0.7


def test_beliefs_follow_the_users_order_and_a_turn_of_the_beams_and_equal_torchs():
    import torch

    network = load_policy("pretrained-tracker").network
    inputs, order = np.random.default_rng(0).random((1, 16, 5, 13), np.float32), [3, 0, 4, 1, 2]
    plain, moved = map(CompiledBelief(network), (inputs[0], np.roll(inputs[0], 5, 0)[:, order]))
    np.testing.assert_allclose(
        np.roll(plain.quantiles, 5, 1)[:, :, order], moved.quantiles, atol=1e-4
    )
    np.testing.assert_allclose(
        network(torch.tensor(inputs)).quantiles.detach(), plain.quantiles, atol=1e-4
    )


def test_training_fits_beliefs_and_resumes_to_the_same_weights(tmp_path):
    options = TINY | {"steps": 5 * 48, "num_envs": 8, "width": 8}
    whole = train_tracker(tmp_path / "whole", **options)

    def interrupt(done, _):
        if done > 100:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_tracker(tmp_path / "broken", progress=interrupt, **options)
    train_tracker(tmp_path / "broken", **options)
    resumed = load_policy(tmp_path / "broken").network.state_dict()
    assert all((resumed[name] == own).all() for name, own in whole.network.state_dict().items())
    assert whole.network.curiosity[-1] != 0
    barely = train_tracker(tmp_path / "barely", **options | {"learning_rate": 1e-9, "steps": 1})
    report = compare_trackers({"whole": whole, "barely": barely}, rules=(), episodes=8, **TINY)
    assert report.lead("whole", "barely")[0] > 0


class FirstBeams:
    def predict(self, observation):
        assert decode(observation, TINY_SYSTEM).ages.shape == (16,)
        return [0, 1, 2, 2, 2, 2], None


def test_the_numbers_of_a_comparison():
    report, env = (
        compare_trackers({"mine": FirstBeams()}, rules=(), episodes=5, seed=3, **TINY),
        gym.make(ID, **TINY),
    )
    ee = np.mean(
        [[info["ee"] for info in play(env, FirstBeams(), seed)] for seed in range(3, 8)], axis=1
    )
    line = report.summary()["mine"]
    assert (line["ee"], line["ee_ci95"]) == pytest.approx(
        (ee.mean(), 2.7764 * ee.std(ddof=1) / 5**0.5), rel=1e-4
    )
    assert line["share"] == pytest.approx(np.mean(ee / report.plays["genie"].ee.mean(axis=1)))
    assert report.lead("genie", "mine") == pytest.approx((1 - line["share"], line["share_ci95"]))


def test_the_command_and_its_files(workdir, monkeypatch, capsys):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "minari"))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in TINY.items()]
    flags += ["--policy=pretrained-tracker", "--rules=hold", "--episodes=3", "--speeds=1,20"]
    with pytest.raises(SystemExit, match="0"):
        main(["track", *flags, "--out=out", "--minari=minari/tracks-v0"])
    lines = json.loads((workdir / "out/report.json").read_text())["methods"]
    assert (
        list(lines) == ["pretrained-tracker", "genie", "hold"]
        and "100.0%" in capsys.readouterr().out
    )
    with (workdir / "out/report.csv").open() as file:
        assert [float(row["ee"]) for row in csv.DictReader(file)] == [
            v["ee"] for v in lines.values()
        ]
    assert len(list(workdir.glob("out/*.png"))) == 2
    episodes = minari.load_dataset("tracks-v0")
    assert np.mean([each.rewards for each in episodes]) == pytest.approx(
        lines["pretrained-tracker"]["ee"]
    )
    assert episodes[2].truncations.tolist() == [False] * 5 + [True]


def test_refusals(labeled):
    env = gym.make(ID)
    for work, message in (
        (lambda: TrackingRule(env, "gredy"), "Did you mean 'greedy'"),
        (lambda: TrackingRule(env, "sweep", periode=3), "Did you mean 'period'"),
        (lambda: TrackingRule(gym.make("JBQA-v0")), "Give it JBQA-Tracking-v1"),
        (lambda: TrackingRule(env).predict(np.zeros(288)), "gives 1664 values"),
        (lambda: compare_trackers({"p": load_policy()}, seed=0), "pretrained-tracker"),
        (lambda: compare(labeled, {"t": load_policy("pretrained-tracker")}), "jbqa track"),
    ):
        with pytest.raises(ValueError, match=message):
            work()


def test_a_tracker_of_format_2_still_loads_and_plays():
    env = gym.make(ID, **TINY)
    tracker = load_policy(DATA / "policy2", env)
    assert tracker.network.curiosity[0] == pytest.approx(0.7813507)
    ours, random = (
        sum(info["ee"] for info in play(env, a)) for a in (tracker, make_agent("random", env))
    )
    assert ours > 1.1 * random


@pytest.mark.parametrize("source", ["file", "array", "config"])
def test_an_export_is_recovered_anywhere_as_a_batch_with_box_actions(workdir, monkeypatch, source):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "minari"))
    np.save("walk.npy", frames := random_channels(6, 16, 4))
    (workdir / "c.toml").write_text("n_antennas = 16")
    options = {
        "file": {"channels": "walk.npy", "axes": "time,antenna,user"},
        "array": {"channels": frames, "config": SystemConfig(n_antennas=16)},
        "config": {"config": "c.toml", "max_power_dbm": np.arange(4)},
    }[source]
    report = compare_trackers(
        rules="hold", episodes=2, n_steps=3, n_users=4, n_chains=2, seed=0, **options
    )
    export_episodes(report, "hold", "minari/box-v0", continuous=True, observation="features")
    monkeypatch.chdir(workdir / "minari")
    data = minari.load_dataset("box-v0")
    assert isinstance(data.action_space, gym.spaces.Box) and data.recover_environment()
    envs = gym.make_vec(data.env_spec, 2)
    np.testing.assert_array_equal(envs.reset(seed=0)[0], [each.observations[0] for each in data])
    rewards = [envs.step([each.actions[step] for each in data])[1] for step in range(3)]
    np.testing.assert_allclose(np.transpose(rewards), report.plays["hold"].objective)
