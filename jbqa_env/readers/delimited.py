"""CSV and its relatives: a matrix of complex cells or column pairs, or a row per entry."""

import itertools
import logging
import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from jbqa_env.arrays import Array, ComplexArray
from jbqa_env.config import SystemConfig
from jbqa_env.readers.cells import Grid, read_grid
from jbqa_env.readers.formats import PER_PATH_ADVICE
from jbqa_env.readers.text import read_text
from jbqa_env.readers.variables import ChannelFileError, Variable, join_parts, part_of

logger = logging.getLogger("jbqa")

# The axis that a column of indices stands for, by its name. Either end of a link may send.
_EITHER_END = "?"
_AXIS_COLUMNS = {
    "sample": "sample|snapshot|reali[sz]ation|trial",
    "subcarrier": "subcarrier|sc|tone|freq|frequency",
    "time": "time|frame|slot",
    "path": "path|tap",
    "antenna": "(bs[ _-]?)?(antenna|ant|element)",
    "beam": "beam",
    "user": "user|ue|ut",
    _EITHER_END: "(rx|tx|receiver|transmitter)([ _-]?(antenna|ant))?",
}
_POLAR_COLUMN = re.compile(r"(?<![a-z])(mag|amp|abs|phase|angle|arg)")
_PATH_WORD = re.compile(r"(?<![a-z])(aoa|aod|doa|dod|zoa|zod|toa|azimuth|zenith|elevation|delay)")
_ROW_NUMBER_NAME = re.compile(r"index|id|row|n|level_0|unnamed: [\d.]+")


def list_variables(path: Path, config: SystemConfig) -> list[Variable]:
    text = read_text(path)
    lists_paths = _PATH_WORD.search(text[:4096].lower())
    try:
        variable = _table(read_grid(text, path.name), path.name)
    except ChannelFileError as error:
        if lists_paths:
            raise ChannelFileError(
                f"{error}\nIt seems that {path.name} {PER_PATH_ADVICE}"
            ) from None
        raise
    if lists_paths and variable.kind == "real":
        raise ChannelFileError(f"{path.name} {PER_PATH_ADVICE}")
    return [variable]


def _table(grid: Grid, file_name: str) -> Variable:
    axes = {j: axis for j, name in enumerate(grid.header) if (axis := _axis_of(name))}
    indices = {j: axis for j, axis in axes.items() if not grid.written_complex[j]}
    columns = [j for j in range(len(grid.header)) if j not in indices]
    for place, j in enumerate(columns.copy()):
        if len(columns) > 1 and _numbers_the_rows(grid, j, is_first=place == 0):
            logger.warning(f"{file_name}: column {j + 1} numbers the rows, and is left out.")
            columns.remove(j)
    if not columns:
        raise ChannelFileError(
            f"{file_name} has only columns of indices. Add the columns re and im."
        )
    values = _values(
        grid, _in_numbered_order(grid, _channel_columns(grid, columns, file_name)), file_name
    )
    if not indices:
        return Variable.of("", values, unpaired=values.dtype == float and values.shape[1] % 2 == 0)
    if values.dtype == float:
        raise ChannelFileError(
            f"{file_name} has no imaginary parts. Name its columns in pairs, as re and im, or "
            "write values as 1+2i."
        )
    return _by_index(grid, indices, values, file_name)


def _axis_of(name: str) -> str | None:
    suffix = "s?([ _-]?(id|index|idx|no|num|number))?"
    return next(
        (a for a, words in _AXIS_COLUMNS.items() if re.fullmatch(f"({words}){suffix}", name)), None
    )


def _numbers_the_rows(grid: Grid, column: int, is_first: bool) -> bool:
    name, values = grid.header[column], grid.values[:, column]
    is_unnamed = any(grid.header) and not name  # as pandas leaves its index
    if not (is_first or _ROW_NUMBER_NAME.fullmatch(name)) or grid.written_complex[column]:
        return False
    if len(values) < 2 or (values != values.round()).any():
        return False
    counts_up = values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(counts_up or is_unnamed or _ROW_NUMBER_NAME.fullmatch(name))


def _channel_columns(grid: Grid, columns: list[int], file_name: str) -> list[int]:
    """The columns without real ones, such as positions, that stand beside a numbered series."""
    parts = {j: _part(grid.header[j], grid.header) for j in columns}
    stems = {
        j: re.sub(r"[\W\d_]", "", part[0] if part else grid.header[j]) for j, part in parts.items()
    }
    marked = [j for j in columns if grid.written_complex[j]] or [j for j in columns if parts[j]]
    numbered = Counter(stems[j] for j in columns if re.search(r"\d", grid.header[j]))
    series = {stems[j] for j in marked if numbered[stems[j]] > (2 if parts[j] else 1)}
    if not marked:
        series = {stem for stem, count in numbered.items() if 2 * count > len(columns)}
    outside = [j for j in columns if series and stems[j] not in series]
    if len(series) > 1 or set(outside) & set(marked):
        examples = {stems[j]: grid.header[j] for j in reversed(marked)}
        raise ChannelFileError(
            f"{file_name} has several kinds of complex columns, such as "
            f"{' and '.join(map(repr, sorted(examples.values())[:3]))}. Remove those that are not "
            "channels, or number them all as one series, like h0, h1."
        )
    if outside:
        listed = ", ".join(grid.header[j] or f"column {j + 1}" for j in outside)
        logger.warning(f"{file_name}: left out, as they are not in the numbered series: {listed}.")
    # Spreadsheets write 1+0i as 1, so real cells are ordinary. A whole column is in doubt.
    for j in columns if any(grid.written_complex) and not series else ():
        if not grid.written_complex[j] and grid.values[:, j].any():
            raise ChannelFileError(
                f"{file_name}: column {j + 1} is real, among complex ones. If it is a channel, "
                "write one of its values like 1+0i. If not, remove it."
            )
    return [j for j in columns if j not in outside]


