"""Decisions from MATLAB, joined results, and the table of several."""

import dataclasses
import re

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import jbqa
from jbqa_studies.suite.ranking import as_markdown, ranking
from support import ROOT

SMALL, PAPER = "proven-v1", "paper-v1"


def references(name, **changes):
    """The reference's decisions, as MATLAB would save them."""
    found = jbqa.load_task(name).allocations()
    own = {key: np.array([getattr(a, key) for a in found], float) for key in vars(found[0])}
    own |= {"codewords": own["codewords"] + 1, "index_base": 1} | changes
    return {key: value for key, value in own.items() if value is not None}


def checked(name, **changes):
    savemat("mine.mat", references(name, **changes))
    return jbqa.check_result("mine.mat", name)


def test_beams_are_columns_of_the_dft(workdir):
    jbqa.export_task("all-beams-v1", "task.mat")
    codewords = references("all-beams-v1")["codewords"]
    beams = np.take_along_axis(loadmat("task.mat")["codebook"], codewords.astype(int) - 1, 1)
    for given in (dict(beams=beams, codewords=None), dict(beams=beams[:, None])):
        assert checked("all-beams-v1", **given).shares("all-beams-v1") == pytest.approx(1)
    with pytest.raises(ValueError, match="row 1: codewords and beams disagree"):
        checked("all-beams-v1", beams=codewords)
    with pytest.raises(ValueError, match=r"the beams \[.*\] are not in this problem's codebook"):
        checked(PAPER, beams=references(PAPER)["codewords"], codewords=None)


def test_a_result_says_who_has_set_the_powers(workdir):
    assert checked(SMALL).rows()[0]["own_powers"] is True
    checked(SMALL, powers=None, noise_power=np.ones(5)).save("a.npz")
    assert jbqa.check_result("a.npz").rows()[0]["own_powers"] is False
    for name in ("Powers", "tx_power", "P"):
        with pytest.raises(ValueError, match=f"has {name}, but"):
            checked(SMALL, powers=None, **{name: np.zeros((64, 5))})


def test_an_error_counts_rows_as_the_file_does(workdir):
    bits = references(SMALL)["bits"]
    bits[6] = 8
    with pytest.raises(ValueError, match="row 7: bits sum to 32.*count from 1"):
        checked(SMALL, bits=bits)


def test_an_export_holds_every_setting_and_the_manual_lists_it(workdir):
    manual = (ROOT / "docs/reference/file-formats.md").read_text("utf-8")
    for name in ("estimate-v1", "sleep-v1"):
        jbqa.export_task(name, f"{name}.mat")
        file = loadmat(f"{name}.mat", simplify_cells=True)
        assert all(f"`{key}`" in manual for key in file if not key.startswith("__"))
    assert file["config"].keys() > jbqa.SystemConfig().to_dict().keys()
    assert np.isnan(file["config"]["snr_db"]) and list(file["config"]["snr_range"]) == [-10, 20]


def test_files_join_into_one_entry_with_a_mean(jbqa, workdir):
    from jbqa import check_result, export_task

    for name in (SMALL, PAPER):
        export_task(name, f"{name}-task.mat")
        savemat(f"{name}.mat", references(name, task_id=loadmat(f"{name}-task.mat")["task_id"]))
    jbqa(f"suite check {SMALL}.mat {PAPER}.mat --name Mine --out all.npz")
    assert check_result("all.npz").entries.keys() == {SMALL, PAPER}
    printed = jbqa(f"suite table all.npz --tasks {SMALL},{PAPER} --markdown")
    assert "| Mine | 100.0 | 100.0±0.0 | 100.0±0.0 | 1 |" in printed
    assert f"both have {PAPER}" in jbqa(f"suite check all.npz {PAPER}.mat", status=2)


def stored(name):
    return jbqa.check_result(ROOT / "leaderboard" / f"{name}.npz")


def test_a_partial_entry_is_ranked_on_its_own_tasks_and_a_genie_is_marked():
    def part(name, *tasks):
        result = stored(name)
        return dataclasses.replace(result, entries={task: result.entries[task] for task in tasks})

    tasks = [PAPER, "admission-v1"]
    # On paper-v1 alone, leverage has more than the mean of qafas, and less than its share there.
    results = [part("leverage", PAPER), part("rhc", *tasks), part("qafas", *tasks)]
    assert ranking(results, tasks)[0] == ["qafas", "leverage", "rhc"]
    assert ranking([stored("genie")], ["tracking-v1"])[0] == ["genie (sees the truth)"]
    with pytest.raises(ValueError, match="different methods: genie, hold"):
        jbqa.check_result([ROOT / "leaderboard" / f"{name}.npz" for name in ("genie", "hold")])


def test_a_lead_is_paired_and_names_stay_text():
    one, other = (jbqa.run_suite(name, SMALL) for name in ("leverage", "rhc"))
    gaps = (one.shares(SMALL) - other.shares(SMALL))[0]
    assert one.lead(other)[SMALL] == pytest.approx((gaps.mean(), 1.998341 * gaps.std(ddof=1) / 8))
    one.name = "<a> *b*\n|c|"
    assert r"| \<a\> \*b\* \|c\| |" in as_markdown([one], [SMALL])


def test_a_random_method_draws_from_the_task_and_the_row():
    first, second = jbqa.load_task(SMALL).problems(range(2))
    drawn = first.random_stream(0).random()
    first.channel = first.channel * (1 + 1e-15)
    assert first.random_stream(0).random() == drawn != second.random_stream(0).random()


def test_a_tracking_task_scores_the_objective_and_the_powers(workdir):
    task = jbqa.load_task("tracking-v1")
    found = task.score({"actions": task.allocations()[:1]}, {"reward": "relative"})
    assert found == pytest.approx(task.reference[:1])

    def mute(problem):
        return jbqa.Allocation(range(8), [3] * 8, np.zeros(12))

    jbqa.run_suite(mute, "tracking-v1", quick=True).save("a.npz")
    assert jbqa.check_result("a.npz").shares("tracking-v1").max() == 0


def test_commands_refuse_before_any_work_and_keep_the_rows_of_others(jbqa, workdir):
    (workdir / "file").touch()
    assert "Cannot write in" in jbqa("suite run rhc --out file/a.npz", status=2)
    assert "Cannot write in" in jbqa("sweep --vary snr_db=0 --out file/a", status=2)
    said = jbqa("sweep --vary n_subcarriers=2 --metric ber", status=2)
    assert "does not support n_subcarriers" in said and len(list(workdir.iterdir())) == 1
    assert re.search("qafas and rhc cannot", jbqa("suite run qafas rhc", status=2))
    (other := workdir / "r.npz.parts" / "other" / "rows-0-1.npy").parent.mkdir(parents=True)
    other.touch()
    jbqa(f"suite run rhc --task {SMALL} --quick --out r.npz")
    assert list(workdir.glob("r.npz.parts/*")) == [other.parent]
