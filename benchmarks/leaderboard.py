"""Our own entries, and the tables that are made of all results in `leaderboard/`.

An entry that has a file is not run again. Remove the file to renew it.
"""

import re
from pathlib import Path
from typing import Any

from jbqa_agents import SuiteResult, check_result, run_suite
from jbqa_studies.suite.ranking import as_markdown, task_groups

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "leaderboard"
PAGE, README = ROOT / "docs" / "results" / "leaderboard.md", ROOT / "README.md"

_SOLVERS = "search fmp genetic qafas greedy-capacity interference-aware"
_SOLVERS += " max-magnitude leverage mmsqe-ba shc-search rhc"
_RULES = "genie delayed planner thompson greedy sweep first-candidates hold random"
_RULES += " foresight shortest-first max-weight always-on"
_SMALL = ["paper-v1", "low-snr-v1", "munich-v1", "proven-v1"]
# By name: the method, and the keywords of `run_suite`.
ENTRIES: dict[str, tuple[str, dict[str, Any]]] = {
    **{name: (name, {}) for name in f"{_SOLVERS} {_RULES}".split()},
    **{name: (name, {}) for name in ("pretrained", "pretrained-small")},
    **{name: (name, {}) for name in ("pretrained-tracker", "pretrained-traffic")},
    "shrinkage": ("shrinkage", {"tasks": ["estimate-v1"]}),  # Elsewhere it is `search`.
    "best-action": ("best-action", {"tasks": _SMALL}),  # It is slow.
    "exact": ("exact", {"tasks": ["proven-v1"]}),
    "pretrained-trust": ("pretrained-trust", {"tasks": ["estimate-v1"]}),
    "pretrained, best of 8": ("pretrained", {"best_of": 8}),
    "pretrained, polished": ("pretrained", {"polish": 1}),
}
_SINGLE, *_EPISODES = task_groups()
_HEADLINE = ("search", "pretrained, best of 8", "pretrained", "fmp", "qafas", "rhc")


def run() -> None:
    for name, (method, keywords) in ENTRIES.items():
        if not (path := path_of(name)).exists():
            run_suite(method, name=name, **keywords).save(path)
    for page, tables in tables_of(checked_results()).items():
        page.write_text(with_tables(page.read_text("utf-8"), tables), "utf-8")
        print(tables)


def path_of(name: str) -> Path:
    return FOLDER / f"{re.sub(r'[, ]+', '-', name)}.npz"


def checked_results() -> list[SuiteResult]:
    return [check_result(path) for path in sorted(FOLDER.glob("*.npz"))]


def tables_of(results: list[SuiteResult]) -> dict[Path, str]:
    parts = ["mean", *_SINGLE[:4], "time"], _SINGLE[4:8], _SINGLE[8:]
    tables = [as_markdown(results, _SINGLE, columns) for columns in parts]
    tables += (as_markdown(results, group, ["mean", *group, "time"]) for group in _EPISODES)
    few = [result for result in results if result.name in _HEADLINE]
    columns = "paper-v1", "all-beams-v1", "sleep-v1", "munich-v1"
    return {PAGE: "\n".join(tables), README: as_markdown(few, _SINGLE, columns)}


def with_tables(text: str, tables: str) -> str:
    before, _, rest = text.partition("<!-- leaderboard -->")
    _, _, after = rest.partition("<!-- /leaderboard -->")
    return f"{before}<!-- leaderboard -->\n\n{tables}\n<!-- /leaderboard -->{after}"
