"""Splitting delimited text into a header and rows of numbers."""

import csv
import itertools
import logging
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.files.variables import FileError

logger = logging.getLogger("jbqa")

_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 60


class Grid(NamedTuple):
    header: list[str]  # lower case; blank where the file has none
    values: Array  # [rows, columns], real or complex
    written_complex: list[bool]  # for each column, whether any cell has an imaginary unit


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Layout(NamedTuple):
    delimiter: str
    header: list[str]
    used: list[int]  # the columns that hold numbers
    body: list[_Row]
    notes: list[str]  # on what is left out

    def written_complex(self) -> list[bool]:
        units = ("i", "j", "I", "J", "im")
        return [any(_cell(r, j).rstrip(") ").endswith(units) for r in self.body) for j in self.used]


def read_grid(text: str, file_name: str) -> Grid:
    """The table in the text, without titles, comments, blank rows and columns, or words."""
    lines = text.split("\n")
    if len(lines) > 4 * _SAMPLED_LINES and (grid := _read_quickly(lines, file_name)):
        return grid
    layout = _layout(list(enumerate(lines, 1)), file_name)
    for note in layout.notes:
        logger.warning(note)
    values = np.array([[_required(row, j, file_name) for j in layout.used] for row in layout.body])
    return Grid(layout.header, values, layout.written_complex())


