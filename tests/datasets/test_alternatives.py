"""Alternatives against a full enumeration, and the batch that replays a dataset."""

import itertools
import os
import runpy
import subprocess
import sys

import gymnasium as gym
import h5py
import numpy as np
import pytest
import yaml

import jbqa
from jbqa_agents.training.imitation import Examples
from support import ROOT, SMALL

TINY = {"n_antennas": 16, "n_users": 4, "n_codewords": 5, "n_chains": 3, "max_bits": 4}

pytestmark = pytest.mark.usefixtures("workdir")


def all_rewards(problem):
    """By action, written as the set of its awake chains."""
    config, rewards = problem.config, {}
    env = gym.make("JBQA-v0", config=config).unwrapped
    env.reset(options={"problem": problem})
    ranges = map(range, config.bit_limits[0], config.bit_limits[1] + 1)
    choices = [bits for bits in itertools.product(*ranges) if sum(bits) <= config.bit_budget]
    orders = itertools.combinations if config.chains_are_alike else itertools.permutations
    for beams, bits in itertools.product(orders(range(config.n_codewords), 3), choices):
        rewards[awake(beams, bits)] = env.step(env.interface.to_action(beams, bits))[1]
    return rewards


def awake(codewords, bits):
    return frozenset((int(c), int(b)) for c, b in zip(codewords, bits, strict=True) if b)


@pytest.mark.parametrize(
    "settings", [{}, {"min_bits": 0}, {"max_bits": [1, 2, 4]}, {"csi_error_db": -5}]
)
def test_alternatives_are_near_the_best_of_all_actions(settings):
    config = jbqa.SystemConfig(**TINY | settings)
    data = jbqa.generate("d.h5", config, 6, solvers="search,rhc", alternatives=8, seed=0)
    ratios = []
    for index, row in enumerate(data):
        rewards, stored = all_rewards(data.problem(index)), row["alternatives/reward"]
        actions = list(map(awake, row["alternatives/codewords"], row["alternatives/bits"]))
        assert len(set(actions)) == 8 and all(np.diff(stored) <= 0)
        np.testing.assert_allclose(stored, [rewards[each] for each in actions], rtol=1e-7)
        assert stored[0] >= max(row["search/reward"], row["rhc/reward"]) * (1 - 1e-12)
        ratios.append(stored / sorted(rewards.values())[:-9:-1])
    assert np.mean(ratios) > 0.997 and not list(jbqa.verify(data))


def test_at_the_defaults_the_eighth_is_nearly_as_good(labeled):
    rewards = jbqa.generate("d.h5", labeled, alternatives=8)["alternatives/reward"]
    assert (rewards[:, 7] / rewards[:, 0]).mean() > 0.98
    assert (rewards[:, 0] >= labeled.best_labels()[2]).all()


def test_too_few_actions_or_none():
    config = jbqa.SystemConfig(**TINY | {"n_codewords": 3, "max_bits": 1, "avg_bits": 1})
    with pytest.raises(ValueError, match="only 1 different actions"):
        jbqa.generate("d.h5", config, 2, solvers="rhc", alternatives=2)
    with pytest.raises(ValueError, match="labels that choose codewords"):
        jbqa.generate("d.h5", jbqa.SystemConfig(**TINY), 2, solvers="fdc", alternatives=2)


@pytest.mark.parametrize(
    ("column", "message"), [("reward", "but should be"), ("bits", "infeasible")]
)
def test_verify_checks_them(column, message):
    jbqa.generate("d.h5", jbqa.SystemConfig(**TINY), 3, solvers="rhc", alternatives=3).close()
    with h5py.File("d.h5", "r+") as file:
        file[f"alternatives/{column}"][1, 2] = 9
    assert any(fault.row == 1 and message in fault.message for fault in jbqa.verify("d.h5"))


def test_one_label_is_chosen_by_its_reward_and_alternatives_are_weighted_by_theirs():
    config = jbqa.SystemConfig(snr_db=25)
    data = jbqa.generate("d.h5", config, 16, solvers="search,shc-search,qafas", seed=0)
    rewards, objectives = (
        [data[f"{m}/{n}"] for m in data.methods] for n in ("reward", "objective")
    )
    assert (np.argmax(rewards, 0) != np.argmax(objectives, 0)).any()
    np.testing.assert_array_equal(data.best_labels()[2], np.max(rewards, 0))
    replayed = jbqa.compare(data, solvers=()).scores["best label, replayed"].objective
    np.testing.assert_allclose(replayed, np.max(rewards, 0), rtol=1e-9)

    weights = Examples.of(jbqa.generate("more.h5", data, alternatives=4)).weights
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-6)
    assert (np.diff(weights) <= 0).all() and 0.05 < weights[:, 1].mean() < weights[:, 0].mean()


