"""Reading a dataset."""

import copy
import functools
import logging
import math
import operator
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, cast

import gymnasium as gym
import h5py
import numpy as np
from gymnasium.vector import VectorEnv

from jbqa_datasets.layout import LabelKind, columns, to_allocation
from jbqa_datasets.origins import Part, parts_of, selected
from jbqa_datasets.selection import Rows, checked_rows, split_rows
from jbqa_datasets.storage import OpenColumns, read_attributes
from jbqa_env import Allocation, CombinerAllocation, Problem, SystemConfig
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import one_of
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.files.formats import is_hdf5
from jbqa_env.files.hdf5_storage import open_hdf5
from jbqa_env.interface.actions import to_action
from jbqa_env.system.allocation import Beams
from jbqa_env.system.custom import Objective
from jbqa_env.system.defaults import merged
from jbqa_env.system.problem_array import ProblemArray
from jbqa_env.system.stack import pose
from jbqa_oracle.runner.keys import CODE, described
from jbqa_oracle.runner.overlap import user_prints

_BLOCK_BYTES = 2**23  # of the channels that are read at a time
_COMPARED_ROWS = 1000  # of each side of a split, whose users are compared

logger = logging.getLogger("jbqa")


class Dataset:
    """Channels with their labels. `generate` and `open_dataset` return one.

    `data[i]` is a dictionary of row i's arrays, so PyTorch's `DataLoader` takes it as it is.
    `data[:5]` and `data[[1, 5]]` give the same for several rows, and `data["search/bits"]` gives a
    column. It holds its file open until `close`, or until the end of a `with` block.

    Args:
        path: The HDF5 file.
        objective, gains: As in `open_dataset`.

    Attributes:
        config: The system. Under an `snr_range`, each row has an `snr_db` of its own.
        methods: The solvers whose labels it holds. They need not be installed.
        alternatives: The number of alternatives in each row, or 0.
        is_measured: Whether its labels were also measured through a receiver.
        settings: The file's attributes, which say how it was made.
        file_rows: For a view, the file's number of each of its rows. Otherwise, it is None.

    Example:
        >>> data = jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="rhc")
        >>> data[0]["channel"].shape, data[0]["rhc/codewords"].shape
        ((64, 12), (8,))
    """

    _is_closed = False

    def __init__(
        self, path: PathLike, objective: Objective | str | None = None, gains: bool = False
    ) -> None:
        self.path, self._has_gains = Path(path).absolute(), gains
        self.file_rows: IntArray | None = None
        with open_hdf5(Path(path)) as file:
            self.settings = read_attributes(file, path)
            self.config = SystemConfig.from_stored(self.settings["config"], objective)
            self.methods = tuple(self.settings["solvers"])
            self.alternatives = int(self.settings.get("alternatives", 0))
            self.kinds = {name: LabelKind.of(name, file.get(name, ())) for name in self.methods}
            self.is_measured = "receiver" in self.settings
            extras = self.alternatives, self.is_measured
            self.columns = columns(self.config, self.methods, self.kinds, *extras)
            for name, column in self.columns.items():
                if getattr(file.get(name), "shape", None) != (len(self), *column.shape):
                    raise ValueError(
                        f"{path} is damaged: /{name} is missing, or its shape is not "
                        f"{(len(self), *column.shape)}."
                    )
        self._opened: dict[int, OpenColumns] = {}
        self._open()

    def __len__(self) -> int:
        return int(self.settings["rows"]) if self.file_rows is None else len(self.file_rows)

    def __getitem__(self, key: Rows | str) -> Any:
        """A column by its path. For rows, a dictionary of all columns, with their "index"."""
        if isinstance(key, str):
            return self.column(key)
        rows, stored = checked_rows(key, len(self), self.name), self._open()
        values = {name: self._read(stored, name, rows) for name in stored}
        return values | ({"gains": self._gains(rows)} if self._has_gains else {}) | {"index": rows}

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
            f"Dataset {self.name}: {len(self)} rows, labeled by {', '.join(self.methods)}\n"
            f"  channels: {self.describe_channels()}{span * bool(made['snr_range'])}\n"
            f"  {self.config.describe()}"
        )

    @property
    def name(self) -> str:
        """The file's name, and whether this is a view of it."""
        return self.path.name + " (selected rows)" * (self.file_rows is not None)

    @property
    def parts(self) -> list[Part]:
        """Where its rows came from, with a record for each stretch that has one origin."""
        parts = parts_of(self.settings)
        return parts if self.file_rows is None else selected(parts, self.file_rows)

    @property
    def receiver(self) -> dict[str, Any]:
        """The `receiver` and `receiver_options` that it was measured with. Without, it is empty."""
        return {n: self.settings[n] for n in ("receiver", "receiver_options") if self.is_measured}

    def describe_channels(self) -> str:
        """The source and the seed of each part."""
        each = (f"{part['channel_source']}, seed {part['seed']}" for part in self.parts)
        return "; ".join(dict.fromkeys(each))

    @property
    def snr_range(self) -> list[float] | None:
        """The range in dB that each row's SNR was drawn from, if any."""
        return cast(list[float] | None, self.settings["snr_range"])

    @property
    def provenance(self) -> dict[str, Any]:
        """How it was made, in the form that the results of studies have."""
        made: dict[str, Any] = {"jbqa_build": None, "versions": {}} | self.settings
        if self.file_rows is not None:
            made |= {"rows": len(self), "selection": described(self.file_rows)["version"]}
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

    def column(self, name: str, rows: Rows = slice(None)) -> Array:
        """A column in memory: all of it, or some rows. It may also be "gains"."""
        one_of("column", name, [*self.columns, "gains"])
        chosen = checked_rows(rows, len(self), self.name)
        return self._gains(chosen) if name == "gains" else self._read(self._open(), name, chosen)

    def rows(self) -> list[dict[str, Any]]:
        """The columns that have one number in each row, as `pandas.DataFrame` takes them."""
        names = [name for name, column in self.columns.items() if not column.shape]
        values = zip(range(len(self)), *(self.column(name).tolist() for name in names), strict=True)
        return [dict(zip(["index", *names], row, strict=True)) for row in values]

    def select(self, rows: Rows) -> Self:
        """A view of some rows, which works wherever a dataset does. It numbers them from 0.

        Args:
            rows: A slice, a list of row numbers, or a mask of shape [n].
        """
        chosen = np.atleast_1d(checked_rows(rows, len(self), self.name))
        if not len(chosen):
            raise ValueError(f"This selection of the {len(self)} rows of {self.name} is empty.")
        view = self._twin()
        view.file_rows = chosen if self.file_rows is None else self.file_rows[chosen]
        return view

    def split(self, test: float = 0.1, seed: int = 0) -> tuple[Self, Self]:
        """A training view and a test view, which share no row.

        Args:
            test: The fraction of the rows that is for testing, or their number if it is an `int`.
            seed: Chooses them at random. The same seed always gives the same split.
        """
        training, held_out = map(self.select, split_rows(len(self), test, seed, self.name))
        if self.settings["channel_digest"]:
            seen, users = (
                set(user_prints(view.column("channel", slice(_COMPARED_ROWS))))
                for view in (training, held_out)
            )
            if seen & users:
                logger.warning(
                    f"The rows of {self.name} are drawn from one pool of users, so the test rows "
                    "have users of the training rows. To test on new users, divide the users "
                    "first, as munich-train and munich-test do."
                )
        return training, held_out

    def blocks(self) -> Iterator[tuple[range, Self]]:
        """All rows, as views of a few megabytes. Each is closed in turn, so memory stays small."""
        size = max(1, _BLOCK_BYTES // (8 * math.prod(self.config.channel_shape)))
        for first in range(0, len(self), size):
            rows = range(first, min(first + size, len(self)))
            with self.select(rows) as block:
                yield rows, block

    def problem(self, index: int) -> Problem:
        """The `Problem` of a row, with its own SNR and estimate."""
        row, stored = checked_rows(operator.index(index), len(self), self.name), self._open()
        config = self.config.at_snr(float(self._read(stored, "snr_db", row)))
        estimate = self._read(stored, "estimate", row) if "estimate" in stored else None
        return Problem(self._read(stored, "channel", row), config, estimate=estimate)

    def problems(self, rows: Rows = slice(None)) -> ProblemArray:
        """The problems of some rows, or of all, as a sequence."""
        estimates = self.column("estimate", rows) if "estimate" in self.columns else None
        channels, snr_db = self.column("channel", rows), self.column("snr_db", rows)
        return ProblemArray(channels, self.config, snr_db, estimates)

    def has_current_rewards(self) -> bool:
        """False for the older files in whose system power control has since become better."""
        has_changed = self.config.min_rate or self.config.detector == "zf"
        return self.settings["format_version"] >= 5 or not has_changed

    def allocation(self, index: int, method: str) -> Allocation | CombinerAllocation:
        """The label that a method has in a row."""
        row = self[index]
        allocation = to_allocation(row, one_of("method", method, self.methods))
        if isinstance(allocation, Allocation):
            beams = row["codebook"].take(allocation.codewords, mode="clip").tolist()
            allocation.made_for(Beams(self.config.beam_family, tuple(beams)))
        return allocation

    def best_labels(self) -> tuple[IntArray, IntArray, FloatArray]:
        """Codewords [n, M], bits [n, M] and reward [n] of each row's label with most reward."""
        methods = self.action_methods()
        best = np.argmax([self.column(f"{method}/reward") for method in methods], axis=0)
        codewords, bits, reward = (
            np.stack([self.column(f"{method}/{name}") for method in methods])[
                best, range(len(self))
            ]
            for name in ("codewords", "bits", "reward")
        )
        return codewords, bits, reward

    def best_objectives(self, measured: bool = False) -> FloatArray:
        """Shape [n]. The highest objective that a label has with its own powers: a share's 100%.

        With `measured`, they are the measured objectives, if the dataset has those.
        """
        name = "measured_objective" if measured and self.is_measured else "objective"
        objectives = [self.column(f"{method}/{name}") for method in self.action_methods()]
        return np.asarray(np.max(objectives, axis=0))

    def action_methods(self) -> list[str]:
        """The methods whose labels are actions of the environment: all but fdc and phc."""
        methods = [name for name in self.methods if self.kinds[name].receiver == "codebook"]
        if not methods:
            raise ValueError(
                f"{self.path.name} has labels from {', '.join(self.methods)} only, which are not "
                f"actions. Generate it with {option('solvers', 'search')}."
            )
        return methods

    def labeler(self, index: int, method: str | None = None, by: str = "reward") -> str:
        """`method`, if its labels are actions. By default, the one whose column `by` is highest."""
        row, methods = self[index], self.action_methods()
        best = max(methods, key=lambda name: row[f"{name}/{by}"])
        return one_of("method", method or best, methods)

    def action(self, index: int, method: str | None = None) -> IntArray:
        """A label as a JBQA-v0 action: that of `method`, or the row's best."""
        row, method = self[index], self.labeler(index, method)
        return to_action(row[f"{method}/codewords"], row[f"{method}/bits"], self.config)

    def env_options(self) -> dict[str, Any]:
        """Keywords for the environment that the rows came from. A file's channels are the rows'."""
        options = {"config": self.config.to_dict(), "snr_range": self.settings["snr_range"]}
        if not self.settings["channel_digest"]:
            return options
        if self.file_rows is None:
            return options | {"channels": str(self.path)}
        config = self.config
        channels = self.column("channel").reshape(
            len(self), config.n_subcarriers, config.n_antennas, config.n_users, -1
        )
        return options | {
            "channels": channels,
            "axes": "sample,subcarrier,antenna,user,user_antenna",
        }

    def make_env(self, env_id: str = "JBQA-v0", **options: Any) -> gym.Env[Any, Any]:
        """An environment of this dataset's system. `options` are further keywords of `gym.make`."""
        options = merged(self.env_options(), options)
        if isinstance(options.get("channels"), str):  # It may read them by the file's name.
            self._open_same().close()
        return gym.make(env_id, **options)

    def make_vec(
        self, num_envs: int, env_id: str = "JBQA-v0", **options: Any
    ) -> VectorEnv[Any, Any, Any]:
        """A batch that plays the rows in random order, each once before any repeats.

        Its `info` has each episode's `row`, and after the last step its `share`. That is the
        objective divided by the row's `best_objectives`, or NaN where that is zero.

        Args:
            num_envs: The number of environments.
            env_id: The id of an environment with one channel in each episode.
            options: Further keywords of `gym.make_vec`, such as `observation` or `autoreset_mode`.
        """
        return gym.make_vec(env_id, num_envs, dataset=self, **options)

    def replay(self, index: int, method: str | None = None) -> tuple[float, dict[str, Any]]:
        """The reward and the info that JBQA-v0 gives for a row's label."""
        with gym.make("JBQA-v0", config=self.config) as env:
            env.reset(options={"problem": self.problem(index)})
            _, reward, _, _, info = env.step(self.action(index, method))
        return float(reward), info

    def _read(self, stored: dict[str, Any], name: str, rows: int | IntArray) -> Any:
        """A copy of these checked rows."""
        column = stored[name]
        rows = rows if self.file_rows is None else self.file_rows[rows]
        if not isinstance(rows, np.ndarray):
            return column[rows].copy()
        size = len(rows) * math.prod(column.shape[1:]) * column.dtype.itemsize
        if size > _BLOCK_BYTES:
            check_memory(size, f"{len(rows):,} rows of {name}", "Read a slice of rows at a time.")
        if isinstance(column, np.ndarray):
            return column[rows]
        distinct, places = np.unique(rows, return_inverse=True)  # HDF5 takes them in order.
        return column[distinct][places]

    def _gains(self, rows: int | IntArray) -> ComplexArray:
        if not isinstance(rows, np.ndarray):
            return self.problem(rows).gains.copy()
        shape, stored = (len(rows), *self.config.gains_shape), self._open()
        check_memory(16 * math.prod(shape), f"{len(rows):,} gains", "Read fewer rows at a time.")
        gains, size = np.empty(shape, complex), max(1, _BLOCK_BYTES // stored["channel"][0].nbytes)
        for block in (slice(first, first + size) for first in range(0, len(rows), size)):
            read = functools.partial(self._read, stored, rows=rows[block])
            estimates = read("estimate") if "estimate" in stored else None
            gains[block] = pose(read("channel"), self.config, read("snr_db"), estimates).gains
        return gains

    def _twin(self) -> Self:
        """A copy, which has the file open for itself."""
        self._open()
        twin = copy.copy(self)
        twin._open()
        return twin

    def _open(self) -> dict[str, Any]:
        """This process's view of the columns. An HDF5 handle must not cross a fork."""
        if self._is_closed:
            raise ValueError(f"{self.path.name} has been closed. Open it again with open_dataset.")
        if os.getpid() not in self._opened:
            self._opened[os.getpid()] = OpenColumns(self.path, self._open_same(), self.columns)
        return self._opened[os.getpid()].checked()

    def _open_same(self) -> h5py.File:
        file = open_hdf5(self.path)
        if read_attributes(file, self.path) != self.settings:
            file.close()
            raise ValueError(
                f"{self.path} has been replaced by another dataset since it was opened. Open it "
                "again."
            )
        return file


def open_dataset(
    path: PathLike | Dataset, *, objective: Objective | str | None = None, gains: bool = False
) -> Dataset:
    """Open a dataset that `generate` has written. Rows are read only when you ask for them.

    Args:
        path: The file. A dataset that is open already is returned as it is.
        objective: Your own objective function, if the dataset was made with one. Without it, all
            that is stored can be read, but nothing can be scored.
        gains: Whether each row also has "gains", which is its `problem.gains` of shape [S, K]. That
            is the input for a network. If the channel is estimated, they are the estimate's.

    Returns:
        A `Dataset`, which you can use in a `with` block.

    Example:
        >>> jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="rhc").close()
        >>> with jbqa.open_dataset("small.h5") as data:
        ...     print(len(data), data.methods)
        4 ('rhc',)
    """
    if isinstance(path, Dataset):
        if objective is None and not gains:
            return path
        twin = path._twin()
        twin._has_gains |= gains
        if objective is not None:
            twin.config = SystemConfig.from_stored(twin.settings["config"], objective)
        return twin
    if not Path(path).exists() and Path(f"{path}.parts").is_dir():
        raise ValueError(f"{path} is unfinished. Run its `jbqa generate` command again to resume.")
    return Dataset(path, objective, gains)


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
