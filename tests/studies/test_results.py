"""The columns, metrics, figures and records that `compare` and `sweep` share."""

import csv
import json
import pickle
import warnings

import matplotlib
import numpy as np
import pytest
import scipy.stats

from jbqa_agents import compare, sweep
from jbqa_datasets import generate, verify
from jbqa_env import Allocation, CombinerAllocation, Problem, SystemConfig, __version__, open_source
from jbqa_oracle import register_solver, solve
from support import SMALL, textbook_rates

SYSTEM = SMALL | {"sample_rate": 2e8}
GRID, ROWS, POWERS = {"snr_db": [-5, 10]}, 12, np.array([0.01, 0.005, 0.002, 0.008])
PHASES = np.exp(2j * np.pi * np.random.default_rng(0).random((16, 3))) / 4


def fine(problem):
    return Allocation([0, 1, 2], [3] * 3, POWERS)


def coarse(problem):
    return Allocation([0, 1, 2], [1] * 3, POWERS)


def worst_rate(scores):
    return scores.rates.min(axis=-1)


def rates_at(snr_db, bits=3, combiner=None):
    drawn = open_source(**SYSTEM, snr_db=snr_db).problems(ROWS, seed=0)
    cases = [Problem(each.channel.astype("c8"), each.config) for each in drawn]
    combiners = [p.beams[:, :3] if combiner is None else combiner for p in cases]
    return np.array(
        [textbook_rates(p, w, [bits] * 3, POWERS) for p, w in zip(cases, combiners, strict=True)]
    )


def estimate(values):
    return values.mean(), scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values)


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.fixture(scope="module")
def result():
    return sweep(
        GRID, {"fine": fine, "coarse": coarse}, solvers="rhc", samples=ROWS, seed=0, **SYSTEM
    )


def test_the_columns_of_both_are_the_textbooks(tmp_path):
    methods, rates, least = {"fine": fine, "coarse": coarse}, rates_at(10), 0.05
    data = generate(
        tmp_path / "d.h5", open_source(**SYSTEM, min_rate=least), ROWS, solvers="rhc", seed=0
    )
    report = compare(data, methods, solvers=())
    swept = sweep({"min_rate": [least]}, methods, solvers="rhc", samples=ROWS, seed=0, **SYSTEM)
    watts = POWERS.sum() + 0.2 + 3 * (0.065 + data.config.adc_step_energy * 2e8 * 16)
    expected = {
        "ee": rates.sum(axis=1) / watts,
        "mbit_per_joule": 200 * rates.sum(axis=1) / watts,
        "jain": rates.sum(axis=1) ** 2 / (4 * (rates**2).sum(axis=1)),
        "outage": (rates < least).sum(axis=1),
        "all_rates_met": (rates >= least).all(axis=1) * 1.0,
    }
    assert 0 < expected["all_rates_met"].mean() < 1
    for line in (report.summary()["fine"], swept.summary()[0]):
        for name, values in expected.items():
            assert (line[name], line[f"{name}_ci95"]) == pytest.approx(estimate(values)), name
        assert line["seconds"] > 0
    lead = estimate(rates.sum(axis=1) - rates_at(10, 1).sum(axis=1))
    assert report.lead("fine", "coarse", "sum_rate") == pytest.approx(lead)
    assert np.ravel(swept.lead("fine", "coarse", "sum_rate")) == pytest.approx(lead)
    found = swept.summary("outage_probability")[0]["outage_probability"]
    assert found == pytest.approx((rates < least).mean())

    report.save(tmp_path / "report")
    facts = json.loads((tmp_path / "report/report.json").read_text("utf-8"))
    assert (facts["seed"], facts["config"]["min_rate"]) == (0, least)
    assert (facts["jbqa_version"], facts["solvers"]) == (__version__, {"rhc": {}})
    jain = [float(row["jain"]) for row in rows_of(tmp_path / "report/rows.csv")[:ROWS]]
    assert jain == pytest.approx(expected["jain"])