@pytest.mark.parametrize("mode", ["SameStep", "NextStep"])
@pytest.mark.parametrize("env_id", ["JBQA-v0", "JBQA-Continuous-v0", "JBQA-Sequential-v0"])
def test_a_batch_plays_each_row_once_and_knows_its_share(env_id, mode):
    source = jbqa.open_source(**SMALL, snr_range=(-10, 20), kappa=0.5)
    data = jbqa.generate("d.h5", source, 12, solvers="qafas,rhc", seed=0).select(slice(2, None))
    best = np.maximum(data["qafas/objective"], data["rhc/objective"])
    envs, played = data.make_vec(4, env_id, autoreset_mode=mode, reward="relative"), []
    first = envs.reset(seed=0)[1]["row"]
    while len(played) < 20:
        info = envs.step(envs.action_space.sample())[-1]
        paid = info.get("final_info", info)
        for i in np.flatnonzero(paid.get("_share", [])):
            played.append(row := paid["row"][i])
            allocation = jbqa.Allocation(*(paid[n][i] for n in ("codewords", "bits", "powers")))
            objective = jbqa.evaluate(data.problem(row), allocation).objective
            assert paid["share"][i] == pytest.approx(objective / best[row], rel=1e-7)
    assert sorted(played[:10]) == sorted(played[10:]) == list(range(10))
    assert played[:4] == first.tolist() == envs.reset(seed=0)[1]["row"].tolist()
    assert played[:10] != played[10:]


def test_stable_baselines_gets_the_share_too(labeled):
    envs = jbqa.JBQAVecEnv("JBQA-v0", 3, dataset=labeled)
    envs.reset()
    rows = [info["row"] for info in envs.reset_infos]
    infos = envs.step(np.array([labeled.action(row) for row in rows]))[-1]
    shares = labeled.best_labels()[2][rows] / labeled["search/objective"][rows]
    assert [info["row"] for info in infos] == rows
    np.testing.assert_allclose([info["share"] for info in infos], shares, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"snr_db": 0}, "Leave out snr_db"), ({"env_id": "JBQA-Tracking-v1"}, "cannot play them")],
)
def test_a_batch_refuses_what_would_falsify_its_shares(labeled, options, message):
    with pytest.raises(ValueError, match=message):
        labeled.make_vec(2, **options)


def test_the_example_closes_the_gap(monkeypatch, workdir):
    monkeypatch.setattr(sys, "argv", ["oracle_gap", "100"])
    gaps = list(runpy.run_path(str(ROOT / "examples" / "oracle_gap.py"))["gaps"].values())
    assert 0 < gaps[-1] < min(8, gaps[0]) and (workdir / "oracle-gap.png").exists()


_LOAD = """
import datasets, h5py, numpy as np
rows = datasets.load_dataset("hdf5", data_files="upload/a #1.h5")["train"]
with h5py.File("upload/a #1.h5") as file:
    assert rows[2]["alternatives"]["bits"] == file["alternatives/bits"][2].tolist()
    assert rows[1]["rhc"]["ee"] == file["rhc/ee"][1]
    np.testing.assert_array_equal(rows[0]["channel"]["imag"], file["channel"][0].imag)
assert len(datasets.load_dataset("upload")["train"]) == 3  # by its card
"""


def test_hugging_face_loads_a_file_and_its_card(jbqa, workdir):
    (workdir / "upload").mkdir()
    jbqa("generate 'upload/a #1.h5' --samples 3 --solvers rhc --alternatives 2 --channels munich")
    card = jbqa("info 'upload/a #1.h5' --card")
    assert yaml.safe_load(card.split("---\n")[1])["configs"][0]["data_files"] == "a #1.h5"
    for fact in ("OpenStreetMap", "| rhc/powers | (3, 12) | float64 | W |", "| kappa | 1.0 |"):
        assert fact in card
    (workdir / "upload" / "README.md").write_text(card, "utf-8")
    offline = {"HF_HOME": str(workdir / "hf"), "HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1"}
    subprocess.run([sys.executable, "-c", _LOAD], check=True, env=os.environ | offline)
