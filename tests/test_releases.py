"""What earlier releases have stored."""

import base64
import json
import platform
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from jbqa import Architecture, EquivariantNetwork, EquivariantPolicy, check_result, compare_episodes
from jbqa_agents import load_policy
from jbqa_agents.sb3.loading import load_model
from jbqa_datasets import open_dataset, verify
from jbqa_env import SystemConfig, draw_channel
from jbqa_env.hardware import replay
from jbqa_env.system.problem import fingerprint
from support import DATA, SMALL


@pytest.mark.parametrize(
    ("path", "algorithm"),
    [
        ("2ce3b6a/ppo", PPO),
        ("2ce3b6a/maskable", MaskablePPO),
        ("088e023/beams", PPO),
        ("f750d4e/centered", PPO),
    ],
)
def test_saved_models_act_as_they_did(path, algorithm):
    path = DATA / f"{path}.zip"
    known = np.load(path.with_name("actions.npz"))
    for model in (algorithm.load(path), load_model(path)):
        actions, _ = model.predict(known[f"{path.stem}_observations"], deterministic=True)
        np.testing.assert_allclose(actions, known[f"{path.stem}_actions"], atol=1e-6)


def test_an_old_model_tells_its_options_by_the_bounds_of_its_space():
    options = dict(bit_actions="centered", observation="features", candidates=4)
    env = gym.make("JBQA-Continuous-v0", **SMALL, **options)
    model = PPO.load(DATA / "f750d4e/centered.zip", env)
    own = env.step(model.predict(env.reset(seed=3)[0], deterministic=True)[0])[1]
    given = dict(rules=(), episodes=1, seed=3, **SMALL)
    report = compare_episodes("JBQA-v0", {"old": DATA / "f750d4e/centered.zip"}, **given)
    assert report.rows()[0]["ee"] == pytest.approx(own)


def test_a_saved_model_holds_the_sizes_of_its_network_and_not_its_classes(tmp_path):
    keywords = {"network": EquivariantNetwork(Architecture(8, 1)), "config": SystemConfig(**SMALL)}
    model = PPO(EquivariantPolicy, env := gym.make("JBQA-v0", **SMALL), policy_kwargs=keywords)
    model.save(tmp_path / "new.zip")
    with zipfile.ZipFile(tmp_path / "new.zip") as archive:
        stored = base64.b64decode(json.loads(archive.read("data"))["policy_kwargs"][":serialized:"])
    assert b"_Round" not in stored and b"torch.nn.modules" not in stored
    observation = env.reset(seed=0)[0]
    actions = (
        each.predict(observation, deterministic=True)[0]
        for each in (model, load_model(tmp_path / "new.zip"))
    )
    np.testing.assert_array_equal(*actions)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="rounding may differ")
def test_a_seeded_channel_is_the_released_one_to_the_last_bit():
    assert (
        fingerprint(np.array([draw_channel(SystemConfig(), s) for s in range(20)]))
        == 4869623389550966883
    )


def test_files_of_format_5_open():
    data = open_dataset(DATA / "format5.h5")
    assert data.settings["format_version"] == 5 and not list(verify(data))
    assert (data.config.admits, data.config.detector_csi) == (True, "estimate")
    assert data.config.rate_margin == 2 and data.config == load_policy(DATA / "policy5").config
    (measured,) = replay(DATA / "recording5")
    assert measured.objective == pytest.approx(10.484715, rel=1e-5)


def test_suite_results_of_format_2_open():
    rows = check_result(DATA / "suite2.npz").rows()
    assert [row["share"] for row in rows] == pytest.approx([0.619967, 0.592737], abs=1e-6)
    assert all(row["own_powers"] for row in rows)
