"""What is scored is the user's own network, and a trainer's folder is its own."""

import contextlib
import csv
import os

import gymnasium as gym
import numpy as np
import onnx
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from torch.nn.utils import prune

from jbqa_agents import (
    Architecture,
    AsTrained,
    EquivariantNetwork,
    JBQAVecEnv,
    Policy,
    export_onnx,
    load_policy,
    save_policy,
    sweep,
    train_imitation,
    train_on_reward,
    train_rl,
    train_tracker,
    train_trust,
)
from jbqa_agents.onnx.agent import OnnxAgent
from jbqa_agents.training import reward
from jbqa_env import MaskInObservation, Problem, SystemConfig
from jbqa_env.interface.observations import encode
from support import ROOT, SMALL, problems

TINY = dict(width=4, rounds=1)


def in_column_order(layer, network):
    layer.weight.data = layer.weight.data.T.contiguous().T


def replaced(layer, network):
    network.head[2] = torch.nn.Linear(layer.in_features, layer.out_features)


CHANGES = {
    "column order": in_column_order,
    "new layer": replaced,
    "new weights": lambda layer, _: setattr(layer, "weight", torch.nn.Parameter(-layer.weight)),
    "activation": lambda _, network: network.head.__setitem__(1, torch.nn.Tanh()),
    "pruned": lambda layer, _: prune.l1_unstructured(layer, "weight", 0.6),
    "hook": lambda layer, _: layer.register_forward_hook(lambda _, __, output: output.round()),
    "epsilon": lambda _, network: setattr(network.rounds[0].beam_norm, "eps", 1.0),
    "double": lambda _, network: network.double(),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", ["pretrained", "pretrained-small"])
def test_a_changed_network_decides_as_in_pytorch(name, change):
    policy, cases = load_policy(name), problems(4)
    seen = encode(np.array([problem.gains for problem in cases]))
    policy.allocate(cases[0])
    CHANGES[change](policy.network.head[2], policy.network)
    with torch.no_grad():
        given = torch.tensor(seen).to(next(policy.network.parameters()))
        expected = policy.network(given, policy.config).logits.numpy()
    assert policy.logits(seen, policy.config) == pytest.approx(expected, abs=0.05)
    anew = Policy(policy.network, policy.config)
    assert [policy.allocate(each) for each in cases] == [anew.allocate(each) for each in cases]


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_network_is_saved_whole_or_refused(change, tmp_path):
    policy, seen = load_policy("pretrained-small"), encode(problems(1)[0].gains)
    CHANGES[change](policy.network.head[2], policy.network)
    if change in ("activation", "pruned", "hook", "epsilon"):
        with pytest.raises(ValueError, match="would be lost"):
            save_policy(policy, tmp_path)
    else:
        save_policy(policy, tmp_path)
        logits = load_policy(tmp_path).logits(seen, policy.config)
        assert logits == pytest.approx(policy.logits(seen, policy.config), abs=0.05)


def test_a_tracker_obeys_a_hook():
    env, calls = gym.make("JBQA-Tracking-v1"), []
    tracker, (observation, _) = load_policy("pretrained-tracker", env), env.reset(seed=0)
    tracker.predict(observation, episode_start=True)
    tracker.network.embed.register_forward_hook(lambda *_: calls.append(1))
    tracker.predict(observation, episode_start=True)
    assert calls


def test_equal_configs_share_the_quick_path():
    policy, (problem,) = load_policy("pretrained-small"), problems(1)
    policy.allocate(problem)
    decider = policy._quick
    policy.allocate(Problem(problem.channel, SystemConfig(snr_db=3)))
    assert policy._quick is decider
    policy.allocate(Problem(problem.channel, SystemConfig(avg_bits=2)))
    assert policy._quick is not decider


@pytest.fixture
def trainers(labeled, monkeypatch):
    monkeypatch.setattr("jbqa_agents.training.run.Run._plot", lambda run: None)
    small = dict(steps=1, **SMALL)
    return {
        "imitation": lambda out, **more: train_imitation(labeled, out, epochs=2, **TINY, **more),
        "reward": lambda out, **more: train_on_reward(out, batch_size=1, **small, **TINY, **more),
        "ppo": lambda out, **more: train_rl("ppo", out, num_envs=2, **small, **TINY, **more),
        "trust": lambda out, **more: train_trust(out, batch_size=1, **small, **more),
        "tracker": lambda out, **more: train_tracker(
            out, steps=1, num_envs=2, n_steps=4, n_antennas=16, **TINY, **more
        ),
    }


def stop_at_the_end(done, total):
    if done == total:
        raise KeyboardInterrupt


@pytest.mark.parametrize("name", ["imitation", "reward", "ppo", "trust", "tracker"])
def test_a_folder_has_one_writer_and_a_torn_draft_does_not_block_it(name, trainers, tmp_path):
    def intrude(done, total):
        with pytest.raises(ValueError, match="training in"):
            trainers[name](tmp_path, seed=1)

    (tmp_path / "draft").write_bytes(b"half a checkpoint")
    assert trainers[name](tmp_path, progress=intrude).training["seed"] == 0
    assert not (tmp_path / "draft").exists()


def test_a_run_resumes_only_from_its_own_start_and_settings(trainers, tmp_path, monkeypatch):
    for seed, name in enumerate("ab"):
        trainers["imitation"](tmp_path / name / "final", seed=seed)
    with pytest.raises(KeyboardInterrupt):
        trainers["imitation"](tmp_path / "c", init=tmp_path / "a/final", progress=stop_at_the_end)
    with pytest.raises(ValueError, match="unfinished run with init_sha256"):
        trainers["imitation"](tmp_path / "c", init=tmp_path / "b/final")
    monkeypatch.setattr(reward, "_STAGE_STEPS", 1)
    with pytest.raises(KeyboardInterrupt):
        trainers["reward"](tmp_path / "d", init=tmp_path / "a/final", progress=stop_at_the_end)
    with pytest.raises(ValueError, match="unfinished run"):
        trainers["reward"](tmp_path / "d", init=tmp_path / "a/final", versatile=True)


@pytest.mark.parametrize("name", ["reward", "ppo", "trust"])
def test_a_run_resumes_only_on_its_own_channel_model(name, trainers, tmp_path, monkeypatch):
    def rician(factor):
        return lambda config, rng: factor + rng.normal(size=(*config.channel_shape, 2)) @ [1, 1j]

    monkeypatch.setattr("jbqa_agents.training.run.Run.finish", lambda run, policy: policy)
    trainers[name](tmp_path, channels=rician(0))
    with pytest.raises(ValueError, match="unfinished run with first_channels"):
        trainers[name](tmp_path, channels=rician(3))


def test_training_works_where_torch_defaults_to_double(trainers, tmp_path):
    torch.set_default_dtype(torch.float64)
    try:
        assert trainers["imitation"](tmp_path).allocate(problems(1)[0]).bits.any()
        assert torch.get_default_dtype() is torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_curve_of_ppo_is_in_the_objective(trainers, tmp_path):
    def first_ratio(name, **settings):
        trainers["ppo"](tmp_path / name, **settings)
        with (tmp_path / name / "curve.csv").open() as file:
            return float(next(csv.DictReader(file))["ratio_to_random_beams"])

    scaled = first_ratio("scaled", objective=lambda rates, watts: 1e3 * rates.sum(-1) / watts)
    assert scaled == pytest.approx(first_ratio("plain"), rel=0.1)
    with pytest.raises(ValueError, match="Leave out candidates"):
        trainers["ppo"](tmp_path / "refused", candidates=4)


def test_trust_keeps_what_is_known_of_the_deciding_network(trainers, tmp_path):
    train_rl("maskable-ppo", tmp_path / "a", steps=1, num_envs=2, batch_size=18, **SMALL, **TINY)
    trusting = trainers["trust"](tmp_path / "b", init=tmp_path / "a", fairness=1)
    assert trusting.sequential and trusting.trained_for["fairness"] == 0


def test_versatile_training_keeps_the_band_of_a_file(trainers, tmp_path):
    options = dict(steps=1600, batch_size=1, versatile=True, channels="munich", **TINY)
    assert train_on_reward(tmp_path, **options).training["versatile"]


def ee(model):
    result = sweep({"snr_db": [10]}, {"m": model}, solvers=(), samples=4, workers=1, **SMALL)
    return result.summary()[0]["ee"]


def trained(env, learning_rate=1e-3):
    return PPO("MlpPolicy", env, learning_rate, n_steps=8, batch_size=16, seed=0).learn(16)


def test_a_model_is_scored_under_any_name_and_without_its_schedule(tmp_path, monkeypatch):
    model = trained(JBQAVecEnv("JBQA-v0", 2, **SMALL), lambda _: float(os.getenv("RATE", 1e-3)))
    model.save(path := tmp_path / "ppo_lr0.001")
    monkeypatch.setenv("RATE", "which cannot be called now")
    assert ee(path) == ee(model)


def test_as_trained_does_not_drop_the_statistics(tmp_path):
    model = trained(VecNormalize(VecFrameStack(JBQAVecEnv("JBQA-v0", 2, **SMALL), 2)))
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="VecNormalize"):
        ee(AsTrained(PPO.load(tmp_path / "model.zip"), n_stack=2))


def test_a_model_with_the_mask_in_its_observation_is_scored():
    env = MaskInObservation(gym.make("JBQA-Sequential-v0", **SMALL))
    assert ee(MaskablePPO("MultiInputPolicy", env, n_steps=6, batch_size=6, seed=0).learn(6)) > 0


def test_an_export_names_no_folder_finds_its_own_weights_and_refuses_nan(tmp_path):
    policy = Policy(EquivariantNetwork(Architecture(**TINY)), SystemConfig(**SMALL))
    export_onnx(policy, path := tmp_path / "policy.onnx")
    assert os.fsencode(ROOT) not in path.read_bytes()
    expected = ee(path)
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="w", size_threshold=200)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (elsewhere / "w").write_bytes(bytes((tmp_path / "w").stat().st_size))
    with contextlib.chdir(elsewhere):
        assert ee(path) == expected
    with pytest.raises(ValueError, match="NaN"):
        OnnxAgent(path).predict(np.full(48, np.nan, np.float32))
