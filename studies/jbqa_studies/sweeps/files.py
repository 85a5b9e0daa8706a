"""A sweep's files: its tables, and the rule that it replaces only its own."""

import hashlib
import json
import math
import re
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jbqa_env.base.outputs import OutputExistsError
from jbqa_env.base.spelling import option
from jbqa_studies.figures.curves import AXIS_NAMES, Curve, tick_of
from jbqa_studies.figures.text import as_latex

SUFFIXES = (".json", ".pdf", ".png", ".csv", ".tex")  # The first says which sweep the rest are of.


def check_replaceable(folder: Path, name: str, varied: Collection[str]) -> None:
    """Refuse to write over anything but the unedited files of a sweep over the same settings."""
    if not (isinstance(name, str) and re.fullmatch(r"[^./\\:][^/\\:]*", name)):
        raise ValueError(f"name is a file's name without its folder, which {name!r} is not.")
    if folder.exists() and not folder.is_dir():
        raise OutputExistsError(f"{folder} is a file, but a sweep writes a folder.")
    written = _read_receipt(folder / f".{name}.json")
    for path in (folder / f"{name}{suffix}" for suffix in SUFFIXES):
        if path.exists() and not (path.is_file() and _hash(path) in written):
            raise OutputExistsError(
                f"{path} was not written by a sweep, or has been edited since. Choose another "
                "folder, or remove it first."
            )
        if path.exists() and (before := _varied_in(folder / f"{name}.json")) != {*varied}:
            raise OutputExistsError(
                f"{path} is of a sweep over {' and '.join(sorted(before)) or 'unknown settings'}. "
                f"Give this one another {option('name')} or folder, or remove that one first."
            )


@contextmanager
def replacing(folder: Path, name: str, varied: Collection[str]) -> Iterator[Path]:
    """Yield a folder to write files of this name into, which then replace an earlier sweep's."""
    check_replaceable(folder, name, varied)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft.", dir=folder) as place:
        yield (draft := Path(place))
        # A receipt has the hashes of what was written. It goes first and has the old files too,
        # in case the renaming is cut short.
        receipt, files = f".{name}.json", [f"{name}{suffix}" for suffix in SUFFIXES]
        paths = [each / file for each in (draft, folder) for file in files]
        (draft / receipt).write_text(json.dumps([_hash(p) for p in paths if p.exists()]), "utf-8")
        for file in (receipt, *files):
            if (draft / file).exists():
                (draft / file).replace(folder / file)
            else:  # An old figure must not stand beside new numbers.
                (folder / file).unlink(missing_ok=True)


def latex_table(
    setting: str, values: Sequence[Any], panels: Mapping[str, Mapping[str, Curve]], label: str
) -> str:
    """A `tabular` that needs no package, with a row for each method. `label` names the metric."""
    scale, unit = (100, " (%)") if label == AXIS_NAMES["share"] else (1, "")
    head = [AXIS_NAMES.get(setting, setting), *map(tick_of, values)]
    lines = [
        f"% {' '.join(label.split())}{unit}: the mean, and half of its 95% interval",
        rf"\begin{{tabular}}{{l{'r' * len(values)}}}",
        r"\hline",
        " & ".join(map(as_latex, head)) + r" \\ \hline",
    ]
    for title, curves in panels.items():
        if title:
            lines.append(rf"\multicolumn{{{len(head)}}}{{l}}{{\emph{{{as_latex(title)}}}}} \\")
        for name, curve in curves.items():
            cells = (
                _estimate(scale * mean, scale * half) for mean, half in zip(*curve, strict=True)
            )
            lines.append(" & ".join([as_latex(name), *cells]) + r" \\")
        lines.append(r"\hline")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _estimate(mean: float, half: float) -> str:
    """With two decimals, unless the number is too small or too large for those."""
    if not math.isfinite(mean):
        return "--"
    exponent = math.floor(math.log10(abs(mean))) if 0 < abs(mean) < 0.1 else 0
    places = 0 if abs(mean) >= 1000 else 2
    numbers = (f"{x / 10.0**exponent:.{places}f}" for x in (mean, half) if not math.isnan(x))
    text = r" \pm ".join(numbers)
    return rf"$({text}) \cdot 10^{{{exponent}}}$" if exponent else f"${text}$"


def _varied_in(record: Path) -> set[str]:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return set(json.loads(record.read_bytes())["points"][0]["point"])
    return set()


def _read_receipt(path: Path) -> list[str]:
    with suppress(OSError, ValueError, TypeError):
        return list(json.loads(path.read_bytes()))
    return []


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
