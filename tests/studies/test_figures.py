"""Figures and tables stay readable, and say what they show."""

import itertools
import re

import matplotlib
import numpy as np
import pytest
import rich
from matplotlib.text import Text

import jbqa
from jbqa_studies.figures.curves import Curve
from jbqa_studies.figures.names import BUILT_IN
from jbqa_studies.figures.panels import Panel
from jbqa_studies.sweeps.latex import latex_table
from support import SMALL


def first(problem):
    return [0, 1, 2], [3] * 3


def swept(grid, methods=None, solvers="rhc", **options):
    return jbqa.sweep(grid, methods, solvers=solvers, samples=3, **SMALL | options)


def texts_of(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.parametrize("count", [3, 12])
def test_long_names_stay_within_the_figure_and_off_each_other(count):
    names = [
        "W" * 70,
        "runs/2026/maskable_ppo_with_a_cosine_schedule/checkpoints/best_so_far/model",
    ]
    names += [
        rf"Method {i} with $\bar b={i}$ and quite a few more words after that" for i in range(7)
    ]
    grid = {"system": {f"A long name for system {i}": {"snr_db": i} for i in range(count)}}
    figure = swept(grid, dict.fromkeys(names, first)).plot()
    figure.draw_without_rendering()
    legend, axes = figure.legends[0].get_window_extent(), figure.axes[-1]
    assert legend.x0 >= 0 and legend.x1 <= figure.bbox.x1 and legend.y1 < axes.get_tightbbox().y0
    ticks = [tick.get_window_extent() for tick in axes.get_xticklabels()]
    assert all(left.x1 <= right.x0 for left, right in itertools.pairwise(ticks))
    assert axes.bbox.height > 0.8 * figure.dpi and not axes.collections


def test_a_built_in_method_has_one_style_that_no_other_has():
    assert BUILT_IN.keys() >= {*jbqa.METHODS, *jbqa.TRACKING_RULES}
    for kind in (jbqa.METHODS, jbqa.TRACKING_RULES):
        assert len({BUILT_IN[name].marker for name in kind}) == len(kind)
    result = swept({"snr_db": [0, 10]}, {"fmp": first}, "rhc,qafas")
    every, chosen = (
        result.plot(),
        result.plot(methods=["qafas"], labels={"qafas": "Q"}, bands=False),
    )
    (line,), own = chosen.axes[0].lines, every.axes[0].lines[0]
    assert (line.get_color(), line.get_label()) == (every.axes[0].lines[2].get_color(), "Q")
    assert own.get_label() == "fmp" and own.get_color() != BUILT_IN["fmp"].color
    assert every.axes[0].collections and not chosen.axes[0].collections
    with pytest.raises(ValueError, match="Did you mean 'qafas'"):
        result.plot(methods=["qafa"])


def test_a_share_names_its_reference_and_its_objective(tmp_path, capsys):
    result = swept({"snr_db": [0, 10]}, {"mine": first}, fairness=1)
    assert {"100% is Random beams (RHC)", "Share of objective"} < {
        *texts_of(result.plot(None, "share"))
    }
    rich.print(result.table())
    assert "objective relative to that of rhc" in " ".join(capsys.readouterr().out.split())
    assert "100\\% is Random" in (result.save(tmp_path, "share") / "sweep.tex").read_text("utf-8")
    assert result.rows()[0]["share_of"] == "rhc"


def test_values_keep_their_places():
    lines = swept({"csi_error_db": [None, -20, -5, 0]}).plot().axes[0].lines
    assert lines[0].get_xdata().tolist() == [-20, -5, 0] and lines[1].get_xdata() < -20
    for vector in (np.array([[0.0], [5.0]]), np.array([[0.0, 5.0]])):
        assert swept({"snr_db": vector}).grid == {"snr_db": [0, 5]}
    assert swept({"min_rate": [0, 1]}).rows("outage_probability")[0]["outage_probability"] == 0


def test_a_users_matplotlibrc_changes_no_file(tmp_path):
    result = swept({"snr_db": [0, 10]})
    result.save(tmp_path / "plain")
    own = {"pdf.use14corefonts": True, "text.usetex": True, "font.family": "serif"}
    with matplotlib.rc_context(own | {"savefig.bbox": "tight", "axes.facecolor": "red"}):
        result.save(tmp_path / "own")
        assert result.plot()._repr_png_().startswith(b"\x89PNG")
    for name in ("sweep.pdf", "sweep.png"):
        assert (tmp_path / "own" / name).read_bytes() == (tmp_path / "plain" / name).read_bytes()


def test_tables_of_bit_errors_and_times(tmp_path):
    curves = {"rhc": Curve(np.array([0.25, 2e-5]), np.array([0.01, 3e-5]))}
    table = latex_table(
        "snr_db", [0, 30], [Panel("", "ber", "BER", curves)], {"rhc": BUILT_IN["rhc"]}
    )
    assert r"$2.50^{+0.10}_{-0.10} \cdot 10^{-1}$ & $2.00^{+3.00}_{-2.00} \cdot 10^{-5}$" in table
    result = swept({"snr_db": [0, 10]})
    table = (result.save(tmp_path, "seconds") / "sweep.tex").read_text("utf-8")
    assert "the median" in table and len(re.findall(r"\$\d\.\d\d \\cdot", table)) == 2


def test_a_figure_that_fails_halfway_leaves_no_file(tmp_path, monkeypatch):
    def tear(figure, path, **options):
        path.write_bytes(b"%PDF")
        raise OSError("The disk is full.")

    result = swept({"snr_db": [0, 10]})
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", tear)
    with pytest.warns(UserWarning, match="could not be drawn"):
        result.save(tmp_path)
    assert {path.suffix for path in tmp_path.iterdir()} == {".csv", ".json", ".tex"}
