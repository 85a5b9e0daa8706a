"""DeepMIMO's paths: version 4's scenario folders, and the earlier BS<i>_UE_<first>-<last>.mat."""

import json
import logging
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.base.spelling import option
from jbqa_env.channels.channel_model import across_band
from jbqa_env.channels.readers.band import check_carrier
from jbqa_env.files import formats
from jbqa_env.files.text import read_text
from jbqa_env.files.variables import FileError, Variable, parsing
from jbqa_env.system.config import SystemConfig

logger = logging.getLogger("jbqa")

# The rays were traced from the base station, so their departure angles are at its array.
_QUANTITIES = ("power", "phase", "aod_az", "aod_el")  # dB and degrees; el is from the zenith
_ROWS = [2, 0, 5, 6, 1]  # of the same in the earlier files, and of the delay in seconds
_POWER_FILE = re.compile(r"power_(t\d+_tx\d+_r\d+)\.(npz|mat|npy)")
_ARRAY = "paths are summed onto {} antennas, half a wavelength apart along the y axis"


def list_variables(folder: Path, config: SystemConfig) -> list[Variable]:
    """One for each base station and set of users. A moving scenario has a folder per snapshot."""
    subfolders = sorted(filter(Path.is_dir, folder.iterdir()), key=_by_number)
    snapshots = [folder] if _links(folder) else [each for each in subfolders if _links(each)]
    if not snapshots:
        raise FileError(
            f"{folder} is a folder, but not a DeepMIMO 4 scenario: it has no file named like "
            "power_t001_tx000_r000.npz. Give a file of channels."
        )
    logger.warning(f"{folder.name}: DeepMIMO {_ARRAY.format(config.n_antennas)}.")
    _check_carrier(folder.absolute().name, {folder, snapshots[0]}, config)
    variables = []
    for link in _links(snapshots[0]):
        reader = _Scenario(tuple(each.absolute() for each in snapshots), link, config)
        shape = (len(snapshots), *config.channel_shape[:-1], reader.n_users)
        axes = f"{'time' if len(snapshots) > 1 else 'sample'},{_axes(config)}"
        variables.append(Variable(link, shape, "complex", reader, is_lazy=True, axes=axes))
    return variables


def with_paths_summed(
    path: Path, variables: list[Variable], config: SystemConfig
) -> list[Variable]:
    """The variables, with channels in place of the cells of an earlier version's file."""
    for tables in filter(holds_paths, variables):
        _check_carrier(path.name, {path.parent}, config)
        name = tables.name.removesuffix("/p")
        others = [each for each in variables if not each.name.startswith(f"{name}/")]
        variables = [describe(name, tables.cells, config), *others]
    return variables


def holds_paths(variable: Variable) -> bool:
    """Whether it has a cell per user, whose field p has a column per path."""
    return variable.name.endswith("/p") and any(
        cell.kind == "real" and len(cell.shape) == 2 and cell.shape[0] > max(_ROWS)
        for cell in variable.cells
    )


def describe(name: str, cells: Sequence[Variable], config: SystemConfig) -> Variable:
    """The channels of the users in those cells."""
    read, shape = partial(_read_cells, name, cells, config), config.channel_shape[:-1]
    axes, handle = _axes(config), next(filter(None, (cell.handle for cell in cells)), None)
    return Variable(name, (*shape, len(cells)), "complex", read, axes=axes, handle=handle)


def _check_carrier(label: str, folders: set[Path], config: SystemConfig) -> None:
    if config.n_subcarriers == 1:
        return
    carriers = [carrier for folder in sorted(folders) for carrier in _carriers(folder)]
    for carrier in carriers:
        check_carrier(label, carrier, config)
    if not carriers:
        logger.warning(
            f"{label}: no params.json or params.mat gives its carrier, so the beam squint is that "
            f"of {config.carrier_frequency:g} Hz. For another, set {option('carrier_frequency')}."
        )


def _carriers(folder: Path) -> Iterator[float]:
    """In Hz, as the files of parameters in a scenario's folder give it."""
    for path in folder.glob("params.json"):
        with parsing(path):
            if frequency := json.loads(read_text(path)).get("rt_params", {}).get("frequency"):
                yield float(frequency)
    for path in folder.glob("*params.mat"):
        for variable in formats.list_variables(path):
            if variable.name.endswith(("rt_params/frequency", "carrier_freq")):
                yield float(variable.load().item())
            if variable.handle is not None:
                variable.handle.close()


