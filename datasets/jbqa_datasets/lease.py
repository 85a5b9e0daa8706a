"""Being the only writer in a folder, on any file system and from any host.

A lock ends with its process, however that ends. But shared disks may have no locks, or ones that
other hosts do not see. So the writer also keeps rewriting a file, and one that has stopped
changing was left behind. No clocks are compared.
"""

import contextlib
import errno
import logging
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

logger = logging.getLogger("jbqa")

FILES = ("lock", "lease")
BEAT_SECONDS = 1.0
PATIENCE_BEATS = 15


class TakenError(ValueError):
    """Another process holds the lease."""


class Lease:
    def __init__(self, folder: Path, purpose: str) -> None:
        self._lock, self._path = (folder / name for name in FILES)
        self._owner = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}"
        self._purpose = purpose

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock.open("ab") as file:
            self._acquire(has_lock=self._try_lock(file))
            released = threading.Event()
            heart = threading.Thread(target=self._beat, args=[released], daemon=True)
            try:
                heart.start()
                yield
            finally:
                released.set()
                if heart.is_alive():
                    heart.join()
                if self.is_mine():
                    self._path.unlink(missing_ok=True)

    def is_mine(self) -> bool:
        return self._read().startswith(self._owner)

    def check(self) -> None:
        """Raise `TakenError` if this process stood still so long that another took over."""
        if not self.is_mine():
            raise self._refusal()

    def _try_lock(self, file: IO[bytes]) -> bool:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError) as error:
            if getattr(error, "errno", None) in (errno.EAGAIN, errno.EACCES):
                raise self._refusal() from None
            return False
        return True

    def _acquire(self, has_lock: bool) -> None:
        if self._path.exists():
            self._outwait(self._read(), has_lock)
            self._path.unlink(missing_ok=True)
        try:
            with self._path.open("x", encoding="utf-8") as file:
                file.write(f"{self._owner} 0")
        except FileExistsError:
            raise self._refusal() from None

    def _outwait(self, found: str, has_lock: bool) -> None:
        host, process, *_ = *found.split(), "", ""
        if host == socket.gethostname() and (has_lock or _has_ended(process)):
            return
        seconds = PATIENCE_BEATS * BEAT_SECONDS
        logger.warning(f"Watching for {seconds:g} s whether {host} is still {self._purpose}.")
        for _beat in range(PATIENCE_BEATS):
            time.sleep(BEAT_SECONDS)
            if self._read() != found:
                raise self._refusal()

    def _beat(self, released: threading.Event) -> None:
        beats = 0
        while not released.wait(BEAT_SECONDS):
            beats += 1
            with contextlib.suppress(OSError), self._path.open("r+", encoding="utf-8") as file:
                if file.read().startswith(self._owner):
                    file.seek(0)
                    file.write(f"{self._owner} {beats}")

    def _read(self) -> str:
        try:
            return self._path.read_text(encoding="utf-8", errors="replace")
        except FileNotFoundError:
            return ""

    def _refusal(self) -> TakenError:
        return TakenError(
            f"Another process is {self._purpose}. Wait for it, or choose another name."
        )


def _has_ended(process: str) -> bool:
    if os.name != "posix" or not process.isdecimal():
        return False
    try:
        os.kill(int(process), 0)  # Signal 0 only asks.
    except OSError as error:
        return error.errno == errno.ESRCH
    return False
