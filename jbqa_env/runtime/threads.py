"""Work spread over threads. Kernels release the GIL, so these run side by side."""

import _thread
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

from jbqa_env.base.checks import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Context(threading.local):
    stops: tuple[list[bool], ...] = ()  # of each enclosing `thread_map`: filled once it has failed
    listener: Callable[[float], object] | None = None
    cores: int | None = None  # that the innermost `thread_map` has for each of its items


class _StoppedError(BaseException):
    """Unwinds work whose result nobody is waiting for."""


_context = _Context()


def count_workers(workers: int | None) -> int:
    """`workers`, or one per core that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1, 4096)
    return _count_cores()


@functools.cache
def _count_cores() -> int:
    import loky  # It heeds the affinity and a container's quota, but takes a while to import.

    return int(loky.cpu_count())


def own_cores() -> int:
    """Those that this work may use: all, or its part of the workers of an enclosing map."""
    return count_workers(_context.cores)


def is_in_a_map() -> bool:
    return bool(_context.stops)


def breathe(progress: float = 0.0) -> None:
    """Long work calls this now and then, with the part of it that has been done since.

    Ctrl-C reaches only the main thread. Here the others learn that their `thread_map` is over.
    """
    if any(_context.stops):
        raise _StoppedError
    if progress and _context.listener is not None:
        _context.listener(progress)


@contextmanager
def listening(listener: Callable[[float], object] | None) -> Iterator[None]:
    """Pass on the progress that solvers on this thread report."""
    before, _context.listener = _context.listener, listener
    try:
        yield
    finally:
        _context.listener = before


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int | None = None
) -> list[Result]:
    """`function` of each item, in order. The calling thread is one of the workers."""
    waiting, results, stop = deque(enumerate(items)), {}, list[bool]()
    stops, workers = (*_context.stops, stop), count_workers(workers)
    cores = max(1, workers // max(1, len(items)))

    def work() -> None:
        before = _context.stops, _context.cores
        try:
            _context.stops, _context.cores = stops, cores
            while not stop:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        except _StoppedError:
            if not stop:  # An outer map has failed, and not this one.
                raise
        except BaseException:
            stop.append(True)  # After an error or Ctrl-C, the others stop too.
            raise
        finally:
            _context.stops, _context.cores = before

    crew = Crew()
    try:
        crew.call(work, min(workers, len(items)) - 1)
        work()
        crew.wait()
    except BaseException:
        stop.append(True)
        crew.wait()
        raise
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
        for task in self._tasks:  # They stay listed, in case Ctrl-C cuts this short.
            task.end()
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            if task.error is not None:
                raise task.error


@contextmanager
def aside(work: Callable[[], None], stop: Callable[[], None]) -> Iterator[Callable[[float], bool]]:
    """Run `work` on a thread of its own, and yield a way to wait some seconds for its end.

    If the block is left early, `stop` is called, and has to end the work soon.
    """
    task, ended = _Task(work), SimpleQueue[None]()

    def run() -> None:
        task.run()
        ended.put(None)

    def has_ended(seconds: float) -> bool:
        with suppress(Empty):
            ended.get(timeout=seconds)
        return task.work is None

    try:
        _thread.start_new_thread(run, ())  # `Thread.start` waits on a lock that Ctrl-C can break.
        yield has_ended
    finally:
        stop()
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