def test_what_is_drawn(result):
    rates = np.array([rates_at(snr_db) for snr_db in GRID["snr_db"]])

    def drawn(*args, **options):
        return result.plot(None, *args, **options).axes[0].lines[0].get_xydata().T

    assert drawn(worst_rate)[1] == pytest.approx(rates.min(axis=2).mean(axis=1))
    below = drawn("outage_probability", rate_threshold=0.7)
    assert below == pytest.approx(np.array([[-5, 10], (rates < 0.7).mean(axis=(1, 2))]))
    assert drawn("ee", x="sum_rate")[0] == pytest.approx(rates.sum(axis=2).mean(axis=1))
    ordered = np.array([np.sort(rates[0], axis=None), np.arange(1, 49) / 48])
    assert drawn("rates") == pytest.approx(ordered)
    for metric, message in [
        ("outage_probability", "needs rate_threshold"),
        ("energy", "Choose from: ee, share"),
        (lambda scores: scores.rates, "a value for each of 12 channels"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.plot(metric=metric)


def test_several_figures_in_a_folder_with_their_provenance(result, tmp_path):
    def ee(scores):
        return scores.rates.max(axis=-1)

    pickle.loads(pickle.dumps(result)).save(tmp_path, "rates", name="cdf")
    result.save(tmp_path, ee, x=worst_rate, name="own")
    assert len(list(tmp_path.glob("cdf.*"))) == len(list(tmp_path.glob("own.*"))) == 5
    row, rates = rows_of(tmp_path / "own.csv")[0], rates_at(-5)
    assert row["ee"] == rows_of(tmp_path / "cdf.csv")[0]["ee"]
    assert float(row["own_ee"]) == pytest.approx(rates.max(axis=1).mean())
    assert float(row["worst_rate"]) == pytest.approx(rates.min(axis=1).mean())
    facts = json.loads((tmp_path / "own.json").read_text("utf-8"))
    assert (facts["seed"], facts["samples"], facts["jbqa_version"]) == (0, ROWS, __version__)
    assert [point["config"]["snr_db"] for point in facts["points"]] == [-5, 10]
    with pytest.raises(ValueError, match="without its folder"):
        result.save(tmp_path, name="a/b")


def test_a_plot_that_fails_leaves_the_numbers(result, tmp_path, monkeypatch):
    result.save(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **options: 1 / 0)
    with pytest.warns(UserWarning, match="could not be drawn"):
        result.save(tmp_path, "jain")
    assert {path.suffix for path in tmp_path.glob("sweep.*")} == {".csv", ".json", ".tex"}


def test_a_negative_objective_has_a_report_without_shares(tmp_path):
    source = open_source(**SMALL, objective=lambda rates, watts: rates.sum(-1) - 100 * watts)
    report = compare(generate(tmp_path / "d.h5", source, 3, solvers="leverage", seed=0), solvers=())
    report.save(tmp_path / "report")
    line = rows_of(tmp_path / "report/report.csv")[0]
    assert float(line["objective"]) < 0 and not line["share"]
    assert len(list(tmp_path.glob("report/*.png"))) == 3


def test_a_grid_of_dictionaries():
    systems = {"low": {"snr_db": -5, "kappa": 0.5}, "high": {"snr_db": 10}}
    lines = sweep(
        {"system": systems}, {"a": fine}, solvers=(), samples=ROWS, seed=0, **SYSTEM
    ).summary()
    assert [(line["system"], line["sum_rate"]) for line in lines] == [
        (name, pytest.approx(rates_at(each["snr_db"]).sum(axis=1).mean()))
        for name, each in systems.items()
    ]
    assert lines[0]["objective"] == pytest.approx(lines[0]["ee"] * lines[0]["total_power"] ** 0.5)
    with pytest.raises(ValueError, match="kappa is both varied and fixed"):
        sweep({"system": systems}, kappa=1, seed=0)


@pytest.mark.parametrize(
    "grid", [{"max_power_dbm": [10, 20]}, {"cell_radius": [50, 99]}, {"sample_rate": [1e8, 1e9]}]
)
def test_the_noise_follows_a_swept_setting_only_on_request(grid):
    with pytest.raises(ValueError, match="snr_db=None for one noise power"):
        sweep(grid, solvers="rhc", samples=1, **SMALL)
    for chosen in ({"snr_db": 10}, {"config": SystemConfig(snr_db=10)}, {"noise_dbm": -90}):
        assert len(sweep(grid, solvers="rhc", samples=1, **SMALL, **chosen).points) == 2
    with warnings.catch_warnings(action="error"):
        sweep(grid, solvers="rhc", samples=1, snr_db=None, **SMALL)


def test_a_users_phase_shifters(tmp_path):
    def shifters(problem, rng=None):
        return CombinerAllocation(PHASES, [3] * 3, POWERS)

    register_solver("own", shifters, version="1")
    data = generate(tmp_path / "d.h5", open_source(**SYSTEM), ROWS, solvers="own,rhc", seed=0)
    given = {"policies": {"method": shifters}, "solvers": "own,rhc"}
    (point,) = sweep(
        {"snr_db": [10]}, samples=ROWS, seed=0, cache=tmp_path, **given, **SYSTEM
    ).points
    for table in (point.scores, compare(data, **given).results):
        for name in ("method", "own"):
            assert table[name]["rates"][0] == pytest.approx(rates_at(10, combiner=PHASES))
        assert (table["rhc"]["share"] == 1).all()
    assert not list(verify(data))


def test_phase_shifters_for_more_chains_than_antennas_are_refused():
    with pytest.raises(ValueError, match="phc: "):
        solve(open_source(n_antennas=4, oversampling=4).problems(1, seed=0)[0], "phc")


def test_names_keep_their_math_and_their_characters(tmp_path, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "axes.formatter.use_mathtext", True)
    methods = {r"Ours, $\bar b=3$": fine, "α & $5 or $6": coarse}
    result = sweep({"carrier": {1e6: {}, 4e6: {}}}, methods, solvers=(), samples=2, **SMALL)
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.simplefilter("ignore", DeprecationWarning)  # of an old Matplotlib's parser
        table = (result.save(tmp_path) / "sweep.tex").read_text("utf-8")
    assert r"Ours, $\bar b=3$ &" in table and r"$\alpha$ \& \$5 or \$6 &" in table
    assert "carrier & 1M & 4M" in table

    monkeypatch.setattr("jbqa_studies.figures.text._family_with", lambda signs: None)
    with pytest.warns(UserWarning) as caught:
        sweep(GRID, {"本文方法": fine}, solvers=(), samples=2, **SMALL).save(tmp_path, name="b")
    said = " ".join(str(each.message) for each in caught)
    assert "No installed font" in said and "XeLaTeX" in said
    assert rows_of(tmp_path / "b.csv")[0]["method"] == "本文方法"
