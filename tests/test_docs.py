"""The Python in the README, the manual and examples/ runs as it stands."""

import json
import re
import runpy
import sys

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest
from sb3_contrib.common.maskable.utils import get_action_masks

from benchmarks.recipes import RECIPES
from jbqa_agents import TASKS
from jbqa_agents.storage import BUNDLED
from jbqa_cli.app import COMMANDS
from jbqa_env.system.config import FIELDS
from jbqa_env.system.variations import PARTS
from jbqa_oracle import METHODS, TRACKING_RULES
from jbqa_studies.sweeps.result import PLOTTED
from support import ROOT

DOCS = ROOT / "docs"
SOURCES = sorted([*DOCS.rglob("*.md"), *DOCS.glob("*.ipynb")])
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]
PAGES += [page for page in SOURCES if "_build" not in page.parts]


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def markdown(page):
    """A page's text. A notebook's code cells become fenced blocks."""
    text = page.read_text("utf-8")
    if page.suffix == ".md":
        return text
    forms = {"markdown": "{}\n", "code": "```python\n{}\n```\n"}
    cells = json.loads(text)["cells"]
    return "\n".join(forms[cell["cell_type"]].format("".join(cell["source"])) for cell in cells)


def python_blocks(page):
    """Each with the output that is shown after it, if any is."""
    return re.findall(r"(?ms)^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", markdown(page))


def prose(page):
    return re.sub(r"^```.*?^```", "", markdown(page), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=page_id)
