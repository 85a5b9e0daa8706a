"""The points of a sweep."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jbqa_env import ProblemSource
from jbqa_env.base.arrays import from_tensors
from jbqa_env.base.checks import one_of
from jbqa_env.base.spelling import none_for, option
from jbqa_env.system.config import FIELDS

Grid = dict[str, dict[Any, dict[str, Any]]]  # by axis and label, the settings that it stands for

_MOST_POINTS = 10_000
_VARIABLE = (*FIELDS, "channels")
_SETS_THE_SNR = ("max_power_dbm", "cell_radius", "min_distance")  # of a real link


def checked_grid(grid: Mapping[str, Iterable[Any]], fixed: Mapping[str, Any]) -> Grid:
    if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
        raise ValueError('Vary one setting or two, as in {"snr_db": [-10, 0, 10]}.')
    axes, taken = {}, set(fixed)
    for name, values in grid.items():
        if isinstance(values := from_tensors(values), np.ndarray) and values.ndim == 2:
            values = values.ravel() if 1 in values.shape else values  # as MATLAB's vectors are
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise ValueError(f"{name} needs a list of values, not {values!r}.")
        pairs = list(
            values.items()
            if isinstance(values, Mapping)
            else map(_labeled, values, itertools.count(1))
        )
        if not pairs or len(dict(pairs)) < len(pairs):
            raise ValueError(f"{name} needs one or more different values, not {values!r:.200}.")
        is_bundle = name not in _VARIABLE and all(isinstance(value, Mapping) for _, value in pairs)
        axes[name] = {label: dict(value) if is_bundle else {name: value} for label, value in pairs}
        for setting in dict.fromkeys(itertools.chain(*axes[name].values())):
            if one_of("setting to vary:", setting, _VARIABLE) in taken:
                raise ValueError(
                    f"{setting} is both varied and fixed, or varied twice. Give it once."
                )
            taken.add(setting)
    if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise ValueError(f"The grid has {count:,} points. Give it at most {_MOST_POINTS:,}.")
    if "snr_db" in taken - set(fixed) and fixed.get("snr_range") is not None:
        raise ValueError("snr_db is varied, so leave out snr_range.")
    return axes


def check_noise_is_chosen(sources: Sequence[ProblemSource]) -> None:
    """Refuse to vary what sets a link's SNR, while a default that nobody chose holds it fixed."""
    configs = [source.config for source in sources if source.snr_range is None]
    held = [
        config for config in configs if config.snr_db is not None and "snr_db" not in config.given
    ]
    # On a flat channel, the bandwidth changes the rates through the noise alone.
    is_flat = all(config.n_subcarriers == 1 for config in held)
    for name in (*_SETS_THE_SNR, "sample_rate") if is_flat else _SETS_THE_SNR:
        if len({getattr(config, name) for config in held}) > 1:
            raise ValueError(
                f"{name} is varied, but the default snr_db would move the noise along with it. "
                f"Pass {none_for('snr_db')} for one noise power, or {option('snr_db', 10)} for one "
                "SNR."
            )


def in_words(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())


def _labeled(value: Any, number: int) -> tuple[Any, Any]:
    """A number or a text stands for itself, and what is too long to print for its place."""
    value = (
        value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value
    )
    if isinstance(value, int | float | str | None):
        return value, value
    name = getattr(value, "__name__", getattr(value, "name", ""))  # of a function or a path
    return name if name and "<" not in name else f"#{number}", value
