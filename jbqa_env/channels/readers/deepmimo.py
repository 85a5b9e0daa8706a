"""DeepMIMO's paths: version 4's scenario folders, and the earlier BS<i>_UE_<first>-<last>.mat."""

import logging
import re
from functools import partial
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray
from jbqa_env.channels.channel_model import array_response
from jbqa_env.channels.readers import formats
from jbqa_env.channels.readers.variables import ChannelFileError, Variable
from jbqa_env.system.config import SystemConfig

logger = logging.getLogger("jbqa")

# The rays were traced from the base station, so their departure angles are at its array.
_QUANTITIES = ("power", "phase", "aod_az", "aod_el")  # dB and degrees; el is from the zenith
_ROWS = [2, 0, 5, 6]  # of the same in the earlier files
_POWER_FILE = re.compile(r"power_(t\d+_tx\d+_r\d+)\.(npz|mat|npy)")
_ARRAY = "paths are summed onto {} antennas, half a wavelength apart along the y axis"


def list_variables(folder: Path, config: SystemConfig) -> list[Variable]:
    """One for each base station and set of users. A moving scenario has a folder per snapshot."""
    subfolders = sorted(filter(Path.is_dir, folder.iterdir()), key=_by_number)
    snapshots = [folder] if _links(folder) else [each for each in subfolders if _links(each)]
    if not snapshots:
        raise ChannelFileError(
            f"{folder} is a folder, but not a DeepMIMO 4 scenario: it has no file named like "
            "power_t001_tx000_r000.npz. Give a file of channels."
        )
    logger.warning(f"{folder.name}: DeepMIMO {_ARRAY.format(config.n_antennas)}.")
    variables = []
    for link in _links(snapshots[0]):
        reader = _Scenario(tuple(each.absolute() for each in snapshots), link, config.n_antennas)
        shape = (len(snapshots), config.n_antennas, reader.n_users)
        axes = "time,antenna,user" if len(snapshots) > 1 else "sample,antenna,user"
        variables.append(Variable(link, shape, "complex", reader, is_lazy=True, axes=axes))
    return variables


def holds_paths(value: Array) -> bool:
    if value.dtype != object or not all(map(_has_paths, value.flat)):
        return False
    tables = (np.asarray(cell["p"].item()) for cell in value.flat)
    return any(table.dtype.kind == "f" and table.ndim == 2 and len(table) > 3 for table in tables)


def describe(name: str, cells: Array, config: SystemConfig) -> Variable:
    """An earlier file's variable: a cell per user, with a column per path."""
    read = partial(_read_cells, name, cells, config.n_antennas)
    return Variable(name, (config.n_antennas, cells.size), "complex", read, axes="antenna,user")


class _Scenario:
    """Reads [snapshots, antennas, users] of one link, and keeps the latest snapshot's paths."""

    def __init__(self, snapshots: tuple[Path, ...], link: str, n_antennas: int) -> None:
        self.snapshots, self.link, self.n_antennas = snapshots, link, n_antennas
        self.n_users = self._find(snapshots[0], "power").shape[0]
        self._latest: tuple[Path, FloatArray] | None = None

    def __call__(self, index: tuple[slice, ...]) -> ComplexArray:
        times, antennas, users = index
        frames = [
            _sum_paths(self._paths(each)[:, users], self.n_antennas)
            for each in self.snapshots[times]
        ]
        return np.array(frames).mT[:, antennas]

    def _paths(self, snapshot: Path) -> FloatArray:
        """[quantities, users, paths]. The files have NaN where there is no path."""
        if self._latest is None or self._latest[0] != snapshot:
            parts = [self._find(snapshot, quantity).load() for quantity in _QUANTITIES]
            if {part.shape for part in parts} != {(self.n_users, parts[0].shape[1])}:
                raise ChannelFileError(
                    f"In {snapshot}, {', '.join(_QUANTITIES)} of {self.link} have the shapes "
                    f"{[part.shape for part in parts]}, but each needs ({self.n_users}, paths)."
                )
            self._latest = snapshot, np.array(parts)
        return self._latest[1]

    def _find(self, snapshot: Path, quantity: str) -> Variable:
        for suffix in ("mat", "npz", "npy"):
            if (path := snapshot / f"{quantity}_{self.link}.{suffix}").exists():
                for variable in formats.list_variables(path, SystemConfig()):
                    if variable.kind == "real" and len(variable.shape) == 2:
                        return variable
        raise ChannelFileError(
            f"{snapshot} has no {quantity}_{self.link} with an array of [users, paths]. Download "
            "the scenario again."
        )


def _links(folder: Path) -> list[str]:
    return sorted(
        {match[1] for path in folder.iterdir() if (match := _POWER_FILE.fullmatch(path.name))}
    )


def _by_number(path: Path) -> tuple[list[int], str]:
    return list(map(int, re.findall(r"\d+", path.name))), path.name


def _has_paths(cell: object) -> bool:
    return isinstance(cell, np.ndarray) and cell.size == 1 and "p" in (cell.dtype.names or ())


def _read_cells(name: str, cells: Array, n_antennas: int, index: tuple[slice, ...]) -> ComplexArray:
    logger.warning(
        f"{name}: DeepMIMO {_ARRAY.format(n_antennas)}. The file gives no transmit power, so 0 dBm "
        "is assumed; this matters only with --snr-db none."
    )
    users = np.zeros((cells.size, n_antennas), complex)
    for k, cell in enumerate(cells.flat):
        if (paths := cell["p"].item()).size:
            if paths.ndim != 2 or len(paths) <= max(_ROWS):
                raise ChannelFileError(
                    f"A DeepMIMO user has 7 or more rows of paths, not {paths.shape}."
                )
            users[k] = _sum_paths(paths[_ROWS], n_antennas)
    return users.T[index]


def _sum_paths(paths: FloatArray, n_antennas: int) -> ComplexArray:
    """[..., antennas], from `_QUANTITIES` [4, ..., paths]."""
    power_db, *angles = paths.astype(float)
    exists = ~np.isnan(power_db)
    phase, azimuth, zenith = np.radians(np.where(exists, angles, 0))
    gains = np.where(exists, 10 ** (power_db / 20), 0) * np.exp(1j * phase)
    sines, total = (
        np.sin(zenith) * np.sin(azimuth),
        np.zeros((*gains.shape[:-1], n_antennas), complex),
    )
    for path in range(gains.shape[-1]):  # one at a time, or a block would grow by their number
        total += gains[..., path, None] * array_response(sines[..., path], n_antennas)
    return np.asarray(np.sqrt(n_antennas) * total)
