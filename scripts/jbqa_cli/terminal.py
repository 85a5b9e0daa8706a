"""Progress bars on standard error, and tables on standard output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table


class Bar(NamedTuple):
    advance: Callable[[int], None]  # by so many
    update: Callable[[int, int], None]  # to so many, of a total


@contextmanager
def progress_bar(description: str, total: int | None = None) -> Iterator[Bar]:
    """A bar that stays if the work succeeds, and is taken away to make room for an error."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as progress:
        task = progress.add_task(f"{description:<22}", total=total)
        try:
            yield Bar(
                lambda count: progress.advance(task, count),
                lambda done, total: progress.update(task, completed=done, total=total),
            )
        except BaseException:
            progress.remove_task(task)
            raise


def print_table(table: Table) -> None:
    """At its full width, since a narrow terminal must not cut digits off."""
    Console(width=10_000).print(table)
