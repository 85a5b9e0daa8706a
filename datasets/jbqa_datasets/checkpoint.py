"""The folder beside an unfinished dataset, which holds its settings and its finished parts.

A part is written under another name and then renamed, so whatever kills the writer, each part
in the folder is whole.
"""

import errno
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_datasets.lease import FILES, Lease
from jbqa_env.base.arrays import Array
from jbqa_env.base.outputs import commit

PART_ROWS = 64  # More where so few take longer to save than to label, and fewer of large rows.


class Checkpoint:
    def __init__(self, output: Path, settings: Mapping[str, Any]) -> None:
        self.output, self.settings = output, settings
        self.folder = output.with_name(f"{output.name}.parts")
        self.lease = Lease(self.folder, f"writing {output}")
        self._is_removed = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Be the only writer."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with self.lease.held():
                self._claim()
                try:
                    yield
                except BaseException:
                    if self.lease.is_mine() and not any(self.folder.glob("rows-*.npy")):
                        self.remove()
                    raise
        finally:
            if self._is_removed and os.name == "nt":  # There, the open lock has stayed behind.
                shutil.rmtree(self.folder, ignore_errors=True)

    def parts(self) -> list[range]:
        """Those that are finished, in order."""
        spans = [[*map(int, path.stem.split("-")[1:])] for path in self.folder.glob("rows-*.npy")]
        return [self._rows(*span) for span in sorted(spans)]

    def gaps(self) -> Iterator[range]:
        """The stretches of rows that no part has."""
        done = 0
        for rows in [*self.parts(), range(self.settings["rows"], 0)]:
            if rows.start > done:
                yield range(done, rows.start)
            done = max(done, rows.stop)

    def save(self, rows: range, records: Array) -> None:
        self.lease.check()
        draft = self.folder / "draft"
        with draft.open("wb") as file:
            np.lib.format.write_array_header_2_0(
                file, np.lib.format.header_data_from_array_1_0(records)
            )
            # `np.save` would report a full disk without its errno.
            file.write(np.ascontiguousarray(records).view(np.uint8).data)
        commit(draft, self._path(rows))

    def load(self, rows: range) -> Array:
        try:
            return np.asarray(np.load(self._path(rows)))
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"{self._path(rows)} is damaged ({error}). Remove it, and run the command again."
            ) from None

    def remove(self) -> None:
        # The settings go last: without them, leftover parts could not be told from foreign files.
        for part in self.folder.glob("rows-*.npy"):
            part.unlink()
        self._is_removed = True
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, rows: range) -> Path:
        end = f"-{rows.stop:012d}" if rows != self._rows(rows.start) else ""
        return self.folder / f"rows-{rows.start:012d}{end}.npy"

    def _rows(self, first: int, end: int | None = None) -> range:
        return range(first, end or min(first + PART_ROWS, self.settings["rows"]))

    def _claim(self) -> None:
        path, draft = self.folder / "settings.json", self.folder / "draft"
        if path.exists():
            self._check_same(json.loads(path.read_bytes()))
        elif {entry.name for entry in self.folder.iterdir()} <= {*FILES, draft.name}:
            draft.write_text(json.dumps(self.settings, indent=2), encoding="utf-8")
            commit(draft, path)
        else:
            raise FileExistsError(errno.EEXIST, "Move this folder out of the way", str(self.folder))

    def _check_same(self, stored: Mapping[str, Any]) -> None:
        before, now = (
            {"n_user_antennas": 1, **each["config"], **each, "config": None}
            for each in (stored, self.settings)
        )
        for name in now | before:
            if before.get(name) != now.get(name):
                raise ValueError(
                    f"{self.folder} holds an unfinished run with {name}={before.get(name)!r}, not "
                    f"{now.get(name)!r}. Repeat its settings to resume, or remove it to start over."
                )
