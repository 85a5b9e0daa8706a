"""How many cores this process may use."""

import contextlib
import functools
import math
import os
from pathlib import Path


def count_cores() -> int:
    """Those that it may run on, but no more than a container's or a batch job's quota pays for."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, cgroup_quota())))


@functools.cache
def cgroup_quota(root: Path = Path("/")) -> float:
    """In cores: the tightest limit on this process's cgroup or any above it, in version 1 or 2."""
    quota = math.inf
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                # A container may see its own group as the top, under whatever name this gives it.
                mounts = {
                    root / "sys/fs/cgroup" / name for name in (controllers, controllers and "cpu")
                }
                own = Path(group.lstrip("/"))
                quota = min(
                    quota, *(_limit(m / each) for m in mounts for each in (own, *own.parents))
                )
    return quota


def _limit(group: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # "max" is no number, and no limit.
            time, period = map(
                int, " ".join((group / name).read_text("utf-8") for name in names).split()
            )
            return time / period if time > 0 else math.inf
    return math.inf