def _read_quickly(lines: list[str], file_name: str) -> Grid | None:
    """Take the layout from both ends, and have NumPy parse the rest. None if it is irregular."""
    ends = [*range(2 * _SAMPLED_LINES), *range(len(lines) - _SAMPLED_LINES, len(lines))]
    try:
        layout = _layout([(i + 1, lines[i]) for i in ends], file_name)
    except FileError:
        return None
    first, delimiter, written = layout.body[0], layout.delimiter, layout.written_complex()
    body, width = lines[first.line - 1 :], len(first.cells)
    if first.line > _SAMPLED_LINES:
        return None
    has_commas = delimiter != "," and any("," in cell for row in layout.body for cell in row.cells)
    skips = len(layout.used) < width
    if has_commas or any(written) or skips:
        text = "\n".join(body).lower()
        if (has_commas and "." in text) or text.count("(") > text.count("j)") + text.count("i)"):
            return None
        text = text.replace(",", ".") if has_commas else text
        body = (text.replace("i", "j") if any(written) else text).split("\n")
        # With `usecols`, NumPy would overlook a row that is too long.
        if skips and (
            delimiter == " " or text.count(delimiter) != (width - 1) * sum(map(bool, body))
        ):
            return None
    try:
        values = np.loadtxt(
            body,
            complex if any(written) else float,
            comments=None,
            delimiter=None if delimiter == " " else delimiter,
            usecols=layout.used if skips else None,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return None
    if values.shape[1] != len(layout.used):
        return None
    for note in layout.notes:
        logger.warning(note)
    if any(written):
        written = np.logical_or(written, values.imag.any(axis=0)).tolist()
    return Grid(layout.header, values, written)


def _layout(lines: list[tuple[int, str]], file_name: str) -> _Layout:
    lines, notes = [(n, line) for n, line in lines if line.strip()], list[str]()
    delimiter = max(_DELIMITERS, key=lambda each: _score(lines[-_SAMPLED_LINES:], each))
    rows = [_Row(number, _split(line, delimiter)) for number, line in lines]
    rows = [row for row in rows if any(row.cells)]
    counts = Counter(
        _count_numbers(row.cells) for row in rows[-_SAMPLED_LINES:] if not _is_comment(row)
    )
    usual = max((count for count in counts if count), key=counts.__getitem__, default=0)
    # A first row with a typo in it is still a row of numbers, and is reported, not skipped.
    first = next((i for i, row in enumerate(rows) if _is_data(row, usual)), None) if usual else None
    if first is None or (first == len(rows) - 1 and _counts_up(rows[first])):
        found = (
            "only a header, and no rows of numbers below it"
            if len(rows) == 1
            else "no rows of numbers"
        )
        raise FileError(
            f"{file_name} has {found}, such as 0.5, 1+2i or (1+2j). Was the table empty when it "
            "was saved?"
        )
    if _is_numbered_header(rows, first, file_name, notes):
        first += 1
    body = [row for row in rows[first:] if not _is_comment(row)]
    names = _header(rows[:first], body, delimiter, usual)
    used = _value_columns(body, names, file_name, notes)
    _check_one_decimal_mark(body, used, file_name)
    return _Layout(delimiter, [_cell(names, j) for j in used], used, body, notes)


def _counts_up(row: _Row) -> bool:
    labels = [cell for cell in row.cells if _number(cell) is not None]
    return len(labels) > 2 and any(
        labels == [str(i + n) for n in range(len(labels))] for i in (0, 1)
    )


def _header(preamble: list[_Row], body: list[_Row], delimiter: str, usual: int) -> _Row:
    """The column names. Of two full rows above the numbers, the other is likely to be units."""
    full = [row for row in preamble[-2:] if sum(map(bool, row.cells)) >= max(2, usual - 1)]
    if not full:
        return _Row(0, [])
    row = max(reversed(full), key=lambda row: len(set(row.cells) - {""}))
    names = [name.lstrip("#% ").lower() for name in row.cells]
    if delimiter == " " and not names[0]:
        del names[0]
    if len(names) == len(body[0].cells) - 1 and body[0].cells[-1]:
        names.insert(0, "")  # R leaves out the name of its row names.
    return _Row(row.line, names)


def _value_columns(body: list[_Row], names: _Row, file_name: str, notes: list[str]) -> list[int]:
    """All but the columns of words, and those that have neither a name nor a value."""
    used = []
    for j in range(max(len(row.cells) for row in body)):
        filled = [cell for row in body if (cell := _cell(row, j))]
        if filled and all(_is_name(cell) and _number(cell) is None for cell in filled):
            notes.append(f"{file_name}: column {j + 1} is text, and is left out.")
        elif filled or _cell(names, j):
            used.append(j)
    return used


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # A sign with spaces around it is inside a number, as in MATLAB's 1 + 2i.
        line = re.sub(r"\s+([-+])\s+", r"\1", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # The line is one enormous field, so this is not its delimiter.
        return [line]
    return [cell.strip().strip("'") for cell in cells]


def _score(lines: list[tuple[int, str]], delimiter: str) -> int:
    """How many lines it cuts cleanly into numbers and words."""
    filled = ([cell for cell in _split(line, delimiter) if cell] for _, line in lines)
    return sum(
        len(cells) > 1 and 0 < _count_numbers(cells) >= len(cells) - sum(map(_is_name, cells))
        for cells in filled
    )


def _is_name(cell: str) -> bool:
    return cell[0].isalpha()


def _number(cell: str) -> complex | None:
    plain = re.sub(r"\s*([-+()])\s*", r"\1", cell.lower()).replace(",", ".").replace("+-", "-")
    if "_" in plain or re.fullmatch(r"\([^ij]*\)", plain):  # To a spreadsheet, (5) is -5.
        return None
    try:
        return complex(re.sub(r"\s*\*?(im|i|j)(?=\)?$)", "j", plain))
    except ValueError:
        return None


def _required(row: _Row, column: int, file_name: str) -> complex:
    cell = _cell(row, column)
    if (value := _number(cell)) is None:
        found = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
        raise FileError(
            f"{file_name}, line {row.line}, column {column + 1}: {found}. Every row needs the same "
            "columns, with values such as 0.5, 1+2i or (1+2j)."
        )
    return value


def _cell(row: _Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _count_numbers(cells: list[str]) -> int:
    return sum(_number(cell) is not None for cell in cells)


def _is_comment(row: _Row) -> bool:
    """Spreadsheet errors such as #N/A are values gone wrong, not comments."""
    return bool(re.match(r"%|#(?![A-Z/0]+[!?]?$)", row.cells[0]))


def _is_data(row: _Row, usual: int) -> bool:
    words = {cell.lower() for cell in row.cells}
    if (words >= {"re", "im"} or words >= {"i", "q"}) and all(map(_is_name, words - {""})):
        return False  # Alone, im and i would be the imaginary unit.
    numeric = sum(
        bool(re.match(r"[-+(. ]*\d(?!.*[a-zA-Z]{2})", c)) or _number(c) is not None
        for c in row.cells
    )
    return not _is_comment(row) and 2 * numeric >= usual


def _is_numbered_header(rows: list[_Row], first: int, file_name: str, notes: list[str]) -> bool:
    """Whether the first row of numbers only names the columns, as pandas' headers do."""
    row, below = rows[first], rows[first + 1 : first + _SAMPLED_LINES]
    labels = [cell for cell in row.cells if _number(cell) is not None]
    uses = Counter(labels)
    if not below or not all(map(str.isdecimal, labels)) or len(uses) < 2:
        return False
    counts_up = all(int(b) - int(a) == 1 for a, b in itertools.pairwise(uses))
    repeats = len(uses) < len(labels)
    if repeats and not (counts_up and len(set(uses.values())) == 1):  # unlike 0,0,1,1 for pairs
        return False
    if not row.cells[0] or row.cells[0].startswith(
        "Unnamed: 0"
    ):  # the corner above a column of row names
        return True
    numbers = [cell for other in below for cell in other.cells if _number(cell) is not None]
    stands_out = 2 * sum(cell.lstrip("+-").isdecimal() for cell in numbers) <= len(numbers)
    if stands_out and counts_up and not repeats:
        notes.append(f"{file_name}: line {row.line} numbers the columns, and is left out.")
        return True
    is_named = first > 0 and len(set(rows[first - 1].cells) - {""}) >= len(labels)
    if (stands_out or counts_up) and not is_named:
        raise FileError(
            f"{file_name}, line {row.line}: these whole numbers may be values, or may name the "
            f"columns. If they are values, write the first as {labels[0]}.0. If not, remove them."
        )
    return False


def _check_one_decimal_mark(body: list[_Row], used: list[int], file_name: str) -> None:
    """With both marks in a file, one of them groups thousands, and nothing says which."""
    found: dict[str, str] = {}
    for row in body:
        for cell in (_cell(row, j) for j in used):
            for mark in ".,":
                if mark in cell:
                    found.setdefault(mark, f"{cell[:40]!r} on line {row.line}")
    if len(found) == 2:
        raise FileError(
            f"{file_name} mixes decimal marks: {found['.']} and {found[',']}. Save it with one "
            "kind, and without thousands separators."
        )
