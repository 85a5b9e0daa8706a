"""The rule that a sweep replaces only its own files."""

import hashlib
import json
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jbqa_env.base.outputs import OutputExistsError, check_writable
from jbqa_env.base.spelling import option

SUFFIXES = (".json", ".pdf", ".png", ".csv", ".tex")  # The first says which sweep the rest are of.


def check_replaceable(folder: Path, name: str, varied: Collection[str]) -> None:
    """Refuse to write over anything but the unedited files of a sweep over the same settings."""
    if not (isinstance(name, str) and re.fullmatch(r"[^./\\:][^/\\:]*", name)):
        raise ValueError(f"name is a file's name without its folder, which {name!r} is not.")
    if folder.exists() and not folder.is_dir():
        raise OutputExistsError(f"{folder} is a file, but a sweep writes a folder.")
    check_writable(folder)
    written = _read_receipt(folder / f".{name}.json")
    for path in (folder / f"{name}{suffix}" for suffix in SUFFIXES):
        if path.exists() and not (path.is_file() and _hash(path) in written):
            raise OutputExistsError(
                f"{path} was not written by a sweep, or has been edited since. Choose another "
                "folder, or remove it first."
            )
        if path.exists() and (before := _varied_in(folder / f"{name}.json")) != {*varied}:
            raise OutputExistsError(
                f"{path} is of a sweep over {' and '.join(sorted(before)) or 'unknown settings'}. "
                f"Give this one another {option('name')} or folder, or remove that one first."
            )


@contextmanager
def replacing(folder: Path, name: str, varied: Collection[str]) -> Iterator[Path]:
    """Yield a folder to write files of this name into, which then replace an earlier sweep's."""
    check_replaceable(folder, name, varied)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft.", dir=folder) as place:
        yield (draft := Path(place))
        # A receipt has the hashes of what was written. It goes first and has the old files too,
        # in case the renaming is cut short.
        receipt, files = f".{name}.json", [f"{name}{suffix}" for suffix in SUFFIXES]
        paths = [each / file for each in (draft, folder) for file in files]
        (draft / receipt).write_text(json.dumps([_hash(p) for p in paths if p.exists()]), "utf-8")
        for file in (receipt, *files):
            if (draft / file).exists():
                (draft / file).replace(folder / file)
            else:  # An old figure must not stand beside new numbers.
                (folder / file).unlink(missing_ok=True)


def _varied_in(record: Path) -> set[str]:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return set(json.loads(record.read_bytes())["points"][0]["point"])
    return set()


def _read_receipt(path: Path) -> list[str]:
    with suppress(OSError, ValueError, TypeError):
        return list(json.loads(path.read_bytes()))
    return []


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
