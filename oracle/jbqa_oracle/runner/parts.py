"""A folder of finished rows, from which a run resumes.

A part is written under another name and then renamed, and it ends in a checksum that covers its
key and its place. So one that is torn, damaged or under another's name is never used.
"""

import contextlib
import json
import logging
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.base.outputs import replacing
from jbqa_env.runtime.threads import thread_map

logger = logging.getLogger("jbqa")


class Parts:
    """Several processes may share the folder, so parts may overlap.

    Args:
        name: begins the names of the files. It tells apart the series that share a folder.
    """

    def __init__(self, folder: Path, key: Mapping[str, Any], name: str = "rows") -> None:
        self.folder, self._key, self._name = folder, json.dumps(key, sort_keys=True), name

    def read(self, count: int, workers: int = 1) -> Iterator[tuple[range, Array]]:
        """The sound parts in order, cut down to the rows below `count` that no earlier one has."""
        pattern = rf"{self._name}-(\d+)-(\d+)\.npy"
        names = (re.fullmatch(pattern, path.name) for path in self.folder.glob("*.npy"))
        parts = sorted((range(int(n[1]), int(n[2])) for n in names if n), key=lambda r: r.start)
        parts, done = [held for held in parts if held.start < count], 0
        for some in (parts[i : i + workers] for i in range(0, len(parts), workers)):
            for held, records in zip(some, thread_map(self._load, some, workers), strict=True):
                rows = range(max(held.start, done), min(held.stop, count))
                if rows and records is not None:
                    yield rows, records[rows.start - held.start : rows.stop - held.start]
                    done = rows.stop

    def save(self, rows: range, records: Array) -> None:
        try:
            with replacing(self._path(rows), durable=False) as draft, draft.open("wb") as file:
                # Given the file itself, NumPy would hide that the disk is full. Only version 3
                # takes any name for a field.
                writer: Any = SimpleNamespace(write=file.write)
                np.lib.format.write_array(writer, records, version=(3, 0))
                file.write(self._seal(rows, records))
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path(rows))) from None

    def remove(self, *patterns: str) -> None:
        for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
            with contextlib.suppress(FileNotFoundError, PermissionError):
                path.unlink()

    def _load(self, rows: range) -> Array | None:
        with (path := self._path(rows)).open("rb") as file, contextlib.suppress(Exception):
            records: Array = np.lib.format.read_array(file, max_header_size=10**7)
            if file.read() == self._seal(rows, records):
                return records
        logger.warning(f"{path} is damaged, so its rows are labeled again.")
        self.remove(path.name)
        return None

    def _seal(self, rows: range, records: Array) -> bytes:
        about = f"{self._key} {self._path(rows).name} {records.dtype.descr} {records.shape}"
        return zlib.crc32(records.view(np.uint8).data, zlib.crc32(about.encode())).to_bytes(4)

    def _path(self, rows: range) -> Path:
        return self.folder / f"{self._name}-{rows.start:012d}-{rows.stop:012d}.npy"
