"""Opening HDF5, and making sure of data that a file keeps outside itself.

HDF5 reads a missing or short outside file as zeros, which would pass for silent users.
"""

import contextlib
import errno
import importlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from jbqa_env.files.formats import is_hdf5, read_start
from jbqa_env.files.variables import FileError, parsing

# A file system without locks. The numbers are ENOTSUP on macOS, and inside the Linux kernel.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 45, 524)
_FIRST_PLUGIN = 32001  # Filters below this number are built into HDF5 or h5py.
_MOST_ANTENNAS = 4096  # A longer axis is of samples or users.
_DEEPEST = 8  # virtual datasets behind one another


def open_hdf5(path: Path, locking: bool | None = None) -> h5py.File:
    """Open for reading, or say plainly why that cannot be done."""
    start = read_start(path, 12)
    if not is_hdf5(path):
        raise FileError(f"{path} is not an HDF5 file: it begins with {start!r}.")
    with parsing(path):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            # Either the file system has none, or this process has it open without one.
            lacks_locks = error.errno in _NO_LOCKS or "locking flag" in str(error)
            if lacks_locks and locking is None:
                return open_hdf5(path, locking=False)
            if "already open" in str(error):
                raise FileError(
                    f"{path} is open for writing. Wait for that program to close it. If it was "
                    f"killed, run: h5clear -s {path}"
                ) from None
            if "lock" in str(error).replace("block", ""):
                raise FileError(
                    f"{path} cannot be locked, so a program has it open for writing. Close it "
                    "there, or set HDF5_USE_FILE_LOCKING=FALSE to read it as it stands."
                ) from None
            raise


def checked_dataset(node: h5py.Dataset) -> tuple[h5py.Dataset, list[Path]]:
    """The dataset in a form that finds all of its values, and the other files that hold them.

    The given handle is used up.
    """
    _check_filters(node)
    if node.external and not os.environ.get("HDF5_EXTFILE_PREFIX"):
        folder = _folder_of(node)  # HDF5 would look only in the working directory.
        if all((folder / name).exists() for name, _, _ in node.external):
            files, access = _raw_files(node, folder), h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            access.set_efile_prefix(os.fsencode(folder))
            file, name = node.file, node.name.encode()
            node.id.close()
            return h5py.Dataset(h5py.h5d.open(file.id, name, access)), files
    return node, _outside_files(node, _DEEPEST)


def _outside_files(node: h5py.Dataset, depth: int) -> list[Path]:
    if node.external:
        return _raw_files(node, _prefix(node, "HDF5_EXTFILE_PREFIX"))
    if not node.is_virtual:
        _check_written(node)
        return []
    if not depth:
        raise FileError(f"{_label(node)} is virtual, and its sources lead in a circle.")
    files, mapped = list[Path](), 0
    for source in node.virtual_sources():
        if "%b" in source.file_name + source.dset_name:
            raise FileError(
                f"{_label(node)} is a numbered series of sources, in which a missing one would "
                "read as zeros. Copy its values into one file, such as with h5repack -l CONTI."
            )
        files += _source_files(node, source, depth)
        with contextlib.suppress(RuntimeError):  # A selection without an end has no count.
            mapped += source.vspace.get_select_npoints()
    if 0 <= mapped < node.size and None not in node.maxshape:
        raise FileError(
            f"{_label(node)} is virtual, and {node.size - mapped:,} of its values have no source. "
            "Give them one, or save only the part that has values."
        )
    return files


