import csv
import json

import numpy as np
import pytest
import scipy.stats
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from jbqa_agents import compare, load_policy, train_imitation
from jbqa_datasets import generate
from jbqa_env import SystemConfig, evaluate, optimize_power
from support import SMALL


class AllOnOneBeam:
    """Is repaired to the strongest beams at 3 bits."""

    def predict(self, observation):
        return np.array([0] * 8 + [2] * 8), None


def test_the_numbers_and_their_files(labeled, tmp_path):
    report = compare(
        labeled, {"mine": AllOnOneBeam(), "net": load_policy()}, solvers=["mmsqe-ba"], best_of=4
    )
    report.save(tmp_path)
    lines = json.loads((tmp_path / "report.json").read_text())["methods"]
    assert list(lines) == [
        "mine",
        "net",
        "net, best of 4",
        "search",
        "mmsqe-ba",
        "rhc",
        "phc",
        "fdc",
        "best label, replayed",
    ]

    cases = [labeled.problem(row) for row in range(70)]
    scores = [evaluate(p, optimize_power(p, range(8), [3] * 8)) for p in cases]
    ee, best = np.array([score.ee for score in scores]), labeled.column("search/ee")
    expected = {
        "ee": ee.mean(),
        "ee_ci95": scipy.stats.ttest_1samp(ee, 0).confidence_interval().high - ee.mean(),
        "share": (ee / best).mean(),
        "share_p5": np.percentile(ee / best, 5),
        "share_worst": (ee / best).min(),
        "total_power": np.mean([score.total_power for score in scores]),
        "users_served": np.mean([(score.rates >= 0.1).sum() for score in scores]),
        "repair_rate": 1,
    }
    assert {key: lines["mine"][key] for key in expected} == pytest.approx(expected)
    assert lines["best label, replayed"]["ee"] == pytest.approx(
        labeled.column("search/reward").mean()
    )
    assert lines["net, best of 4"]["ee"] > lines["net"]["ee"] and lines["search"]["seconds"] > 0
    with (tmp_path / "report.csv").open() as file:
        assert {row["method"]: float(row["ee"]) for row in csv.DictReader(file)} == {
            k: v["ee"] for k, v in lines.items()
        }
    assert len(list(tmp_path.glob("*.png"))) == 3 and (tmp_path / "rates.pdf").exists()


def test_shares_go_by_the_objective_and_unfit_baselines_are_left_out(tmp_path, caplog):
    config = SystemConfig(**SMALL, kappa=0.2, avg_bits=4.5)
    data = generate(tmp_path / "d.h5", config, 5, solvers="search,mmsqe-ba", seed=0)
    report = compare(data)
    assert (
        list(report.scores)[:3] == ["fmp", "search", "mmsqe-ba"] and "Left out rhc" in caplog.text
    )
    expected = data.column("mmsqe-ba/objective") / data.column("search/objective")
    np.testing.assert_allclose(report.shares("mmsqe-ba"), expected, rtol=1e-4)


def test_sb3_models_play_in_their_own_environment(labeled):
    models = {
        "ppo": PPO("MlpPolicy", labeled.make_env(), seed=0),
        "masked": MaskablePPO("MlpPolicy", labeled.make_env("JBQA-Sequential-v0"), seed=0),
    }
    lines = compare(labeled, models, solvers=(), rows=6).summary()
    assert (lines["ppo"]["repair_rate"], lines["masked"]["repair_rate"]) == (1, 0)
    with pytest.raises(ValueError, match="observes shape"):
        compare(labeled, {"other": PPO("MlpPolicy", labeled.make_env(n_users=3))})


def test_it_warns_about_rows_that_were_trained_on(labeled, tmp_path):
    shared = generate(tmp_path / "d.h5", SystemConfig(snr_db=0), 9, solvers="rhc", seed=11)
    train_imitation(str(shared.path), tmp_path / "policy", epochs=1, width=8, rounds=1)
    with pytest.raises(ValueError, match="p was trained on 9 of these 70 test channels"):
        compare(labeled, {"p": load_policy(tmp_path / "policy")}, solvers=())


def test_scoring_through_a_receiver(labeled, tmp_path):
    with pytest.raises(ValueError, match='quantizer="uniform"'):
        compare(labeled, solvers=(), receiver="bit-true")
    config = SystemConfig(quantizer="uniform")
    labeled = generate(tmp_path / "d.h5", config, 4, solvers="search,rhc,phc", seed=11)
    report = compare(labeled.path, {"net": load_policy()}, solvers=(), rows=4, receiver="bit-true")
    lines = report.summary()
    for name in ("net", "search", "rhc"):
        assert 0.85 < lines[name]["measured_ee"] / lines[name]["model_ee"] < 1.15
        assert lines[name]["measured_ee"] != lines[name]["model_ee"]
    assert lines["phc"]["measured_ee"] is None
    with pytest.raises(ValueError, match="fdc has no codebook"):
        compare(labeled, solvers=["fdc"], receiver="bit-true")
