"""Work spread over cores. Kernels release the GIL, so threads are enough."""

import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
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
    workers = count_workers(workers)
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

    helpers = [_pool(workers - 1).submit(work) for _ in range(min(workers, len(items)) - 1)]
    try:
        work()
    finally:
        # One that has not begun is not waited for, so a call from within a worker cannot deadlock.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [results[index] for index in range(len(items))]


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    """Kept between calls: a new thread can take longer to get a core than a batched step lasts."""
    return ThreadPoolExecutor(workers, thread_name_prefix="jbqa")


if hasattr(os, "register_at_fork"):  # Threads do not survive a fork, so a child makes its own.
    os.register_at_fork(after_in_child=_pool.cache_clear)
