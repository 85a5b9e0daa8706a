"""Tables as CSV files, as Markdown, and for a terminal of 80 columns."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.table import Table
from rich.text import Text

WIDTH = 80
_KEY_WIDTH = 40  # of the columns that name a line, together. Longer names are folded.

Row = Mapping[str, Any]
Format = tuple[str, str | Callable[[Any], str]]  # a heading, and how values are written
Column = tuple[str, Sequence[str]]  # a heading, and a cell for each line


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """A header, and a line for each row. None is an empty cell."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_cell, names := list(rows[0])))
        writer.writerows([_as_cell(row[name]) for name in names] for row in rows)


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula, so that gets a quote."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_risky else value


def markdown_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column names the rows, and the others are numbers. No cell is read as markup."""
    lines = [[_as_markdown(cell) for cell in row] for row in (headings, *rows)]
    lines.insert(1, ["---", *["---:"] * (len(headings) - 1)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _as_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$]", r"\\\g<0>", " ".join(text.split()))


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def table_of(
    rows: Sequence[Row],
    keys: Sequence[str],
    formats: Mapping[str, Format],
    title: str = "",
    caption: str = "",
) -> Table:
    """The `keys` name each row. Then come those of `formats` that any row has a value for."""
    columns = []
    for name, (heading, form) in formats.items():
        as_text = form.format if isinstance(form, str) else form
        cells = ["" if row.get(name) is None else as_text(row[name]) for row in rows]
        if any(cells):
            columns.append((heading, cells))
    table = fitted_table({key: [str(row[key]) for row in rows] for key in keys}, columns, title)
    table.caption = Text(caption) if caption else None
    return table


def fitted_table(
    keys: Mapping[str, Sequence[str]], columns: Sequence[Column], title: str = ""
) -> Table:
    """Columns that do not fit beside the first ones go on below them, with the keys again.

    An interval, or the mark on a time, stays beside the column before it.
    """
    widths = [min(_width(key), _KEY_WIDTH // len(keys)) for key in keys.items()]
    room = WIDTH - 2 - sum(widths) - 2 * len(keys)
    bands = next(
        bands
        for count in range(max(len(columns), 2), 1, -1)
        for bands in [list(_bands(columns, count))]
        if count == 2 or sum(2 + max(_width(b[i]) for b in bands) for i in range(count)) <= room
    )
    table = Table(title=Text(title) if title else None, box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1))
    for heading, width in zip(keys, widths, strict=True):
        table.add_column(Text(heading), max_width=width, overflow="fold")
    for heading, _ in bands[0]:
        table.add_column(Text(heading), justify="right", overflow="fold")
    for number, band in enumerate(bands):
        every = [*keys.items(), *band]
        if number:
            table.add_row()
            table.add_row(*(Text(heading) for heading, _ in every), style="table.header")
        for line in range(len(every[0][1])):
            table.add_row(*(Text(cells[line] if cells else "") for _, cells in every))
    return table


def _bands(columns: Sequence[Column], count: int) -> Iterator[list[Column]]:
    """So many columns each, some of which may be blank."""
    while columns:
        size = count - (len(columns) > count and columns[count][0].startswith(("±", "timed")))
        yield [*columns[:size], *[("", ())] * (count - len(columns[:size]))]
        columns = columns[size:]


def _width(column: Column) -> int:
    return max(map(cell_len, [column[0], *column[1]]))
