"""Which of a table's columns hold its values, in which order, and how their parts pair up."""

import logging
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.files.cells import Grid
from jbqa_env.files.variables import FileError, join_parts, part_of

logger = logging.getLogger("jbqa")

_POLAR_COLUMN = re.compile(r"(?<![a-z])(mag|amp|abs|phase|angle|arg)")
_ROW_NUMBER_NAME = re.compile(r"index|id|row|n|level_0|unnamed: [\d.]+")


class Content(NamedTuple):
    """What a table is expected to hold."""

    noun: str  # for one column, in messages
    widths: tuple[int, ...] = ()  # so many complex columns belong together, whatever their names
    # Whether a real column belongs with the complex columns that are given second.
    admits: Callable[[Array, Array], bool] = lambda column, others: not column.any()


def content_columns(
    grid: Grid, columns: list[int], is_indexed: bool, file_name: str, content: Content
) -> list[int]:
    """Those of the columns that hold the content, in order. What is left out is logged."""
    for place, j in enumerate(columns):
        if len(columns) > 1 and numbers_the_rows(grid, j, is_first=place == 0):
            logger.warning(f"{file_name}: column {j + 1} numbers the rows, and is left out.")
            columns = [other for other in columns if other != j]
    if not columns:
        raise FileError(f"{file_name} has only indices. Add the columns re and im.")
    kept = _without_bystanders(grid, columns, is_indexed, file_name, content)
    if left := [grid.header[j] or f"column {j + 1}" for j in columns if j not in kept]:
        logger.warning(
            f"{file_name}: left out, as they are not {content.noun}s: {', '.join(left)}."
        )
    return _in_numbered_order(grid, kept)


def is_plain_index(grid: Grid, column: int) -> bool:
    """Whether a column that is left out says nothing about what its rows are."""
    name, steps = grid.header[column], np.diff(grid.values[:, column])
    return bool(_ROW_NUMBER_NAME.fullmatch(name) if name else (steps == 1).all())


def numbers_the_rows(grid: Grid, column: int, is_first: bool) -> bool:
    name, values = grid.header[column], grid.values[:, column]
    is_unnamed = any(grid.header) and not name  # as pandas leaves its index
    if not (is_first or _ROW_NUMBER_NAME.fullmatch(name)) or grid.written_complex[column]:
        return False
    if len(values) < 2 or (values != values.round()).any():
        return False
    counts_up = values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(counts_up or is_unnamed or _ROW_NUMBER_NAME.fullmatch(name))


def _without_bystanders(
    grid: Grid, columns: list[int], is_indexed: bool, file_name: str, content: Content
) -> list[int]:
    """Without real columns, such as positions, that stand beside a numbered series."""
    parts = {j: _part(grid.header[j], grid.header) for j in columns}
    stems = {j: re.sub(r"[\W\d_]", "", p[0] if p else grid.header[j]) for j, p in parts.items()}
    numbered = [j for j in columns if re.search(r"\d", grid.header[j])]
    sizes = Counter(stems[j] for j in numbered)
    written = [j for j in columns if grid.written_complex[j]]
    marked, halves = written or [j for j in columns if parts[j]], 1 if written else 2
    if not marked:
        bare = [j for j in numbered if sizes[stems[j]] > 3]
        return bare if 2 * len(bare) > len(columns) else columns

    if series := {stems[j] for j in marked if sizes[stems[j]] > halves}:
        examples = {stems[j]: grid.header[j] for j in reversed(marked)}
        if len(examples) > 1 and len(marked) / halves not in content.widths:
            raise FileError(
                f"{file_name} has several kinds of complex columns, such as "
                f"{' and '.join(map(repr, sorted(examples.values())[:3]))}. Remove those that are "
                f"not {content.noun}s, or number them all as one series, like h0, h1."
            )
        return sorted({*marked, *(j for j in numbered if stems[j] in series)})
    if is_indexed and len(marked) == halves and not numbered:  # a row per entry
        return marked
    # Spreadsheets write 1+0i as 1, so real cells are ordinary. A whole column is in doubt.
    for j in columns if written else ():
        if j not in written and not content.admits(grid.values[:, j], grid.values[:, written]):
            raise FileError(
                f"{file_name}: column {j + 1} is real, among complex ones. If it is a "
                f"{content.noun}, write one of its values like 1+0i. If not, remove it."
            )
    return columns


def _in_numbered_order(grid: Grid, columns: list[int]) -> list[int]:
    """By the numbers in each name, if all have as many. A sorted sheet has a10 ahead of a2."""
    numbers = {j: list(map(int, re.findall(r"\d+", grid.header[j]))) for j in columns}
    is_numbered = len({len(found) for found in numbers.values()}) == 1
    return sorted(columns, key=numbers.__getitem__) if is_numbered else columns


def column_values(grid: Grid, columns: list[int], file_name: str) -> Array:
    """The columns as complex numbers, or as reals if nothing says how they pair up."""
    if any(grid.written_complex[j] for j in columns):
        return grid.values[:, columns]
    for j in columns:
        if _POLAR_COLUMN.search(grid.header[j]):
            raise FileError(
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
        raise FileError(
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
