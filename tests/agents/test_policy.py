import itertools
import json
import shutil

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch

from jbqa_agents import (
    Architecture,
    EquivariantNetwork,
    Policy,
    export_onnx,
    load_policy,
    save_policy,
)
from jbqa_agents.policy.decoding import best_picks, sample_picks
from jbqa_agents.policy.torch_decoding import best_action, log_partition
from jbqa_agents.storage import PRETRAINED
from jbqa_env import Problem, SystemConfig, evaluate
from jbqa_env.interface.actions import to_action, to_chains
from jbqa_env.interface.observations import encode
from jbqa_env.system.problem import fingerprint
from support import DATA, SMALL, UNEQUAL, problems, random_channels, reference, share

CONFIG = SystemConfig(n_codewords=5, n_chains=3, min_bits=2, max_bits=4, avg_bits=2.7)


@pytest.fixture(scope="module")
def pretrained():
    return load_policy("pretrained")


def untrained(config, **options):
    torch.manual_seed(0)
    return Policy(EquivariantNetwork(Architecture(width=8, rounds=1)), config, **options)


def test_decoding_against_enumeration():
    logits = np.random.default_rng(0).normal(size=(3, 5, 3))
    options = np.array(list(itertools.product([0, 2, 3, 4], repeat=5)))
    options = options[((options > 0).sum(axis=1) == 3) & (options.sum(axis=1) <= 8)]
    scores = np.pad(logits, [(0, 0), (0, 0), (2, 0)])[:, range(5), options].sum(axis=-1)
    best = options[scores.argmax(axis=1)]
    np.testing.assert_array_equal(best_picks(logits, CONFIG), best)
    np.testing.assert_array_equal(
        best_action(torch.tensor(logits), CONFIG), to_action(*to_chains(best, CONFIG), CONFIG)
    )
    totals = np.exp(scores).sum(axis=1)
    np.testing.assert_allclose(log_partition(torch.tensor(logits), CONFIG), np.log(totals))

    draws = sample_picks(logits[:1], CONFIG, 20_000, np.random.default_rng(0))[0]
    frequencies = (draws[:, None] == options).all(axis=-1).mean(axis=0)
    np.testing.assert_allclose(frequencies, np.exp(scores[0]) / totals[0], atol=0.01)
    held = best_picks(logits, CONFIG, np.tile([0, 4, 0, 0, 0], (3, 1)))
    np.testing.assert_array_equal(
        held, options[np.where(options[:, 1] == 4, scores, -np.inf).argmax(axis=1)]
    )


def test_the_network_is_equivariant_and_ignores_phases(pretrained):
    stream, gains = np.random.default_rng(0), problems(1)[0].gains
    beams, users = stream.permutation(12), stream.permutation(12)
    turned = (gains * np.outer(*np.exp(6j * stream.random((2, 12)))))[beams][:, users]
    plain, shuffled = pretrained.logits(encode(np.stack([gains, turned])), SystemConfig())
    np.testing.assert_allclose(shuffled, plain[beams], atol=5e-3)
    assert np.ptp(plain, axis=0).max() > 1


@pytest.mark.parametrize(
    ("regime", "samples", "target"),
    [("snr10", 1, 0.97), ("snrm10", 1, 0.98), ("snr10", 8, 0.985), ("wide", 8, 0.97)],
)
def test_pretrained_share(pretrained, regime, samples, target):
    cases, _, best = reference(regime)
    assert share(cases, [pretrained.allocate(p, samples) for p in cases], best) >= target
    assert not {fingerprint(p.channel) for p in cases} & set(pretrained.seen.tolist())
    assert (PRETRAINED / "weights.safetensors").stat().st_size < 2e6


@pytest.mark.parametrize(
    "settings",
    [
        SMALL,
        {"n_users": 1},
        {"n_codewords": 64, "n_chains": 16},
        {"min_bits": 2, "max_bits": 3, "avg_bits": 2.4},
        {"snr_db": 100},
        {"snr_db": -100},
    ],
)
def test_one_set_of_weights_serves_other_systems(pretrained, settings):
    (problem,) = problems(1, **settings)
    one, many = (evaluate(problem, pretrained.allocate(problem, n)).objective for n in (1, 8))
    assert many >= one * (1 - 1e-9) > 0


