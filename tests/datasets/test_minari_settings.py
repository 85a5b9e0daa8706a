"""An export recovers its environment, whatever form its settings had."""

from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest

from jbqa_datasets import export_minari, generate
from jbqa_datasets.minari_export import Script, store_episodes
from jbqa_env import SystemConfig
from jbqa_env.hardware import Impairments

SIZES = {"n_antennas": 8, "n_users": 3, "n_codewords": 4, "n_chains": 2}
BEAMS = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 6)))


def weakest(rates, watts):
    return rates.min(axis=-1) / watts


@pytest.fixture(autouse=True)
def storage(workdir, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir))
    np.save("beams.npy", BEAMS)


def stored(**options):
    with gym.make("JBQA-v0", **options) as env:
        store_episodes(env, [Script({"seed": 3}, np.array([[0, 2, 1, 1]]))], "x-v0", "mine", "")
    Path("beams.npy").unlink()
    return minari.load_dataset("x-v0")


def assert_replays(episodes, **options):
    with episodes.recover_environment(**options) as env:
        np.testing.assert_array_equal(env.reset(seed=3)[0], episodes[0].observations[0])
        assert env.step(episodes[0].actions[0])[1] == episodes[0].rewards[0]


@pytest.mark.parametrize("place", ["keywords", "dict", "config"])
@pytest.mark.parametrize(
    "settings",
    [
        {"beam_matrix": BEAMS},
        {"beam_matrix": Path("beams.npy")},
        {"objective": weakest},
        {"max_power_dbm": np.array([0.0, 5, 10]), "avg_bits": np.float32(2.5)},
    ],
    ids=["array", "path", "function", "numbers"],
)
def test_settings_that_are_not_json(place, settings):
    settings = SIZES | settings
    if place != "keywords":
        settings = {"config": settings if place == "dict" else SystemConfig(**settings)}
    assert_replays(stored(**settings))


def test_a_receivers_options():
    options = {"impairments": Impairments(gain_error=0.3), "record": Path("run"), "n_data": 256}
    assert_replays(stored(receiver="bit-true", receiver_options=options, **SIZES))


def test_an_objective_without_a_name_must_be_supplied_again(caplog):
    episodes = stored(objective=lambda rates, watts: weakest(rates, watts), **SIZES)
    assert "recover_environment(objective=function)" in caplog.text
    assert_replays(episodes, objective=weakest)
    with pytest.raises(ValueError, match="Supply it again"):
        assert_replays(episodes)


def test_a_dataset_with_its_own_beams():
    data = generate("d.h5", SystemConfig(beam_matrix=BEAMS, **SIZES), 2, solvers="rhc", seed=0)
    export_minari(data, "d-v0")
    env = minari.load_dataset("d-v0").recover_environment()
    np.testing.assert_allclose(env.unwrapped.config.beam_matrix.columns, BEAMS / 8**0.5)
