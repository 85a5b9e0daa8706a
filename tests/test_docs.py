"""The Python in the README, the docs and examples/ runs as it stands."""

import re
import runpy
import sys

import pytest

from benchmarks.recipes import RECIPES
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda page: page.name)
def test_python_blocks_run(page, workdir):
    namespace = {}
    for block in python_blocks(page):
        block = block.replace("learn(100_000)", "learn(2048)")  # Other tests show that it learns.
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("script", "argument", "low", "high"),
    [
        ("stock_ppo", "1024", 3, 16),
        ("stock_sac", "5200", 3, 16),
        ("stock_maskable_ppo", "1024", 1, 16),
        ("maskable_ppo", "1024", 1, 16),
        ("dagger", "2", 10, 16),
        ("supervised_h5py", None, 0.1, 1.5),
        ("score_your_policy", None, 0.85, 1),
    ],
)
def test_examples(script, argument, low, high, labeled, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, argument or str(labeled.path)])
    made = runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    if script.startswith("stock_"):  # The docs' figures for these come from the benchmark's twin.
        model = made["model"]
        recipe = RECIPES[type(model).__name__]
        twin = recipe.model(model.env.batch.spec.id, 0)
        for name in [*recipe.settings, "n_envs"]:
            assert repr(getattr(model, name)) == repr(getattr(twin, name))
    assert low < float(capsys.readouterr().out.split()[-1]) < high
