"""Numbered rows of work, done in blocks on all cores.

Work begins on threads, which start at once. But each row's Python holds the GIL, which limits
`search` to about four cores. So once it has become long, it goes on in processes.
"""

import functools
import itertools
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Literal, NamedTuple, Self

import psutil

from jbqa_env.base.memory import total_memory
from jbqa_env.runtime.threads import count_workers, thread_map

_SHORT_SECONDS = 0.2  # A block that takes less is followed by a larger one.
_LONG_SECONDS = 6.0  # of work on threads. Processes take a second or two to start.
_PROCESS_BYTES = 2**29  # that are allowed for each
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

Nature = Literal["local", "portable", "compiled"]


class Work(NamedTuple):
    """How some rows are worked off.

    Attributes:
        block: for some rows, the function of a number of threads that gives their result.
        first: the rows in the first block, which runs by itself.
        most: that a block may grow to.
        nature: "local" if it runs a user's code, which must stay in this process. "portable" if
            its functions can be pickled. "compiled" if they hardly need the GIL, so that whole
            blocks run side by side on threads.
        keep: is given each block's rows and result as soon as it is finished, on any thread.
    """

    block: Callable[[range], Callable[[int], Any]]
    first: int
    most: int
    nature: Nature = "local"
    keep: Callable[[range, Any], object] = lambda rows, result: None


class Cores:
    """A context whose processes, if it starts any, end with it."""

    def __init__(self, workers: int | None) -> None:
        self.count = count_workers(workers)
        self._seconds_on_threads = 0.0
        self._pool: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    def map(self, work: Work, gaps: Iterable[range]) -> Iterator[tuple[range, Any]]:
        """The rows and the result of each block of these rows, in order."""
        left, size, width = deque(gap for gap in gaps if gap), work.first, 1
        is_first = True  # It may have to load its kernels, so its time says little.
        while left:
            start, wave = time.monotonic(), list(itertools.islice(_blocks(left, size), width))
            calls = [(rows, work.block(rows)) for rows in wave]
            finish = functools.partial(_finish, work, self.count // len(wave))
            results = thread_map(finish, calls, self.count)
            seconds = time.monotonic() - start
            yield from zip(wave, results, strict=True)
            if work.nature == "compiled":
                width = self.count
            elif work.nature == "portable" and self.count > 1 and not is_first:
                self._seconds_on_threads += seconds
                each = seconds / len(wave[0])
                to_come = each * sum(map(len, left))
                if to_come > max(_LONG_SECONDS - self._seconds_on_threads, self._least_worth):
                    size = max(1, min(work.most, int(2 * _SHORT_SECONDS / (each * self.count))))
                    yield from self._in_processes(work, _blocks(left, size))
            if seconds < _SHORT_SECONDS:
                size = max(size, min(2 * len(wave[0]), work.most))
            is_first = False

    @property
    def _least_worth(self) -> float:
        """The seconds of work that are worth handing over."""
        return _LONG_SECONDS / 3 if self._pool is None else _SHORT_SECONDS

    def _in_processes(self, work: Work, blocks: Iterator[range]) -> Iterator[tuple[range, Any]]:
        import loky

        count = max(1, min(self.count, total_memory() // _PROCESS_BYTES))
        self._pool = self._pool or loky.ProcessPoolExecutor(
            count, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        unreported: deque[tuple[range, Future[Any]]] = deque()
        running: dict[Future[Any], range] = {}
        try:
            while True:  # The others go on beside a slow block, such as a hard proof.
                for rows in itertools.islice(blocks, 4 * count - len(running)):
                    running[future := self._pool.submit(work.block(rows), 1)] = rows
                    unreported.append((rows, future))
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    work.keep(running.pop(future), future.result())
                while unreported and unreported[0][1] not in running:
                    rows, future = unreported.popleft()
                    yield rows, future.result()
        except loky.BrokenProcessPool:
            raise ChildProcessError(
                "A worker process has died, perhaps for lack of memory. Use fewer workers."
            ) from None


def _blocks(left: deque[range], size: int) -> Iterator[range]:
    """Blocks of up to this size, each taken from the rows that are left when it is asked for."""
    while left:
        gap = left.popleft()
        if gap[size:]:
            left.appendleft(gap[size:])
        yield gap[:size]


def _finish(work: Work, threads: int, call: tuple[range, Callable[[int], Any]]) -> Any:
    work.keep(call[0], result := call[1](threads))
    return result


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
