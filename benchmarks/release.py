"""This checkout beside the last release: start-up, warm speed, and whether results are the same.

It needs the git history. The two take turns, each in processes and with a cache of its own.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.reporting import in_turns, print_table, seconds, spread

RELEASE = "088e023"

_ROOT = Path(__file__).parents[1]
_FOLDERS = (".", "oracle", "datasets", "agents", "scripts")
_FIRST_STEP = (
    "import gymnasium as g; e = g.make('jbqa_env:JBQA-v0'); e.reset(); "
    "e.step(e.action_space.sample())"
)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(Path(folder, "old"), filter="data")
        trees = {"old": Path(folder, "old"), "new": _ROOT}
        _start_up(trees, Path(folder))
        _warm(trees, Path(folder))


def _environment(tree: Path, cache: Path | str) -> dict[str, str]:
    path = os.pathsep.join(str(tree / folder) for folder in _FOLDERS)
    own = {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache), "OMP_NUM_THREADS": "1"}
    return {**os.environ, **own, "PYTHONDONTWRITEBYTECODE": ""}  # as after an installation


def _start_up(trees: dict[str, Path], folder: Path) -> None:
    def launch(side: str, code: str, is_cold: bool) -> float:
        cache = tempfile.mkdtemp(dir=folder) if is_cold else folder / f"cache-{side}"
        command, variables = [sys.executable, "-P", "-c", code], _environment(trees[side], cache)
        quiet = subprocess.DEVNULL
        return seconds(lambda: subprocess.run(command, env=variables, check=True, stderr=quiet))

    rows = []
    for side in trees:  # This fills the warm caches, and Python's own.
        launch(side, _FIRST_STEP, is_cold=False)
    for name, code, is_cold, rounds in (
        ("first step, empty cache", _FIRST_STEP, True, 3),
        ("first step, warm cache", _FIRST_STEP, False, 9),
        ("`import jbqa_env`", "import jbqa_env", False, 21),
    ):
        old, new = np.array(
            [[launch(side, code, is_cold) for side in trees] for _ in range(rounds)]
        ).T
        rows.append([name, spread(old), spread(new), spread(new / old)])
    print_table(["a new process", f"{RELEASE}, s", "now, s", "now over then"], rows)


def _warm(trees: dict[str, Path], folder: Path) -> None:
    command = [sys.executable, "-P", str(Path(__file__).with_name("workloads.py"))]
    with ExitStack() as stack:
        workers = {
            side: stack.enter_context(
                subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                    env=_environment(tree, folder / f"cache-{side}"),
                )
            )
            for side, tree in trees.items()
        }

        def ask(side: str, name: str = "") -> str:
            worker = workers[side]
            assert worker.stdin is not None and worker.stdout is not None
            if name:
                print(name, file=worker.stdin, flush=True)
            return worker.stdout.readline()

        old, new = (json.loads(ask(side)) for side in trees)
        rows = []
        for name in old:
            trials = {side: lambda s=side, n=name: float(ask(s, n)) for side in trees}
            times, (then, now) = in_turns(trials, 41), np.array([old[name], new[name]])
            change = f"{np.abs(now / then - 1).max():.0e}"
            rows.append([name, f"{1e3 * np.median(times['new']):.3g}"])
            rows[-1] += [spread(times["new"] / times["old"]), change]
    print_table(["warm", "ms", "now over then", "largest change of a result"], rows)
