"""DeepMIMO's ray files, BS<i>_UE_<first>-<last>.mat: a cell per user, with a column per path."""

import logging

import numpy as np

from jbqa_env.arrays import Array, ComplexArray
from jbqa_env.channel_model import array_response
from jbqa_env.config import SystemConfig
from jbqa_env.readers.variables import ChannelFileError, Variable

logger = logging.getLogger("jbqa")

_PHASE, _POWER, _DEPARTURE_AZIMUTH, _DEPARTURE_ZENITH = 0, 2, 5, 6


def holds_paths(value: Array) -> bool:
    return value.dtype == object and value.size > 0 and all(map(_has_paths, value.flat))


def describe(name: str, cells: Array, config: SystemConfig) -> Variable:
    def load() -> ComplexArray:
        logger.warning(
            f"{name}: DeepMIMO paths are summed onto {config.n_antennas} antennas, half a "
            "wavelength apart along the y axis. The file gives no transmit power, so 0 dBm is "
            "assumed; this matters only with --snr-db none."
        )
        users = [_sum_paths(cell["p"].item(), config.n_antennas) for cell in cells.flat]
        return np.stack(users, axis=1)

    return Variable(name, (config.n_antennas, cells.size), "complex", load, "antenna,user")


def _has_paths(cell: object) -> bool:
    return isinstance(cell, np.ndarray) and cell.size == 1 and "p" in (cell.dtype.names or ())


def _sum_paths(paths: Array, n_antennas: int) -> ComplexArray:
    """The rays were traced from the base station, so their departure angles are at its array."""
    if not paths.size:
        return np.zeros(n_antennas, dtype=complex)
    if paths.ndim != 2 or len(paths) <= _DEPARTURE_ZENITH:
        raise ChannelFileError(f"A DeepMIMO user has 7 or more rows of paths, not {paths.shape}.")
    paths = paths.astype(float)
    phase, azimuth, zenith = np.radians(paths[[_PHASE, _DEPARTURE_AZIMUTH, _DEPARTURE_ZENITH]])
    gains = 10 ** (paths[_POWER] / 20) * np.exp(1j * phase)
    responses = array_response(np.sin(zenith) * np.sin(azimuth), n_antennas)
    return np.asarray(np.sqrt(n_antennas) * gains @ responses)
