"""Outputs that appear whole or not at all, and never in place of something else."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jbqa_env.base.checks import warn

PathLike = str | os.PathLike[str]

_DRAFT = ".jbqa-draft"


class OutputExistsError(FileExistsError, ValueError):
    """Writing would replace a file, or a folder that holds something."""


def check_free(path: PathLike, *, folder: bool = False) -> Path:
    """`path`, if nothing would be lost by writing there. An empty folder is free for a folder."""
    path = Path(path)
    is_empty = folder and path.is_dir() and {*path.iterdir()} <= {*_drafts(path, path)}
    if os.path.lexists(path) and not is_empty:
        raise OutputExistsError(f"{path} already exists. Choose another name, or remove it first.")
    check_writable(path if is_empty else path.parent)
    return path


def check_writable(folder: PathLike) -> None:
    """Refuse a folder in which no file could be made, now and not after the work."""
    place = Path(folder).absolute()
    nearest = next(each for each in (place, *place.parents) if os.path.lexists(each))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(error.errno, f"Cannot write in {nearest}: {error.strerror}.") from None


@contextmanager
def new_output(path: PathLike, *, folder: bool = False) -> Iterator[Path]:
    """Yield a draft file or folder to write, which becomes `path` if the block succeeds."""
    path = check_free(path, folder=folder)
    place = path.resolve()
    # An empty folder may be a mount point or someone's working directory, so it is filled in place.
    home = place if place.is_dir() else place.parent
    home.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(_DRAFT, f".{place.name}.", home))
    draft = staging / (place.name or "draft")
    try:
        if folder:
            draft.mkdir()
        yield draft
        if home == place:
            for entry in list(draft.iterdir()):
                entry.rename(check_free(path / entry.name))
        else:
            draft.rename(check_free(path))
        for left in _drafts(place, home):  # by a run that was killed, or that now comes too late
            shutil.rmtree(left, ignore_errors=True)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _drafts(output: Path, folder: Path) -> list[Path]:
    hidden = f".{output.resolve().name}"
    return [each for each in folder.glob(f".*{_DRAFT}") if each.name.rsplit(".", 2)[0] == hidden]


@contextmanager
def optional_plot(what: str) -> Iterator[None]:
    """For a plot of finished work, which must not take the numbers with it if it fails."""
    try:
        yield
    except Exception as error:
        warn(f"{what} could not be drawn, but the numbers are saved. {error!r}", UserWarning)


@contextmanager
def replacing(path: Path, *, durable: bool = True, drafts: Path | None = None) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of the file `path` if the block succeeds.

    Args:
        durable: wait for the disk, so that a power cut cannot tear the file. One that ends in a
            checksum can do without.
        drafts: the folder for the draft, if not that of `path`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = (drafts or path.parent) / f"draft-{secrets.token_hex(8)}"
    try:
        yield draft
        if durable:
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def is_draft(path: Path) -> bool:
    """Whether it is what `replacing` leaves behind in a process that is killed."""
    return bool(re.fullmatch(r"draft(-[0-9a-f]{16})?", path.name))
