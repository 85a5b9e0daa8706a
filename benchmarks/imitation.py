"""Imitation of one label for each row, against imitation of its alternatives."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import jbqa
from benchmarks.reporting import print_table

_ROWS, _EPOCHS, _SEEDS = 500, 60, (1, 2, 3)


def run() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(2, get_context("spawn")) as pool,
    ):
        test = jbqa.generate(
            f"{folder}/test.h5", jbqa.SystemConfig(), 1000, solvers="search", seed=0
        )
        policies = {"one label": list[Path](), "8 alternatives": list[Path]()}
        for seed in _SEEDS:  # Each has its own rows too.
            one = jbqa.generate(
                f"{folder}/{seed}.h5", test.config, _ROWS, solvers="search", seed=seed
            )
            many = jbqa.generate(f"{folder}/{seed}-8.h5", one, alternatives=8)
            trained = pool.map(_train, [one.path, many.path], [seed, seed])
            for runs, path in zip(policies.values(), trained, strict=True):
                runs.append(path)
        shares = {
            name: [jbqa.compare(test, {name: run}, solvers=()).shares(name).mean() for run in runs]
            for name, runs in policies.items()
        }
        lead, half = jbqa.compare(test, policies, solvers=()).lead(
            "8 alternatives", "one label", "share"
        )
    rows = [[name, *(f"{x:.2%}" for x in (*own, np.mean(own)))] for name, own in shares.items()]
    print_table(["imitating", *(f"seed {seed}" for seed in _SEEDS), "mean"], rows)
    print(f"\nThe alternatives lead by {100 * lead:.2f} ± {100 * half:.2f} points.")


def _train(path: Path, seed: int) -> Path:
    jbqa.train_imitation(path, path.with_suffix(""), epochs=_EPOCHS, seed=seed)
    return path.with_suffix("")