def test_python_blocks_run_and_print_what_is_shown(page, workdir, monkeypatch, capsys):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: (plt.gcf().canvas.draw(), plt.close()))
    namespace = {}
    for block, shown in python_blocks(page):
        block = re.sub(r"learn\(\d+_000\)", "learn(2048)", block)  # Other tests show learning.
        block = block.replace("samples=100,", "samples=8,")
        exec(compile(block, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:  # A randomized solver may end elsewhere on another processor.
            assert re.sub(r"[\d.\s]+", " ", printed) == re.sub(r"[\d.\s]+", " ", shown)
            assert decimals_in(printed) == pytest.approx(decimals_in(shown), rel=0.06)


def decimals_in(text):
    return list(map(float, re.findall(r"\d+\.\d+", text)))


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_quickstart_is_stored_with_its_plots_and_no_errors():
    cells = json.loads((DOCS / "quickstart.ipynb").read_text("utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    plots = sum("image/png" in output.get("data", {}) for output in outputs)
    assert plots == markdown(DOCS / "quickstart.ipynb").count("plt.show()") > 0
    assert not any("traceback" in output or output.get("name") == "stderr" for output in outputs)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("reference/settings", FIELDS),
        ("reference/command-line", [f"jbqa {command}" for command in COMMANDS]),
        ("how-to/suite", TASKS),
        ("how-to/sweep", PLOTTED),
        ("model/solvers", METHODS),
        ("model/policy", [name for name in BUNDLED if "-tra" not in name]),
    ],
)
def test_the_reference_is_complete(page, names):
    text = prose(DOCS / f"{page}.md")
    assert [name for name in names if f"`{name}`" not in text] == []


def test_every_figure_is_shown():
    text = "".join(map(prose, PAGES))
    figures = (path for path in (DOCS / "figures").iterdir() if path.suffix != ".csv")
    assert [path.name for path in figures if f"figures/{path.name})" not in text] == []


def test_the_support_table_is_the_codes():
    groups = {}
    for part, accepted in PARTS.items():
        if refused := ", ".join(sorted(PARTS["Scoring"] - accepted)):
            groups.setdefault(refused, []).append(part if " " in part else f"`{part}`")
    table = "".join(f"| {', '.join(parts)} | {refused} |\n" for refused, parts in groups.items())
    assert table in (DOCS / "model" / "variations.md").read_text("utf-8")


@pytest.mark.parametrize("settings", ['{"fairness": 1}', '{"snr_db": -10}'])
def test_training_without_labels_beats_the_leverage_rule(settings, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train_without_labels", "80", settings, "48"])
    shares = runpy.run_path(str(ROOT / "examples" / "train_without_labels.py"))["shares"]
    assert shares["learned"] > shares["leverage"] > 0.8


def test_the_figures_of_a_paper(workdir, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_figures", "2"])
    runpy.run_path(str(script := ROOT / "examples" / "paper_figures.py"))
    figures = sorted(path.stem for path in workdir.glob("figures/*.pdf"))
    assert figures == ["bandwidth", "ber", "ee", "rates"]
    assert "Proposed &" in (workdir / "figures" / "ee.tex").read_text("utf-8")
    assert len(script.read_text("utf-8").splitlines()) < 60


def run_example(script, argument, monkeypatch, capsys):
    """Its variables, and the number that it prints last."""
    monkeypatch.setattr(sys, "argv", [script, argument])
    made = runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    return made, float(capsys.readouterr().out.split()[-1])


@pytest.mark.parametrize(
    ("script", "argument", "low", "high"),
    [
        ("dagger", "2", 10, 16),
        ("supervised_h5py", "", 0.1, 1.5),
        ("score_your_policy", "", 0.85, 1),
    ],
)
def test_examples(script, argument, low, high, labeled, monkeypatch, capsys):
    assert low < run_example(script, argument or str(labeled.path), monkeypatch, capsys)[1] < high


@pytest.mark.parametrize(
    ("script", "steps", "recipe"),
    [
        ("stock_ppo", "1024", "PPO, centered"),
        ("stock_ppo_tracking", "1024", "PPO, tracking"),
        ("stock_sac", "5200", "SAC"),
        ("stock_maskable_ppo", "1024", "MaskablePPO"),
        ("maskable_ppo", "1024", None),
    ],
)
def test_an_rl_example_prints_its_models_ee(script, steps, recipe, monkeypatch, capsys):
    made, printed = run_example(script, steps, monkeypatch, capsys)
    model, envs, found = made["model"], made.get("test", made["env"]), []
    observations = envs.reset()
    while len(found) < 3000:
        masks = {"action_masks": get_action_masks(envs)} if "maskable" in script else {}
        actions, _ = model.predict(observations, deterministic=True, **masks)
        observations, _, _, infos = envs.step(actions)
        found += [info["ee"] for info in infos if info.get("ee")]
    assert printed == pytest.approx(np.mean(found), rel=0.1)
    if recipe:  # The docs' figures for these come from the benchmark's twin.
        twin = RECIPES[recipe].model(model.env.batch.spec.id, 0)
        for name in [*RECIPES[recipe].settings, "n_envs"]:
            assert repr(getattr(model, name)) == repr(getattr(twin, name))


@pytest.mark.parametrize(
    ("command", "choices"),
    [("solve", METHODS), ("track", TRACKING_RULES), ("sweep", [*PLOTTED, "mrc", "lloyd-max"])],
)
def test_flags_list_their_choices(command, choices, jbqa, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 200)
    words = set(re.findall(r"[\w-]+", jbqa(f"{command} --help")))
    assert words >= {*choices}


@pytest.mark.parametrize("page", sorted((DOCS / "environments").glob("*.md")), ids=page_id)
def test_an_environments_page_has_its_spaces(page):
    text = page.read_text("utf-8")
    env = gym.make(text.split()[1])
    assert f"`{env.action_space}`" in text and f"`{env.observation_space}`" in text


def test_the_example_with_traffic_prints_its_models_cost(monkeypatch, capsys):
    made, printed = run_example("stock_ppo_traffic", "1024", monkeypatch, capsys)
    assert printed == pytest.approx(-made["report"].plays["PPO"].objective.mean(), abs=1e-3)
    assert printed > made["report"].summary()["always-on"]["cost"]  # It has hardly been trained.
