"""The CSV files that the experiments write, and that figures and claims are made from."""

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import FloatArray
from jbqa_studies.tables import write_csv

# For each method, its columns by name.
Curves = dict[str, dict[str, FloatArray]]


def write_table(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    lines = [
        {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in row.items()}
        for row in rows
    ]
    write_csv(path, lines)


def read_curves(path: Path) -> Curves:
    by_method: dict[str, list[dict[str, str]]] = {}
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            by_method.setdefault(row.pop("method"), []).append(row)
    return {
        method: {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
        for method, rows in by_method.items()
    }
