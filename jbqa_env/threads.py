"""Work spread over cores. Kernels release the GIL, so threads are enough."""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jbqa_env.checks import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

_PREFIX = "jbqa-worker"


def count_workers(workers: int | None) -> int:
    """`workers`, or one per core that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1, 4096)
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int | None = None
) -> list[Result]:
    """`function` of each item, in order. Inside another `thread_map`, it stays on its thread."""
    workers = count_workers(workers)
    if min(workers, len(items)) <= 1 or threading.current_thread().name.startswith(_PREFIX):
        return [function(item) for item in items]
    return list(_pool(workers).map(function, items))


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    """Kept between calls: a new thread can take longer to get a core than a batch of steps lasts."""
    return ThreadPoolExecutor(workers, thread_name_prefix=_PREFIX)


if hasattr(os, "register_at_fork"):  # Threads do not survive a fork, so a child makes its own.
    os.register_at_fork(after_in_child=_pool.cache_clear)