def _in_numbered_order(grid: Grid, columns: list[int]) -> list[int]:
    """By the number in each name, if all have one. A sorted sheet has a10 ahead of a2."""
    numbers = {j: re.findall(r"\d+", grid.header[j]) for j in columns}
    if all(len(found) == 1 for found in numbers.values()):
        return sorted(columns, key=lambda j: int(numbers[j][0]))
    return columns


def _values(grid: Grid, columns: list[int], file_name: str) -> Array:
    """The columns as complex numbers, or as reals if nothing says how they pair up."""
    if any(grid.written_complex[j] for j in columns):
        return grid.values[:, columns]
    for j in columns:
        if _POLAR_COLUMN.search(grid.header[j]):
            raise ChannelFileError(
                f"{file_name} has the column {grid.header[j]!r}, whose unit it does not give. "
                "Convert magnitudes and phases to real and imaginary parts."
            )
    parts = {j: _part(grid.header[j], grid.header) for j in columns}
    if not any(parts.values()):
        return grid.values[:, columns].real

    # Among columns with the same stem, the n-th real one goes with the n-th imaginary one.
    imaginary = [j for j, part in parts.items() if part and part[1] == 1]
    pairs = []
    for j, part in parts.items():
        twin = next((i for i in imaginary if part and parts[i] == (part[0], 1)), None)
        if part and part[1] == 0 and twin is not None:
            imaginary.remove(twin)
            pairs.append((j, twin))
    for j in set(columns).difference(*pairs):
        raise ChannelFileError(
            f"{file_name}: column {j + 1}, {grid.header[j]!r}, is not half of a pair of real and "
            "imaginary columns. Remove it, or name the pairs like re_0, im_0."
        )
    real, imag = zip(*pairs, strict=True)
    return join_parts(grid.values[:, real].real, grid.values[:, imag].real)


def _part(name: str, header: list[str]) -> tuple[str, int] | None:
    """`part_of`, except that beside columns named Q, those named I are the real ones."""
    letter = r"(?<![a-z]){}(?![a-z])"
    if any(re.search(letter.format("q"), other) for other in header):
        name = re.sub(letter.format("q"), "im", re.sub(letter.format("i"), "re", name))
    return part_of(name)


def _by_index(
    grid: Grid, indices: dict[int, str], values: ComplexArray, file_name: str
) -> Variable:
    """Rows that say where they belong. Several values in a row run over the unnamed axis."""
    names, listed = list(indices.values()), " and ".join(grid.header[j] for j in indices)
    has_array = bool({"antenna", "beam"} & {*names})
    if values.shape[1] > 1:
        unnamed = ["antenna"] * (not has_array) + ["user"] * ("user" not in names)
        names += [_EITHER_END] if _EITHER_END in names else unnamed
    is_open = _EITHER_END in names
    if not (is_open or has_array or "antenna" in names) or len(names) != len(indices) + (
        values.shape[1] > 1
    ):
        raise ChannelFileError(
            f"{file_name} has index columns for {listed}, and {values.shape[1]} values in each "
            "row, which leaves the axes open. Use the columns antenna, user, re, im."
        )
    labels = [np.unique(grid.values[:, j].real) for j in indices]
    shape = tuple(map(len, labels))
    is_complete = math.prod(shape) == len(values)
    if is_complete:
        ranks = [
            each.searchsorted(grid.values[:, j].real)
            for each, j in zip(labels, indices, strict=True)
        ]
        places = np.ravel_multi_index(ranks, shape)
    if not is_complete or np.bincount(places).max() > 1:
        raise ChannelFileError(
            f"{file_name} has {len(values)} rows, but needs exactly one for each of the "
            f"{math.prod(shape)} combinations of {listed}."
        )
    ordered = np.empty_like(values)
    ordered[places] = values
    ordered = ordered.reshape(shape + values.shape[1:] * (values.shape[1] > 1))
    if not is_open:
        return Variable.of("", ordered, axes=",".join(names))
    readings = (
        ",".join(next(ends, "sample") if name == _EITHER_END else name for name in names)
        for ends in map(iter, itertools.permutations(sorted({"antenna", "user"} - {*names})))
    )
    advice = (
        f"Its columns {listed} do not say which end is the base station. Rename them antenna and "
        f"user, or name the axes in their order: {' or '.join(f'--axes {r}' for r in readings)}."
    )
    return Variable.of("", ordered, advice=advice)
