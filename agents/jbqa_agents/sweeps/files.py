"""A sweep's files: its tables, and the rule that it replaces only its own."""

import csv
import hashlib
import json
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jbqa_agents.evaluation.report import as_cell
from jbqa_env.base.outputs import OutputExistsError, commit
from jbqa_oracle.studies.curves import AXIS_NAMES, Curve, tick_of

NAMES = ("sweep.pdf", "sweep.png", "sweep.csv", "sweep.tex")

_RECEIPT = ".sweep.json"  # the hashes of what a sweep has written here
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # They would be read as part of the \\ before them.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
    | {"α": r"$\alpha$", "−": "$-$", "µ": r"$\mu$"}
)


def check_replaceable(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise OutputExistsError(f"{folder} is a file, but a sweep writes a folder.")
    written = _read_receipt(folder)
    for path in (folder / name for name in NAMES):
        if path.exists() and not (path.is_file() and _hash(path) in written):
            raise OutputExistsError(
                f"{path} was not written by a sweep, or has been edited since. Choose another "
                "folder, or remove it first."
            )


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Yield a folder to write `NAMES` into, which then take the place of an earlier sweep's."""
    check_replaceable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft.", dir=folder) as name:
        yield (draft := Path(name))
        # The receipt goes first and has the old files too, in case the renaming is cut short.
        paths = [place / name for place in (draft, folder) for name in NAMES]
        hashes = [_hash(path) for path in paths if path.exists()]
        (draft / _RECEIPT).write_text(json.dumps(hashes), "utf-8")
        for name in (_RECEIPT, *NAMES):
            commit(draft / name, folder / name)


def write_csv(path: Path, lines: Sequence[Mapping[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([lines[0], *(map(as_cell, line.values()) for line in lines)])


def latex_table(
    setting: str, values: Sequence[Any], panels: Mapping[str, Mapping[str, Curve]], metric: str
) -> str:
    """A `tabular` that needs no package, with a row for each method."""
    scale, unit = (100, " (%)") if metric == "share" else (1, "")
    head = [AXIS_NAMES.get(setting, setting), *(tick_of(v).replace(r"\$", "$") for v in values)]
    lines = [
        f"% {AXIS_NAMES[metric]}{unit}: the mean, and half of its 95% interval",
        rf"\begin{{tabular}}{{l{'r' * len(values)}}}",
        r"\hline",
        " & ".join(cell.translate(_LATEX) for cell in head) + r" \\ \hline",
    ]
    for title, curves in panels.items():
        if title:
            lines.append(
                rf"\multicolumn{{{len(head)}}}{{l}}{{\emph{{{title.translate(_LATEX)}}}}} \\"
            )
        for name, curve in curves.items():
            cells = (
                _estimate(scale * mean, scale * half) for mean, half in zip(*curve, strict=True)
            )
            lines.append(" & ".join([name.translate(_LATEX), *cells]) + r" \\")
        lines.append(r"\hline")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _estimate(mean: float, half: float) -> str:
    if math.isnan(mean):
        return "--"
    return f"${mean:.2f}$" if math.isnan(half) else rf"${mean:.2f} \pm {half:.2f}$"


def _read_receipt(folder: Path) -> list[str]:
    with suppress(OSError, ValueError, TypeError):
        return list(json.loads((folder / _RECEIPT).read_bytes()))
    return []


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
