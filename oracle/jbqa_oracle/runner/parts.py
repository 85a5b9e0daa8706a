"""A folder of finished rows, from which a run resumes.

A part is written under another name and then renamed, and it ends in a checksum that covers its
key and its place. So one that is torn, damaged or under another's name is never used.
"""

import contextlib
import io
import json
import logging
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.base.outputs import replacing

logger = logging.getLogger("jbqa")


class Parts:
    """Several processes may share the folder, so parts may overlap.

    Args:
        name: begins the names of the files. It tells apart the series that share a folder.
    """

    def __init__(self, folder: Path, key: Mapping[str, Any], name: str = "rows") -> None:
        self.folder, self._key, self._name = folder, json.dumps(key, sort_keys=True), name

    def read(self, count: int) -> Iterator[tuple[range, Array]]:
        """The sound parts in order, cut down to the rows below `count` that no earlier one has."""
        pattern = rf"{self._name}-(\d+)-(\d+)\.npy"
        names = (re.fullmatch(pattern, path.name) for path in self.folder.glob("*.npy"))
        done = 0
        for held in sorted(
            (range(int(n[1]), int(n[2])) for n in names if n), key=lambda r: r.start
        ):
            rows = range(max(held.start, done), min(held.stop, count))
            if rows and (records := self._load(held)) is not None:
                yield rows, records[rows.start - held.start : rows.stop - held.start]
                done = rows.stop

    def save(self, rows: range, records: Array) -> None:
        content = io.BytesIO()  # Only version 3 takes any name for a field.
        np.lib.format.write_array(content, records, version=(3, 0))
        try:
            with replacing(self._path(rows), durable=False) as draft, draft.open("wb") as file:
                file.writelines([content.getbuffer(), self._seal(rows, content.getbuffer())])
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path(rows))) from None

    def remove(self, *patterns: str) -> None:
        for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
            with contextlib.suppress(FileNotFoundError, PermissionError):
                path.unlink()

    def _load(self, rows: range) -> Array | None:
        content = memoryview((path := self._path(rows)).read_bytes())
        if content[-4:] == self._seal(rows, content[:-4]):
            return np.asarray(np.load(io.BytesIO(content), max_header_size=10**7))
        logger.warning(f"{path} is damaged, so its rows are labeled again.")
        self.remove(path.name)
        return None

    def _seal(self, rows: range, content: memoryview) -> bytes:
        return zlib.crc32(
            content, zlib.crc32(f"{self._key} {self._path(rows).name}".encode())
        ).to_bytes(4)

    def _path(self, rows: range) -> Path:
        return self.folder / f"{self._name}-{rows.start:012d}-{rows.stop:012d}.npy"
