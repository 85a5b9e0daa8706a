"""How work scales with this machine's cores, and how much of it is serial."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np

import jbqa
from benchmarks.reporting import in_turns, print_table, seconds
from jbqa_env.runtime.driver import Driver
from jbqa_env.runtime.threads import count_workers

_ROWS_PER_SECOND = {"search": 180, "fmp": 10, "rhc": 8000}  # on one core, roughly
_SECONDS = 20  # of each core


def run() -> None:
    cores = count_workers(None)
    rows = [_labels(solver, cores) for solver in _ROWS_PER_SECOND]
    print_table(
        ["work", "per second, one core", f"{cores} cores", "ratio", "serial"],
        [*rows, _steps(256, cores), _steps(4096, cores)],
    )
    print(
        "\nSerial is the part of the processor's time that the main process takes while others "
        "label, or the part of a step that lies outside the kernels."
    )
    times = in_turns({"row": lambda: _label("rhc", 20_000, 1)[0], "step": _stepper(256, 1)}, 5)
    print(f"A row of `rhc` takes {np.median(times['row'] / times['step']):.2f} batched steps.")


def _labels(solver: str, cores: int) -> list[str]:
    count = _ROWS_PER_SECOND[solver] * _SECONDS
    _label(solver, 2, 1)
    (one, _), (every, serial) = _label(solver, count // 3, 1), _label(solver, count * cores, cores)
    return _row(f"labels of `{solver}`", one, every, None if solver == "rhc" else serial)


def _label(solver: str, count: int, workers: int) -> tuple[float, float]:
    """The seconds for each row, and this process's part of the work in the second half."""
    marks: list[tuple[float, float]] = []

    def mark(rows: int) -> None:
        marks.append((time.process_time(), time.perf_counter()))

    with tempfile.TemporaryDirectory() as folder:
        path, start = Path(folder) / "rows.h5", time.perf_counter()
        jbqa.generate(
            path, jbqa.SystemConfig(), count, solvers=solver, workers=workers, progress=mark
        ).close()
        mark(0)
    own, elapsed = np.subtract(marks[-1], marks[(len(marks) - 1) // 2])
    return (marks[-1][1] - start) / count, own / (elapsed * workers)


def _steps(count: int, cores: int) -> list[str]:
    one = _stepper(count, 1)
    times = in_turns({"one": one, "every": _stepper(count, cores)})
    with patch.object(Driver, "run"):
        outside = one()
    alone, every = (float(np.median(each)) for each in times.values())
    return _row(f"steps of {count:,} environments", alone, every, outside / alone)


def _stepper(count: int, workers: int) -> Callable[[], float]:
    envs = gym.make_vec("JBQA-v0", count, autoreset_mode="SameStep", workers=workers)
    envs.reset(seed=0)
    step = partial(envs.step, envs.action_space.sample())
    return lambda: seconds(step, 0.3) / count


def _row(work: str, one: float, every: float, serial: float | None) -> list[str]:
    share = "" if serial is None else f"{serial:.1%}"
    return [work, f"{1 / one:,.0f}", f"{1 / every:,.0f}", f"{one / every:.2f}", share]
