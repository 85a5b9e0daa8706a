"""Generating and joining in flat memory, reading, alternatives, and replaying."""

import functools
import itertools
import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
from torch.utils.data import DataLoader

from benchmarks.reporting import in_new_process, in_turns, print_table, seconds, spread
from jbqa_agents import train_imitation
from jbqa_datasets import Dataset, generate, open_dataset
from jbqa_env import SystemConfig

_GENERATE = """
import time, jbqa_datasets, jbqa_env
jbqa_datasets.generate({path!r} + ".warm", jbqa_env.SystemConfig(), 1, solvers="rhc")
start = time.perf_counter()
jbqa_datasets.generate({path!r}, jbqa_env.SystemConfig(), {rows}, solvers="rhc")
print(time.perf_counter() - start)
"""
_JOIN = """
import time, jbqa_datasets
start = time.perf_counter()
jbqa_datasets.concatenate_datasets({paths!r}, {out!r})
print(time.perf_counter() - start)
"""


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _large_files(Path(folder))
    with tempfile.TemporaryDirectory() as folder:
        _alternatives(Path(folder))
        _replaying(Path(folder))


def _large_files(folder: Path) -> None:
    sizes = {folder / "a.h5": 20_000, folder / "b.h5": 200_000, folder / "c.h5": 200_000}
    small, *large = map(str, sizes)
    work = [("`rhc` labels", n, _GENERATE.format(path=str(p), rows=n)) for p, n in sizes.items()]
    work.append(("joining", 400_000, _JOIN.format(paths=large, out=str(folder / "both.h5"))))
    rows = []
    for name, count, program in work:
        [took], memory = in_new_process(program)
        rows.append([name, f"{count:,}", f"{1e6 * took / count:.0f}", f"{memory:.0f}"])
    print_table(["", "rows", "µs per row", "peak MB"], rows)

    training = _training_rate(Path(small), folder / "policy")
    rates = {"training": training} | {
        f"shuffled `DataLoader`, 2 workers, {method}": _reading_rate(Path(large[0]), method)
        for method in ("fork", "spawn")
    }
    print_table(
        ["", "rows per second", "over training"],
        [[name, f"{rate:,.0f}", f"{rate / training:.1f}"] for name, rate in rates.items()],
    )


def _alternatives(folder: Path) -> None:
    paths = (folder / f"{number}.h5" for number in itertools.count())

    def labeled(settings: dict[str, Any], count: int, **options: Any) -> Dataset:
        return generate(next(paths), SystemConfig(**settings), count, solvers="search", **options)

    def times(settings: dict[str, Any], workers: int) -> str:
        label = functools.partial(labeled, settings, 64, seed=1, workers=workers)
        trials = {
            f"{n}": functools.partial(seconds, functools.partial(label, alternatives=n))
            for n in (0, 8)
        }
        took = in_turns(trials)
        return spread(took["8"] / took["0"])

    rows = []
    for settings in ({}, {"snr_db": -10}, {"n_codewords": 64}, {"min_bits": 0}):
        rewards = labeled(settings, 200, alternatives=8, seed=2).column("alternatives/reward")
        eighth = f"{(rewards[:, -1] / rewards[:, 0]).mean():.1%}"
        rows.append([str(settings), eighth, times(settings, 1), times(settings, 2)])
    print_table(["8 alternatives", "eighth over first", "time, one thread", "two threads"], rows)


def _replaying(folder: Path) -> None:
    data = generate(folder / "replayed.h5", SystemConfig(), 20_000, solvers="rhc")
    batches = {
        "replaying": data.make_vec(256, autoreset_mode="SameStep"),
        "drawing": gym.make_vec("JBQA-v0", 256, autoreset_mode="SameStep"),
    }
    trials: dict[str, Any] = {}
    for name, envs in batches.items():
        envs.reset(seed=0)
        step = functools.partial(envs.step, envs.action_space.sample())
        trials[name] = functools.partial(seconds, step, 0.5)
    took = in_turns(trials)
    print(f"\nA replaying batch steps {spread(took['drawing'] / took['replaying'])} times as fast.")


def _training_rate(path: Path, out: Path) -> float:
    """Of the gradient steps alone, with all rows already in memory."""
    data, stamps = open_dataset(path), []
    train_imitation(data, out, epochs=1, progress=lambda *_: stamps.append(time.perf_counter()))
    return len(data) / (stamps[-1] - stamps[0])


def _reading_rate(path: Path, start_method: str) -> float:
    """Over one epoch, the start of the workers included."""
    data: Any = open_dataset(path)
    loader = DataLoader(data, 64, shuffle=True, num_workers=2, multiprocessing_context=start_method)
    return len(data) / seconds(lambda: sum(1 for _ in loader))
