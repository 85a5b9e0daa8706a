"""CSV and its relatives: a matrix of complex cells or column pairs, or a row per entry."""

import dataclasses
import logging
import math
import re
from pathlib import Path

import numpy as np

from jbqa_env.arrays import Array, ComplexArray
from jbqa_env.config import SystemConfig
from jbqa_env.readers.cells import Grid, read_grid
from jbqa_env.readers.text import read_text
from jbqa_env.readers.variables import ChannelFileError, Variable, join_parts, part_of

logger = logging.getLogger("jbqa")

_AXIS_COLUMN = re.compile(r"(sample|time|antenna|user)s?([ _-]?(id|index|idx|no|number))?")
_POLAR_COLUMN = re.compile(r"(?<![a-z])(mag|amp|abs|phase|angle|arg)")
_ROW_NUMBER_NAMES = ("index", "id", "row", "n", "unnamed: 0")


def list_variables(path: Path, config: SystemConfig) -> list[Variable]:
    grid = read_grid(read_text(path), path.name)
    indices = {
        match[1]: j for j, name in enumerate(grid.header) if (match := _AXIS_COLUMN.fullmatch(name))
    }
    columns = [j for j in range(len(grid.header)) if j not in indices.values()]
    if len(columns) > 1 and _numbers_the_rows(grid, columns[0]):
        logger.warning(
            f"{path.name}: column {columns.pop(0) + 1} numbers the rows, and is left out."
        )
    values = _values(grid, _in_numbered_order(grid, columns), path.name)
    if not indices:
        unpaired = values.dtype == float and values.shape[1] % 2 == 0
        return [dataclasses.replace(Variable.of("", values), unpaired=unpaired)]
    if values.dtype == float:
        raise ChannelFileError(
            f"{path.name} has no imaginary parts. Name its columns in pairs, as re and im, or "
            "write values as 1+2i."
        )
    return [_by_index(grid, indices, values, path.name)]


def _numbers_the_rows(grid: Grid, column: int) -> bool:
    values = grid.values[:, column]
    if grid.written_complex[column] or len(values) < 2 or (values != values.round()).any():
        return False
    is_unnamed = any(grid.header) and not grid.header[column]  # as pandas leaves its index
    counts_up = values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(counts_up or is_unnamed or grid.header[column] in _ROW_NUMBER_NAMES)


def _in_numbered_order(grid: Grid, columns: list[int]) -> list[int]:
    """By the number in each name, if all have one. A sorted sheet has a10 ahead of a2."""
    numbers = {j: re.findall(r"\d+", grid.header[j]) for j in columns}
    if all(len(found) == 1 for found in numbers.values()):
        return sorted(columns, key=lambda j: int(numbers[j][0]))
    return columns


def _values(grid: Grid, columns: list[int], file_name: str) -> Array:
    """The columns as complex numbers, or as reals if nothing says how they pair up."""
    if any(grid.written_complex[j] for j in columns):
        # Spreadsheets write 1+0i as 1, so real cells are ordinary; a whole column is suspect.
        for j in columns:
            if not grid.written_complex[j] and grid.values[:, j].any():
                logger.warning(
                    f"{file_name}: column {j + 1} is real. Remove it unless it is a channel."
                )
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
    grid: Grid, indices: dict[str, int], values: ComplexArray, file_name: str
) -> Variable:
    """Rows that say where they belong. Several values in a row run over the unnamed axis."""
    names = list(indices)
    if values.shape[1] > 1:
        names += [name for name in ("antenna", "user") if name not in indices]
    if "antenna" not in names or len(names) != len(indices) + (values.shape[1] > 1):
        raise ChannelFileError(
            f"{file_name} has index columns for {' and '.join(indices)}, and {values.shape[1]} "
            "values in each row, which leaves the axes open. Use the columns antenna, user, re, im."
        )
    uniques = [np.unique(grid.values[:, j].real, return_inverse=True) for j in indices.values()]
    shape = tuple(len(labels) for labels, _ in uniques)
    places = np.ravel_multi_index([inverse for _, inverse in uniques], shape)
    if not math.prod(shape) == len(places) == len(np.unique(places)):
        raise ChannelFileError(
            f"{file_name} has {len(places)} rows, but needs exactly one for each of the "
            f"{math.prod(shape)} combinations of {' and '.join(indices)}."
        )
    ordered = values[np.argsort(places)].reshape(shape + values.shape[1:] * (values.shape[1] > 1))
    return dataclasses.replace(Variable.of("", ordered), axes=",".join(names))
