"""The folder beside an unfinished dataset, which holds its key and its finished parts."""

import errno
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jbqa_datasets.lease import FILES, Lease
from jbqa_env.base.outputs import commit
from jbqa_oracle.studies.keys import unversioned
from jbqa_oracle.studies.parts import Parts

_KEY = "settings.json"


def unfinished_seed(output: Path) -> int | None:
    """The seed of an interrupted run that was to write this file, if there is one."""
    path = _folder_of(output) / _KEY
    return json.loads(path.read_bytes()).get("seed") if path.is_file() else None


def _folder_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.parts")


class Checkpoint:
    def __init__(self, output: Path, key: Mapping[str, Any]) -> None:
        self.output, self.key = output, key
        self.folder = _folder_of(output)
        self.parts, self.lease = Parts(self.folder, key), Lease(self.folder, f"writing {output}")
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

    def remove(self) -> None:
        # The key goes last: without it, leftover parts could not be told from foreign files.
        self.parts.remove("rows-*.npy")
        self._is_removed = True
        shutil.rmtree(self.folder, ignore_errors=True)

    def _claim(self) -> None:
        path, draft = self.folder / _KEY, self.folder / "draft"
        if path.exists():
            stored = json.loads(path.read_bytes())
            if not unversioned(stored.get("versions", {})):
                return self._check_same(stored)
            self.parts.remove("rows-*.npy")  # Nothing can tell which code has made them.
        elif {entry.name for entry in self.folder.iterdir()} - {*FILES, draft.name}:
            raise FileExistsError(errno.EEXIST, "Move this folder out of the way", str(self.folder))
        draft.write_text(json.dumps(self.key, indent=2), encoding="utf-8")
        return commit(draft, path)

    def _check_same(self, stored: Mapping[str, Any]) -> None:
        before, now = (
            {"jbqa": "0.1.0", **each["config"], **each, "config": None}
            for each in (stored, self.key)
        )
        for name in now | before:
            if before.get(name) != now.get(name):
                raise ValueError(
                    f"{self.folder} holds an unfinished run with {name}={before.get(name)!r}, not "
                    f"{now.get(name)!r}. Repeat its settings to resume, or remove it to start over."
                )
