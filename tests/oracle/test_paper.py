import shutil

import pytest

from jbqa_env import SystemConfig
from jbqa_oracle import solve_many
from jbqa_oracle.runner.intervals import half_interval
from jbqa_studies.paper import check_claims, reproduce
from jbqa_studies.paper.claims import to_markdown
from jbqa_studies.paper.tables import read_curves
from support import ROOT, problems

FIGURES = ROOT / "docs" / "figures"


def test_quick_mode_writes_what_the_solvers_give(tmp_path):
    claims = reproduce(tmp_path, SystemConfig(n_users=4), samples=3, quick=True, seed=2)
    assert len(claims) == 7 and len(list(tmp_path.glob("*.png"))) == 8
    curve = read_curves(tmp_path / "ee-vs-chains.csv")["phc"]
    values = [s.ee for s in solve_many(problems(3, 2, n_users=4, n_chains=4), "phc", 2)]
    assert (curve["ee"][0], curve["ee_ci95"][0]) == pytest.approx(
        (sum(values) / 3, half_interval(values)), rel=1e-5
    )


def test_the_interval_is_students():
    assert half_interval([1, 2, 3]) == pytest.approx(4.302653 / 3**0.5)


def test_the_docs_state_what_their_csv_files_say():
    page = ROOT / "docs" / "model" / "paper.md"
    assert to_markdown(check_claims(FIGURES)) in page.read_text("utf-8")


def test_a_claim_can_fail(tmp_path):
    folder = shutil.copytree(FIGURES, tmp_path / "figures")
    header, *rows = (folder / "ee-vs-snr.csv").read_text().splitlines()
    (folder / "ee-vs-snr.csv").write_text("\n".join([header, *reversed(rows)]))
    assert check_claims(folder)[0].verdict == "does not hold"
