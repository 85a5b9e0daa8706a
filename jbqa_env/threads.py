"""Work spread over cores. Kernels release the GIL, so threads are enough."""

import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from jbqa_env.checks import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")


def count_workers(workers: int | None) -> int:
    """`workers`, or one per core that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1, 4096)
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class Crew:
    """Up to `size` threads that help the caller with work that it could also finish alone."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._process = os.getpid()
        self._helpers: list[Future[None]] = []

    def __reduce__(self) -> tuple[type["Crew"], tuple[int]]:
        return Crew, (self.size,)

    def call(self, work: Callable[[], None], at_most: int) -> None:
        """Have helpers run `work`. Those that are still busy from an earlier call count too."""
        if self._process != os.getpid():  # Threads do not survive a fork.
            self._process, self._helpers = os.getpid(), []
        self._helpers = [each for each in self._helpers if not each.done() or each.exception()]
        for _ in range(min(self.size, at_most) - len(self._helpers)):
            self._helpers.append(_pool(self.size, self._process).submit(work))

    def wait(self) -> None:
        """Return when no helper is at work, or raise what one of them has raised."""
        # One that has not begun is not waited for, so a call from within a helper cannot deadlock.
        started = [each for each in self._helpers if not each.cancel()]
        wait(started)
        self._helpers = []
        for helper in started:
            helper.result()


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int | None = None
) -> list[Result]:
    """`function` of each item, in order. The calling thread is one of the workers."""
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # After an error or Ctrl-C, the others stop too.

    crew = Crew(count_workers(workers) - 1)
    try:
        crew.call(work, len(items) - 1)
        work()
    finally:
        crew.wait()
    return [results[index] for index in range(len(items))]


@functools.cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Kept between calls: a new thread can take longer to get a core than a batched step lasts."""
    return ThreadPoolExecutor(size, thread_name_prefix=f"jbqa-{process}")
