"""The folder beside an unfinished dataset, which holds its key and its finished parts."""

import errno
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import SoftFileLease

from jbqa_datasets.unfinished import check_same_run, contents, only_writer
from jbqa_env.base.outputs import replacing
from jbqa_oracle.runner.keys import unversioned
from jbqa_oracle.runner.parts import Parts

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
        self._parts = self.parts(0)

    def parts(self, job: int, stage: str = "") -> Parts:
        """The finished rows of one of the run's jobs, or of a later stage of it."""
        return Parts(self.folder, self.key, f"rows-{job}{stage}" if job or stage else "rows")

    @contextmanager
    def held(self) -> Iterator[SoftFileLease]:
        """Be the only writer. The folder stays afterwards only if it has finished rows to keep."""
        try:
            with only_writer(self.folder, f"writing {self.output}") as lease:
                self._claim()
                try:
                    yield lease
                except BaseException:
                    if not (lease.compromise or any(self.folder.glob("rows-*.npy"))):
                        self.remove()
                    raise
        finally:
            with suppress(OSError):
                self.folder.rmdir()

    def remove(self) -> None:
        # The key goes last: without it, leftover parts could not be told from foreign files.
        self._parts.remove("rows-*.npy", _KEY)

    def _claim(self) -> None:
        if (path := self.folder / _KEY).exists():
            stored = json.loads(path.read_bytes())
            if not unversioned(stored.get("versions", {})):
                check_same_run(self.folder, stored, self.key)
                return
            self._parts.remove("rows-*.npy")  # Nothing can tell which code has made them.
        elif contents(self.folder):
            raise FileExistsError(errno.EEXIST, "Move this folder out of the way", str(self.folder))
        with replacing(path) as draft:
            draft.write_text(json.dumps(self.key, indent=2), encoding="utf-8")
