"""Generation in flat memory and linear time, and reading against what training consumes."""

import tempfile
import time
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader

from benchmarks.reporting import in_new_process, print_table, seconds
from jbqa_agents import train_imitation
from jbqa_datasets import open_dataset

_GENERATE = """
import time, jbqa_datasets, jbqa_env
jbqa_datasets.generate({path!r} + ".warm", jbqa_env.SystemConfig(), 1, solvers="rhc")
start = time.perf_counter()
jbqa_datasets.generate({path!r}, jbqa_env.SystemConfig(), {rows}, solvers="rhc")
print(time.perf_counter() - start)
"""


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: Path(folder) / f"{rows}.h5" for rows in (20_000, 200_000)}
        runs = {n: in_new_process(_GENERATE.format(path=str(p), rows=n)) for n, p in paths.items()}
        print_table(
            ["rows labeled by `rhc`", "seconds", "µs per row", "peak MB"],
            [
                [f"{rows:,}", f"{took:.1f}", f"{1e6 * took / rows:.0f}", f"{memory:.0f}"]
                for rows, ([took], memory) in runs.items()
            ],
        )
        training = _training_rate(paths[20_000], Path(folder) / "policy")
        rates = {"training": training} | {
            f"shuffled `DataLoader`, 2 workers, {method}": _reading_rate(paths[200_000], method)
            for method in ("fork", "spawn")
        }
        print_table(
            ["", "rows per second", "over training"],
            [[name, f"{rate:,.0f}", f"{rate / training:.1f}"] for name, rate in rates.items()],
        )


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
