"""What programs and pickles of earlier releases rely on."""

import gzip
import pickle
import platform

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from jbqa_agents import load_policy
from jbqa_datasets import open_dataset, verify
from jbqa_env import SystemConfig, draw_channel, evaluate
from jbqa_env.hardware import replay
from jbqa_env.system.problem import fingerprint
from jbqa_oracle import solve
from support import DATA, SMALL

RELEASE = DATA / "2ce3b6a"


@pytest.fixture(scope="module")
def old():
    return pickle.loads(gzip.decompress((RELEASE / "objects.pickle.gz").read_bytes()))


def test_pickled_objects_work(old):
    problem, solution = old["problem"], old["solution"]
    assert old["config"] == SystemConfig(**SMALL) and hash(old["config"]) == hash(problem.config)
    assert evaluate(problem, solution.allocation).ee == pytest.approx(old["evaluation"].ee, 1e-12)
    assert solve(problem, "search").ee == pytest.approx(solution.ee, 1e-9)
    assert evaluate(problem, old["phc"].allocation).ee == pytest.approx(old["phc"].ee, 1e-12)
    assert "EE" in repr(solution) and "16 antennas" in repr(problem)
    assert solve(old["source"].problems(3, seed=0)[0], "fmp", settings=old["settings"]).ee > 0
    np.testing.assert_array_equal(
        old["policy"].allocate(problem).bits, old["policy_allocation"].bits
    )


def test_a_pickled_source_with_a_beam_matrix_works():
    source = pickle.loads((DATA / "088e023" / "source.pickle").read_bytes())
    beams = 1j ** np.outer(range(16), range(6))
    assert source.config == SystemConfig(**SMALL, beam_matrix=beams)
    np.testing.assert_array_equal(source.problems(1, seed=0)[0].channel, beams[:, :4])


@pytest.mark.parametrize(("name", "algorithm"), [("ppo", PPO), ("maskable", MaskablePPO)])
def test_saved_models_act_as_they_did(name, algorithm):
    model, known = algorithm.load(RELEASE / f"{name}.zip"), np.load(RELEASE / "actions.npz")
    actions, _ = model.predict(known[f"{name}_observations"], deterministic=True)
    np.testing.assert_array_equal(actions, known[f"{name}_actions"])


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="rounding may differ")
def test_a_seeded_channel_is_the_released_one_to_the_last_bit(old):
    np.testing.assert_array_equal(draw_channel(old["config"], 0), old["problem"].channel)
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
