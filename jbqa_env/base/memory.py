"""Refusing work that would not fit in memory, before it starts."""

import contextlib
import ctypes
import math
import os
import sys
from pathlib import Path

_SURELY_FITS = 2**28  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(size: float, what: str, advice: str) -> None:
    if size > _SURELY_FITS and size > (total := total_memory()):
        raise ValueError(
            f"{what} would take about {size / 1e9:,.1f} GB of memory, but there are only "
            f"{total / 1e9:,.1f} GB. {advice}"
        )


def total_memory() -> float:
    """In bytes: the machine's, or the limit of a container or of this process if that is less."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own size
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            limits.append(status[1])
    else:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(address_space)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" is no number, and no limit.
            limits.append(int(Path(path).read_bytes()))
    return min(limits)
