"""Solvers' scores on disk, each part under a hash of all that it depends on."""

import hashlib
import json
import logging
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.base.outputs import PathLike, commit

logger = logging.getLogger("jbqa")

Columns = dict[str, Array]


class Cache:
    """Without a folder, it keeps nothing. Several processes may share one."""

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = None if folder is None else Path(folder)
        if self.folder is not None and self.folder.is_file():
            raise ValueError(f"cache must be a folder, but {folder} is a file.")

    def load(self, key: Mapping[str, Any], rows: range) -> Columns | None:
        """These rows, if a sound part begins with them."""
        if self.folder is None or not (path := self._path(key, rows)).exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as archive:
                columns = dict(archive)
            if columns.pop("seal").item() != _seal(key, rows.start, columns):
                raise ValueError("it is not what was stored for these settings")
        except Exception as error:  # A broken archive fails in many ways.
            logger.warning(f"{path} is damaged ({error}), so its labels are made again.")
            return None
        if len(columns["ee"]) < len(rows):
            return None
        return {name: values[: len(rows)] for name, values in columns.items()}

    def save(self, key: Mapping[str, Any], rows: range, columns: Columns) -> Columns:
        if self.folder is not None:
            (path := self._path(key, rows)).parent.mkdir(parents=True, exist_ok=True)
            (path.parent / "settings.json").write_text(_as_text(key), "utf-8")  # for people
            draft = path.with_name(f"draft-{secrets.token_hex(8)}.npz")
            np.savez(draft, allow_pickle=False, seal=_seal(key, rows.start, columns), **columns)
            commit(draft, path)
        return columns

    def _path(self, key: Mapping[str, Any], rows: range) -> Path:
        assert self.folder is not None
        name = hashlib.blake2b(_as_text(key).encode(), digest_size=10).hexdigest()
        return self.folder / name / f"rows-{rows.start:09d}.npz"


def _as_text(key: Mapping[str, Any]) -> str:
    return json.dumps(key, sort_keys=True)


def _seal(key: Mapping[str, Any], first: int, columns: Columns) -> str:
    digest = hashlib.blake2b(f"{_as_text(key)} {first}".encode(), digest_size=16)
    for name in sorted(columns):
        digest.update(name.encode() + columns[name].tobytes())
    return digest.hexdigest()
