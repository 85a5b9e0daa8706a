"""Reading a dataset."""

import json
import math
import mmap
import operator
import os
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self, cast

import gymnasium as gym
import h5py
import numpy as np

from jbqa_datasets.layout import LabelKind, columns, to_allocation
from jbqa_env import Allocation, CombinerAllocation, Problem, SystemConfig
from jbqa_env.base.arrays import Array, FloatArray, IntArray
from jbqa_env.base.checks import one_of
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.files.formats import is_hdf5
from jbqa_env.files.hdf5_storage import checked_dataset, open_hdf5
from jbqa_env.interface.actions import to_action
from jbqa_env.system.allocation import Beams
from jbqa_env.system.custom import Objective
from jbqa_env.system.defaults import merged
from jbqa_env.version import FORMAT_VERSION
from jbqa_oracle.runner.keys import CODE

_JSON_ATTRIBUTES = ("config", "solvers", "snr_range")
_PLAIN_ATTRIBUTES = ("seed", "jbqa_version", "channel_source", "channel_digest")


class Dataset:
    """Channels with their labels. `generate` and `open_dataset` return one.

    `data[i]` is a dictionary of row i's arrays, so PyTorch's `DataLoader` takes it as it is. It
    holds its file open until `close`, or until the end of a `with` block.

    Args:
        path: The HDF5 file.
        objective: As in `open_dataset`.

    Attributes:
        config: The system. Under an `snr_range`, each row has an `snr_db` of its own.
        methods: The solvers whose labels it holds. They need not be installed.
        settings: The file's attributes, which say how it was made.

    Example:
        >>> data = jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="rhc")
        >>> data[0]["channel"].shape, data[0]["rhc/codewords"].shape
        ((64, 12), (8,))
    """

    _is_closed = False

    def __init__(self, path: PathLike, objective: Objective | str | None = None) -> None:
        self.path = Path(path).absolute()
        with open_hdf5(Path(path)) as file:
            self.settings = _read_settings(file, path)
            self.config = SystemConfig.from_stored(self.settings["config"], objective)
            self.methods = tuple(self.settings["solvers"])
            self.kinds = {name: LabelKind.of(name, file.get(name, ())) for name in self.methods}
            self.columns = columns(self.config, self.methods, self.kinds)
            for name, column in self.columns.items():
                if getattr(file.get(name), "shape", None) != (len(self), *column.shape):
                    raise ValueError(
                        f"{path} is damaged: /{name} is missing, or its shape is not "
                        f"{(len(self), *column.shape)}."
                    )
        self._opened: dict[int, _Views] = {}
        self._open()

    def __len__(self) -> int:
        return int(self.settings["rows"])

    def __getitem__(self, index: int) -> dict[str, Any]:
        """Row `index`, by column path, such as "channel" and "search/bits", with its "index"."""
        index = self._row(index)
        row = {name: column[index].copy() for name, column in self._open().items()}
        return row | {"index": index}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": {}}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        made = self.settings
        span = " (each row's SNR is from {:g} to {:g} dB)".format(*made["snr_range"] or (0, 0))
        return (
            f"Dataset {self.path.name}: {len(self)} rows, labeled by {', '.join(self.methods)}\n"
            f"  channels: {made['channel_source']}, seed {made['seed']}"
            f"{span * bool(made['snr_range'])}\n  {self.config.describe()}"
        )

    @property
    def snr_range(self) -> list[float] | None:
        """The range in dB that each row's SNR was drawn from, if any."""
        return cast(list[float] | None, self.settings["snr_range"])

    @property
    def provenance(self) -> dict[str, Any]:
        """How it was made, in the form that the results of studies have."""
        made: dict[str, Any] = {"jbqa_build": None, "versions": {}} | self.settings
        is_policy = {name: own.get(CODE) == "policy" for name, own in made["solvers"].items()}
        return made | {
            "solvers": {name: own for name, own in made["solvers"].items() if not is_policy[name]},
            "policies": {name: [own] for name, own in made["solvers"].items() if is_policy[name]},
        }

    def close(self) -> None:
        """Release the file, which Windows cannot remove or replace before that."""
        self._is_closed = True
        if (views := self._opened.pop(os.getpid(), None)) is not None:
            views.close()

    def column(self, name: str, rows: slice = slice(None)) -> Array:
        """A column in memory: all of it, or a slice of rows."""
        shape, dtype, _ = self.columns[one_of("column", name, self.columns)]
        count = len(range(len(self))[rows]) if isinstance(rows, slice) else np.size(rows)
        size = count * math.prod(shape) * np.dtype(dtype).itemsize
        check_memory(size, f"{count:,} rows of {name}", "Read a slice of rows at a time.")
        return np.array(self._open()[name][rows])

    def problem(self, index: int) -> Problem:
        """The `Problem` of a row, with its own SNR and estimate."""
        index, stored = self._row(index), self._open()
        config = self.config.at_snr(stored["snr_db"][index])
        estimate = stored["estimate"][index] if "estimate" in stored else None
        return Problem(stored["channel"][index], config, estimate=estimate)

    def allocation(self, index: int, method: str) -> Allocation | CombinerAllocation:
        """The label that a method has in a row."""
        row = self[index]
        allocation = to_allocation(row, one_of("method", method, self.methods))
        if isinstance(allocation, Allocation):
            beams = row["codebook"].take(allocation.codewords, mode="clip").tolist()
            allocation.made_for(Beams(self.config.beam_family, tuple(beams)))
        return allocation

    def best_labels(self) -> tuple[IntArray, IntArray, FloatArray]:
        """Codewords [n, M], bits [n, M] and reward [n] of each row's highest-objective action."""
        methods = self.action_methods()
        best = np.argmax([self.column(f"{method}/objective") for method in methods], axis=0)
        codewords, bits, reward = (
            np.stack([self.column(f"{method}/{name}") for method in methods])[
                best, range(len(self))
            ]
            for name in ("codewords", "bits", "reward")
        )
        return codewords, bits, reward

    def action_methods(self) -> list[str]:
        """The methods whose labels are actions of the environment: all but fdc and phc."""
        methods = [name for name in self.methods if self.kinds[name].receiver == "codebook"]
        if not methods:
            raise ValueError(
                f"{self.path.name} has labels from {', '.join(self.methods)} only, which are not "
                f"actions. Generate it with {option('solvers', 'search')}."
            )
        return methods

    def labeler(self, index: int, method: str | None = None) -> str:
        """`method`, if its labels are actions. By default, the one whose is best in this row."""
        row, methods = self[index], self.action_methods()
        best = max(methods, key=lambda name: row[f"{name}/objective"])
        return one_of("method", method or best, methods)

    def action(self, index: int, method: str | None = None) -> IntArray:
        """A label as a JBQA-v0 action: that of `method`, or the row's best."""
        row, method = self[index], self.labeler(index, method)
        return to_action(row[f"{method}/codewords"], row[f"{method}/bits"], self.config)

    def env_options(self) -> dict[str, Any]:
        """Keywords for the environment that the rows came from. A file's channels are the rows'."""
        options = {"config": self.config.to_dict(), "snr_range": self.settings["snr_range"]}
        return options | ({"channels": str(self.path)} if self.settings["channel_digest"] else {})

    def make_env(self, env_id: str = "JBQA-v0", **options: Any) -> gym.Env[Any, Any]:
        """An environment of this dataset's system. `options` are further keywords of `gym.make`."""
        options = merged(self.env_options(), options)
        if options.get("channels") == str(self.path):  # It reads them by that name.
            self._open_same().close()
        return gym.make(env_id, **options)

    def replay(self, index: int, method: str | None = None) -> tuple[float, dict[str, Any]]:
        """The reward and the info that JBQA-v0 gives for a row's label."""
        with self.make_env(channels=None) as env:
            env.reset(options={"problem": self.problem(index)})
            _, reward, _, _, info = env.step(self.action(index, method))
        return float(reward), info

    def _row(self, index: int) -> int:
        index = operator.index(index)
        if not -len(self) <= index < len(self):
            raise IndexError(f"{self.path.name} has {len(self)} rows, so there is no row {index}.")
        return index % len(self)

    def _open(self) -> dict[str, Any]:
        """This process's view of the columns. An HDF5 handle must not cross a fork."""
        if self._is_closed:
            raise ValueError(f"{self.path.name} has been closed. Open it again with open_dataset.")
        if os.getpid() not in self._opened:
            self._opened[os.getpid()] = _Views(self.path, self._open_same(), self.columns)
        return self._opened[os.getpid()].checked()

    def _open_same(self) -> h5py.File:
        file = open_hdf5(self.path)
        if _read_settings(file, self.path) != self.settings:
            file.close()
            raise ValueError(
                f"{self.path} has been replaced by another dataset since it was opened. Open it "
                "again."
            )
        return file


