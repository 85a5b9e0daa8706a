"""Refusing work that would not fit in memory, before it starts."""

import contextlib
from pathlib import Path

import psutil

_SURELY_FITS = 2**28  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(size: float, what: str, advice: str, total: int = 0) -> None:
    """Refuse so many bytes if they exceed the `total`, which is the machine's by default."""
    if size > _SURELY_FITS and size > (total := total or total_memory()):
        raise ValueError(
            f"{what} would take about {size / 1e9:,.1f} GB of memory, but there are only "
            f"{total / 1e9:,.1f} GB. {advice}"
        )


def total_memory() -> int:
    """In bytes: the machine's, or the limit of a container or of this process if that is less."""
    limits: list[int] = [psutil.virtual_memory().total]
    if psutil.LINUX and (address_space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" is no number, and no limit.
            limits.append(int(Path(path).read_bytes()))
    return min(limits)
