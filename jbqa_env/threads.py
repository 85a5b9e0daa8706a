"""Work spread over cores. Kernels release the GIL, so threads are enough."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from queue import SimpleQueue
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

    crew = Crew()
    try:
        crew.call(work, min(count_workers(workers), len(items)) - 1)
        work()
    finally:
        crew.wait()
    return [results[index] for index in range(len(items))]


class Crew:
    """Threads that help the caller with work that it could also finish alone.

    It avoids `concurrent.futures`, where Ctrl-C can leave a lock held and a thread stuck for good.
    """

    def __init__(self) -> None:
        self._pool = _pool(os.getpid())
        self._tasks: list[_Task] = []

    def __reduce__(self) -> tuple[type["Crew"], tuple[()]]:
        return Crew, ()

    @property
    def is_busy(self) -> bool:
        return any(task.work for task in self._tasks)

    def call(self, work: Callable[[], None], count: int) -> None:
        """Have `count` helpers run `work`. Those still busy from an earlier call count too."""
        if (pool := _pool(os.getpid())) is not self._pool:  # Threads do not survive a fork.
            self._pool, self._tasks = pool, []
        self._tasks = [task for task in self._tasks if task.work or task.error]
        for _ in range(count - len(self._tasks)):
            self._tasks.append(task := _Task(work))
            pool.submit(task, count)

    def wait(self) -> None:
        """Return when no helper is at work, or raise what one of them has raised."""
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.end()
        for task in tasks:
            if task.error is not None:
                raise task.error


class _Task:
    def __init__(self, work: Callable[[], None]) -> None:
        self.work: Callable[[], None] | None = work  # None once it is over
        self.error: BaseException | None = None
        self._running = threading.Lock()

    def run(self) -> None:
        with self._running:
            try:
                if self.work is not None:
                    self.work()
            except BaseException as error:
                self.error = error
            self.work = None

    def end(self) -> None:
        """Wait for it, or cancel it if it has not begun. So nested crews cannot deadlock."""
        with self._running:
            self.work = None


class _Pool:
    """Lasting threads: a new one can take longer to get a core than a batched step does to run."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[_Task] = SimpleQueue()
        self._size = 0

    def submit(self, task: _Task, size: int) -> None:
        """Queue the task, with at least `size` threads to serve the queue."""
        self._queue.put(task)
        while self._size < size:
            threading.Thread(target=self._serve, name="jbqa", daemon=True).start()
            self._size += 1

    def _serve(self) -> None:
        while True:
            self._queue.get().run()


@functools.cache
def _pool(process: int) -> _Pool:
    return _Pool()