class _Views:
    """The columns of one file. They outlast its name, but not a change to its content."""

    def __init__(self, path: Path, file: h5py.File, names: Iterable[str]) -> None:
        self._path, self._descriptor = path, os.open(path, os.O_RDONLY)
        self._file, self._release = file, weakref.finalize(self, os.close, self._descriptor)
        self._stamp = self._present_stamp()
        content = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_READ)
        self._columns = {name: _mapped(content, file, file[name]) for name in names}
        if all(isinstance(view, np.ndarray) for view in self._columns.values()):
            file.close()

    def close(self) -> None:
        self._columns.clear()  # The map ends with its last view.
        self._file.close()
        self._release()

    def checked(self) -> dict[str, Any]:
        if self._present_stamp() != self._stamp:
            raise ValueError(f"{self._path} has changed since it was opened. Open it again.")
        return self._columns

    def _present_stamp(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns


def open_dataset(path: PathLike | Dataset, *, objective: Objective | str | None = None) -> Dataset:
    """Open a dataset that `generate` has written. Rows are read only when you ask for them.

    Args:
        path: The file. A dataset that is open already is returned as it is.
        objective: Your own objective function, if the dataset was made with one. Without it, all
            that is stored can be read, but nothing can be scored.

    Returns:
        A `Dataset`, which you can use in a `with` block.

    Example:
        >>> jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="rhc").close()
        >>> with jbqa.open_dataset("small.h5") as data:
        ...     print(len(data), data.methods)
        4 ('rhc',)
    """
    if isinstance(path, Dataset):
        return path if objective is None else Dataset(path.path, objective)
    if not Path(path).exists() and Path(f"{path}.parts").is_dir():
        raise ValueError(f"{path} is unfinished. Run its `jbqa generate` command again to resume.")
    return Dataset(path, objective)


def is_dataset(path: PathLike) -> bool:
    """Tell a JBQA dataset from any other file.

    Args:
        path: Any path.

    Returns:
        Whether it is an HDF5 file with the attributes of a dataset, of whichever format version.

    Example:
        >>> jbqa.is_dataset("missing.h5")
        False
    """
    if not (Path(path).is_file() and is_hdf5(Path(path))):
        return False
    with open_hdf5(Path(path)) as file:
        return bool({"format_version", "config"} <= file.attrs.keys())


def _read_settings(file: h5py.File, path: PathLike) -> dict[str, Any]:
    stored = {k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()}
    version = stored.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(
            f"{path} is HDF5, but not a JBQA dataset. To label the channels in it, generate one "
            f"with {option('channels', str(path))}."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format_version {version}, newer than the {FORMAT_VERSION} that this "
            "version of jbqa reads. Upgrade jbqa."
        )
    try:
        parsed = {name: json.loads(stored[name]) for name in _JSON_ATTRIBUTES}
        parsed |= {name: stored[name] for name in _PLAIN_ATTRIBUTES}
        parsed |= {"versions": json.loads(stored["versions"])} if "versions" in stored else {}
        return stored | parsed | {"rows": len(file["channel"])}
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: cannot read its settings ({error}).") from None


def _mapped(content: mmap.mmap, file: h5py.File, column: h5py.Dataset) -> Any:
    """The column as a memory map, which reads a row far faster, unless it has been repacked."""
    offset, size = column.id.get_offset(), column.size * column.dtype.itemsize
    if offset is None or column.id.get_storage_size() != size or column.file != file:
        return checked_dataset(column)[0]
    return np.ndarray(column.shape, column.dtype, content, offset)