def _check_written(node: h5py.Dataset) -> None:
    """Refuse an array that was created and not filled, as a writer leaves it that is killed."""
    if node.chunks is None:
        is_whole = node.id.get_storage_size() or not node.size
    elif node.shape[0] > _MOST_ANTENNAS and node.chunks[1:] == node.shape[1:]:
        is_whole = True  # A recorder has made room for samples, and empty ones are never solved.
    else:
        needed = math.prod(
            -(-size // chunk) for size, chunk in zip(node.shape, node.chunks, strict=True)
        )
        is_whole = node.id.get_num_chunks() >= needed
    if not is_whole:
        raise FileError(
            f"Values of {_label(node)} are missing, because they were never written. Write all of "
            "them, with zeros for a blocked user, or save only the part that has values."
        )


def _source_files(node: h5py.Dataset, source: h5py.VirtualSource, depth: int) -> list[Path]:
    name, folder = Path(source.file_name.replace("%%", "%")), _folder_of(node)
    places = [Path(node.file.filename)]
    if source.file_name != ".":  # in the order in which HDF5 looks
        relative = name.name if name.is_absolute() else name
        prefix = _prefix(node, "HDF5_VDS_PREFIX")
        places = [name] * name.is_absolute()
        places += [prefix / relative] * (prefix != Path()) + [folder / relative, Path(relative)]
    cause = f"{_label(node)} takes values from {source.dset_name} in {name}"
    if (path := next(filter(Path.is_file, places), None)) is None:
        raise FileError(f"{cause}, but that file is missing. Copy it into {folder}.")
    with open_hdf5(path) as file:
        if not isinstance(part := file.get(source.dset_name), h5py.Dataset):
            raise FileError(f"{cause}, but that file has no such array.")
        if not _covers(part, source):
            raise FileError(f"{cause}, whose shape {part.shape} is not the one it expects.")
        _check_filters(part)
        return [path, *_outside_files(part, depth - 1)]


def _covers(part: h5py.Dataset, source: h5py.VirtualSource) -> bool:
    space = source.src_space
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(part.size == source.vspace.get_select_npoints())
    if space.is_regular_hyperslab() and h5py.h5s.UNLIMITED in np.ravel(
        np.array(space.get_regular_hyperslab(), object)
    ):
        return True
    last = space.get_select_bounds()[1]
    return len(last) == part.ndim and bool(np.less(last, part.shape).all())


def _raw_files(node: h5py.Dataset, folder: Path) -> list[Path]:
    files, remaining = list[Path](), node.size * node.id.get_type().get_size()
    for name, offset, size in node.external:
        path, needed = folder / name, min(size, remaining)
        if needed and not (path.is_file() and path.stat().st_size >= offset + needed):
            state = "is cut short" if path.is_file() else "is missing"
            raise FileError(
                f"{_label(node)} keeps its values in {name}, which {state}. Copy it into "
                f"{_folder_of(node)}."
            )
        files, remaining = files + [path] * bool(needed), remaining - needed
    return files


def _check_filters(node: h5py.Dataset) -> None:
    for code, name in _filters(node):
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            raise FileError(
                f"{_label(node)} is compressed with filter {code} {name}, whose "
                "plugin is not installed. For the usual ones, run: pip install hdf5plugin"
            )


@contextlib.contextmanager
def decoding(node: h5py.Dataset) -> Iterator[None]:
    """Blame a read that fails on the plugin that it went through, if there was one."""
    try:
        yield
    except OSError:
        for code in (code for code, _ in _filters(node) if code >= _FIRST_PLUGIN):
            raise FileError(
                f"The plugin for filter {code} cannot decode {_label(node)}. Another version of "
                "it may have compressed the file. Save the file again, with gzip or uncompressed."
            ) from None
        raise


def _filters(node: h5py.Dataset) -> list[tuple[int, str]]:
    creation = node.id.get_create_plist()
    found = map(creation.get_filter, range(creation.get_nfilters()))
    return [(code, name.decode(errors="replace")) for code, *_, name in found]


def _prefix(node: h5py.Dataset, variable: str) -> Path:
    return Path(os.environ.get(variable, "").replace("${ORIGIN}", str(_folder_of(node))))


def _folder_of(node: h5py.Dataset) -> Path:
    return Path(node.file.filename).absolute().parent


def _label(node: h5py.Dataset) -> str:
    return f"{node.name.lstrip('/')} in {Path(node.file.filename).name}"
