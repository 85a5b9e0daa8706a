"""Large channel files: the memory that they take, and the speed of a long CSV."""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from benchmarks.reporting import in_new_process, in_turns, print_table, seconds, spread
from jbqa_env import open_source, read_channels

_COMMAND = """
import contextlib, io
from jbqa_cli.app import main
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
    main({arguments!r})
"""
_EPISODES = """
import gymnasium
envs = gymnasium.make_vec("jbqa_env:JBQA-v0", 64, channels={path!r}, autoreset_mode="SameStep")
envs.reset()
for _ in range(50):
    envs.step(envs.action_space.sample())
"""


def run() -> None:
    logging.getLogger("jbqa").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        header = ["peak MB", "`solve --samples 10`", "`generate --samples 2000`", "3,200 episodes"]
        print_table(header, _peaks(Path(folder)))
        _long_csv(Path(folder) / "entries.csv")


def _peaks(folder: Path) -> Iterator[list[str]]:
    block = open_source().rows(0, range(1000))[0].astype(np.complex64)
    for name, repeats in (("h.h5", 100), ("h.h5", 1000), ("h.npy", 100)):
        path, labels = folder / name, folder / "labels.h5"
        _write(path, block, repeats)
        solve = ["solve", str(path), "--samples", "10"]
        generate = [
            "generate",
            str(labels),
            "--channels",
            str(path),
            "--samples",
            "2000",
            "--solvers",
            "rhc",
        ]
        jobs = [_COMMAND.format(arguments=each) for each in (solve, generate)]
        peaks = [in_new_process(job)[1] for job in (*jobs, _EPISODES.format(path=str(path)))]
        yield [
            f"{path.stat().st_size / 1e6:,.0f} MB of `{path.suffix}`",
            *map("{:.0f}".format, peaks),
        ]
        path.unlink()
        labels.unlink()


def _write(path: Path, block: np.ndarray, repeats: int) -> None:
    shape = (len(block) * repeats, *block.shape[1:])
    if path.suffix == ".npy":
        np.save(path, np.broadcast_to(block, (repeats, *block.shape)).reshape(shape))
        return
    with h5py.File(path, "w") as file:
        stored = file.create_dataset("H", shape, block.dtype)
        for first in range(0, shape[0], len(block)):
            stored[first : first + len(block)] = block


def _long_csv(path: Path) -> None:
    channels = open_source().rows(0, range(400))[0]
    table = np.column_stack(
        [*np.indices(channels.shape).reshape(3, -1), channels.view(float).reshape(-1, 2)]
    )
    np.savetxt(path, table, "%d,%d,%d,%.8e,%.8e", header="sample,antenna,user,re,im", comments="")
    got = in_turns(
        {
            "ours": lambda: seconds(lambda: read_channels(path)),
            "numpy": lambda: seconds(lambda: np.loadtxt(path, delimiter=",", skiprows=1)),
        }
    )
    ratio = spread(got["ours"] / got["numpy"])
    print(f"\nA CSV of {len(table):,} rows takes {ratio} times as long as with `np.loadtxt`.")
