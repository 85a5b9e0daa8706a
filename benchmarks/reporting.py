"""Timing, and printing results as Markdown."""

import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import FloatArray
from jbqa_env.runtime.threads import count_workers

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def machine() -> str:
    from llvmlite.binding import get_host_cpu_name

    listing = Path("/proc/cpuinfo")
    model = (
        re.search(r"model name\s*: (.*)", listing.read_text("utf-8")) if listing.exists() else None
    )
    processor = f"{model[1] if model else platform.processor()} ({get_host_cpu_name()})"
    libraries = ", ".join(f"{p} {version(p)}" for p in ("numpy", "numba", "torch", "gymnasium"))
    return (
        f"{processor}, {count_workers(None)} cores, Python {platform.python_version()}, {libraries}"
    )


def seconds(work: Callable[[], object], at_least: float = 0.0) -> float:
    """Mean time of a call, over as many as fit in `at_least` seconds."""
    start, calls = time.perf_counter(), 0
    while calls == 0 or time.perf_counter() - start < at_least:
        work()
        calls += 1
    return (time.perf_counter() - start) / calls


def in_turns(trials: Mapping[str, Callable[[], float]], rounds: int = 7) -> dict[str, FloatArray]:
    """Each trial's result per round, after one round to warm up.

    Peers take turns, so a ratio within a round is spared most of a shared machine's drift.
    """
    results = np.array([[trial() for trial in trials.values()] for _ in range(1 + rounds)])
    return dict(zip(trials, results[1:].T, strict=True))


def spread(values: ArrayLike, form: str = ".3g") -> str:
    """The median, then the least and the greatest."""
    low, middle, high = np.percentile(np.asarray(values), [0, 50, 100])
    return f"{middle:{form}} ({low:{form}} to {high:{form}})"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def in_new_process(code: str) -> tuple[list[float], float]:
    """The numbers that the code prints, and the peak memory of its process in MB. Linux only."""
    # Not ru_maxrss, which starts from the parent's peak.
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    command = [sys.executable, "-c", f"{code}\n{peak}"]
    *numbers, kilobytes = map(float, subprocess.check_output(command).split())
    return numbers, kilobytes / 1e3
