"""The folder of an unfinished run: one writer at a time, and the same settings throughout."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import SoftFileLease, Timeout

from jbqa_env.base.outputs import is_draft

_LEASE = "lease"
_LEASE_SECONDS = 15.0  # after which a writer on another host counts as dead


@contextmanager
def only_writer(folder: Path, purpose: str) -> Iterator[SoftFileLease]:
    """Hold the folder's lease. Unlike a lock, that works on any shared disk and from any host."""
    folder.mkdir(parents=True, exist_ok=True)
    lease = SoftFileLease(folder / _LEASE, lease_duration=_LEASE_SECONDS, heartbeat_interval=1.0)
    try:
        held = lease.acquire(timeout=0.5)
    except Timeout:
        raise ValueError(
            f"Another process is {purpose}. Wait for it, or choose another name. If it has just "
            f"been killed on another host, try again in {_LEASE_SECONDS:g} s."
        ) from None
    with held:
        for draft in filter(is_draft, folder.iterdir()):  # of a writer that was killed
            draft.unlink()
        yield lease


def contents(folder: Path) -> set[str]:
    """The names in it, apart from those that a writer has only while it works."""
    return {each.name for each in folder.glob("*") if not is_draft(each)} - {_LEASE}


def check_same_run(folder: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse to resume under other settings. Those of the system are named one by one."""
    before, now = ({**each.get("config", {}), **each, "config": None} for each in (stored, wanted))
    for name in now | before:
        if before.get(name) != now.get(name):
            raise ValueError(
                f"{folder} holds an unfinished run with {name}={before.get(name)!r}, not "
                f"{now.get(name)!r}. Repeat its settings to resume, or remove it to start over."
            )
