"""Progress bars on standard error, and tables on standard output."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, ProgressColumn, Task, TimeElapsedColumn
from rich.table import Table

from jbqa_env.runtime.compiler import is_compiling


class Bar(NamedTuple):
    advance: Callable[[float], None]  # by so many
    update: Callable[[int, int], None]  # to so many, of a total


@contextmanager
def progress_bar(description: str, total: int | None = None) -> Iterator[Bar]:
    """A bar that stays if the work succeeds, and is taken away to make room for an error."""
    columns = (
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        _Compiling(),
    )
    console = Console(stderr=True)
    with Progress(*columns, console=console, redirect_stdout=False) as progress:
        task, ended = progress.add_task(f"{description:<22}", total=total), threading.Event()
        if not console.is_terminal:
            threading.Thread(target=_log, args=[progress.tasks[0], ended], daemon=True).start()
        try:
            yield Bar(
                lambda count: progress.advance(task, count),
                lambda done, total: progress.update(task, completed=done, total=total),
            )
        except BaseException:
            progress.remove_task(task)
            raise
        finally:
            ended.set()


class _Compiling(ProgressColumn):
    """Says why a first run stands still."""

    def render(self, task: Task) -> str:
        return "compiling" * is_compiling()


def _log(task: Task, ended: threading.Event) -> None:
    """A file or a pipe cannot redraw a bar. It gets a line after two seconds, and then fewer."""
    pause = 2.0
    while not ended.wait(pause):
        done = f"{round(task.completed, 4):,.10g}" + (f" of {task.total:,}" if task.total else "")
        state = ", while compiling" * is_compiling()
        print(
            f"{task.description.strip()}: {done} after {task.elapsed:.0f} s{state}", file=sys.stderr
        )
        pause = min(2 * pause, 60)


def print_table(table: Table) -> None:
    """In 80 columns, even in a narrower terminal, which must not cut digits off."""
    Console(width=80).print(table)