def test_silent_users_are_ordinary(pretrained):
    channel = random_channels(64, 12) * (np.arange(12) < 2)
    assert pretrained.allocate(Problem(channel)).powers[2:].max() < 1e-9


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize("env_id", ["JBQA-v0", "JBQA-Sequential-v0"])
def test_predict_needs_no_repair_and_agrees_with_allocate(env_id, sequential):
    envs = gym.make_vec(env_id, 4, **SMALL)
    policy = untrained(envs.config, sequential=sequential)
    for deterministic in (False, True):
        (observations, _), ended = envs.reset(seed=0), [False]
        while not all(ended):
            actions, _ = policy.predict(observations, deterministic=deterministic)
            assert policy.predict(observations[0])[0] in envs.single_action_space
            observations, rewards, ended, _, info = envs.step(actions)
        assert not info["repaired"].any()
    cases = [envs.problem(row) for row in range(4)]
    assert rewards == pytest.approx([evaluate(p, policy.allocate(p)).objective for p in cases])


def test_the_format_1_policy_decides_as_recorded():
    policy = load_policy(DATA / "policy1")
    observation = np.sin(np.arange(48, dtype=np.float32))[None]
    assert policy.logits(observation, policy.config)[0, :, 2] == pytest.approx(
        [0.09099, 0.09008, 0.09074, 0.09075, 0.09021, 0.09089], abs=1e-4
    )
    assert len(policy.seen) == 4


def test_damaged_or_unfitting_policies(tmp_path, pretrained):
    save_policy(pretrained, tmp_path / "whole")
    description = json.loads((tmp_path / "whole" / "policy.json").read_text())
    weights = (tmp_path / "whole" / "weights.safetensors").read_bytes()
    for name, content, message in (
        ("weights.safetensors", weights[:-4] + b"\0\0\0\1", "checksum"),
        ("policy.json", b"{", "damaged"),
        (
            "policy.json",
            json.dumps(description | {"architecture": {"width": 9}}).encode(),
            "damaged",
        ),
        ("policy.json", json.dumps(description | {"format_version": 99}).encode(), "newer"),
    ):
        folder = shutil.copytree(tmp_path / "whole", tmp_path / "copy", dirs_exist_ok=True)
        (folder / name).write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load_policy(folder)
    with pytest.raises(ValueError, match="holds no policy.json"):
        load_policy(tmp_path)
    with pytest.raises(ValueError, match="from 1 to 8 bits"):
        load_policy(config=SystemConfig(max_bits=10))
    with pytest.raises(ValueError, match="observation has shape"):
        load_policy(config={}).predict(np.zeros(48))


@pytest.mark.parametrize("sequential", [False, True])
def test_onnx_runtime_takes_the_same_actions(tmp_path, sequential):
    envs = gym.make_vec("JBQA-Sequential-v0" if sequential else "JBQA-v0", 21, **UNEQUAL)
    policy = (
        untrained(envs.config, sequential=True) if sequential else load_policy(config=envs.config)
    )
    export_onnx(policy, tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    observations, _ = envs.reset(seed=0)
    for _ in range(3):
        (actions,) = session.run(["action"], {"observation": observations})
        np.testing.assert_array_equal(actions, policy.predict(observations)[0])
        observations = envs.step(actions)[0]


def test_a_policy_takes_its_system_from_an_env_or_a_dict():
    env = gym.make("JBQA-v0", n_users=6, n_codewords=24, avg_bits=2)
    observation, _ = env.reset(seed=0)
    expected = load_policy().allocate(env.unwrapped.problem)
    for config in (env, env.unwrapped.config.to_dict()):
        action, _ = load_policy(config=config).predict(observation)
        np.testing.assert_array_equal(
            action, to_action(expected.codewords, expected.bits, env.unwrapped.config)
        )
    with pytest.raises(ValueError, match="Expected a JBQA environment"):
        load_policy(config=8)