def _axes(config: SystemConfig) -> str:
    return "subcarrier," * (config.n_subcarriers > 1) + "antenna,user"


class _Scenario:
    """Reads the channels of one link's snapshots, and keeps the latest snapshot's paths."""

    def __init__(self, snapshots: tuple[Path, ...], link: str, config: SystemConfig) -> None:
        self.snapshots, self.link, self.config = snapshots, link, config
        self.n_users = self._find(snapshots[0], "power").shape[0]
        self._latest: tuple[Path, FloatArray] | None = None

    def __call__(self, index: tuple[slice, ...]) -> ComplexArray:
        times, *rest, users = index
        frames = [
            _sum_paths(self._paths(each)[:, users], self.config) for each in self.snapshots[times]
        ]
        return np.moveaxis(np.array(frames), 1, -1)[:, *rest]

    def _paths(self, snapshot: Path) -> FloatArray:
        """[quantities, users, paths]. The files have NaN where there is no path."""
        if self._latest is None or self._latest[0] != snapshot:
            quantities = _QUANTITIES + ("delay",) * (self.config.n_subcarriers > 1)
            parts = [self._find(snapshot, quantity).load() for quantity in quantities]
            if {part.shape for part in parts} != {(self.n_users, parts[0].shape[1])}:
                raise FileError(
                    f"In {snapshot}, {', '.join(quantities)} of {self.link} have the shapes "
                    f"{[part.shape for part in parts]}, but each needs ({self.n_users}, paths)."
                )
            self._latest = snapshot, np.array(parts)
        return self._latest[1]

    def _find(self, snapshot: Path, quantity: str) -> Variable:
        for suffix in ("mat", "npz", "npy"):
            if (path := snapshot / f"{quantity}_{self.link}.{suffix}").exists():
                for variable in formats.list_variables(path):
                    if variable.kind == "real" and len(variable.shape) == 2:
                        return variable
        raise FileError(
            f"{snapshot} has no {quantity}_{self.link} with an array of [users, paths]. Download "
            "the scenario again."
        )


def _links(folder: Path) -> list[str]:
    return sorted(
        {match[1] for path in folder.iterdir() if (match := _POWER_FILE.fullmatch(path.name))}
    )


def _by_number(path: Path) -> tuple[list[int], str]:
    return list(map(int, re.findall(r"\d+", path.name))), path.name


def _read_cells(
    name: str, cells: Sequence[Variable], config: SystemConfig, index: tuple[slice, ...]
) -> ComplexArray:
    logger.warning(
        f"{name}: DeepMIMO {_ARRAY.format(config.n_antennas)}. The file gives no transmit power, "
        "so 0 dBm is assumed; this matters only under the link budget."
    )
    users = np.zeros((len(cells), *config.channel_shape[:-1]), complex)
    for k, cell in enumerate(cells):
        if (paths := cell.load()).size:
            if paths.ndim != 2 or len(paths) <= max(_ROWS):
                raise FileError(f"A DeepMIMO user has 7 or more rows of paths, not {paths.shape}.")
            users[k] = _sum_paths(paths[_ROWS], config)
    return np.moveaxis(users, 0, -1)[index]


def _sum_paths(paths: FloatArray, config: SystemConfig) -> ComplexArray:
    """[..., (F,) N], from `_QUANTITIES` and perhaps the delay, [4 or 5, ..., paths]."""
    exists = ~np.isnan(paths[0])
    power_db, *rest = np.where(exists, paths.astype(float), 0)
    phase, azimuth, zenith = np.radians(rest[:3])
    gains = exists * 10 ** (power_db / 20) * np.exp(1j * phase)
    delays = rest[3] if config.n_subcarriers > 1 else np.zeros(gains.shape)
    total = across_band(gains, delays, np.sin(zenith) * np.sin(azimuth), config, config.n_antennas)
    return np.asarray(total.reshape(*gains.shape[:-1], *config.channel_shape[:-1]))
