"""Posing problems: from channels to the arrays that power control and scoring work on."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jbqa_env.base.array_api import counting
from jbqa_env.base.arrays import Array, BoolArray, ComplexArray, FloatArray, IntArray, plain
from jbqa_env.base.memory import check_memory
from jbqa_env.kernels.codebook import Selected, select_beams
from jbqa_env.kernels.estimates import draw_estimates
from jbqa_env.runtime.compiler import Pinned
from jbqa_env.system.beamspace import (
    check_scales,
    from_columns,
    oblique_of,
    selection_of,
)
from jbqa_env.system.config import SystemConfig


class Stack(NamedTuple):
    """n problems of one system. A stack of one stands for any number of the same problem.

    Its arrays may be tensors.
    """

    config: SystemConfig
    gains: ComplexArray  # [n, (F,) S, K] as they are known. Decisions are made on these.
    true_gains: ComplexArray  # Scores are computed on these. Without an estimate, the same array.
    noise: ComplexArray | None = None  # [n, S, S], unless the beams are orthonormal
    present: BoolArray | bool = True  # [n, K] as `Problem.present`, if the objective asks for it
    errors: FloatArray | None = None  # [n, K] as `Problem.error_variance`, if the detector minds

    @property
    def is_estimated(self) -> bool:
        return self.true_gains is not self.gains

    def repeated(self, count: int) -> "Stack":
        """Each problem so many times in a row."""
        if count == 1 or len(self.gains) == 1:
            return self
        return self.take(counting(len(self.gains) * count, self.gains) // count)

    def take(self, rows: Array) -> "Stack":
        """The problems that these indices or this mask select."""
        arrays = {n: v[rows] for n, v in self._asdict().items() if hasattr(v, "shape")}
        if not self.is_estimated:
            arrays["true_gains"] = arrays["gains"]
        return self._replace(**arrays)


class Posed(NamedTuple):
    """What `pose` finds, with the problems along the first axis. The names are a `Problem`'s."""

    estimate: ComplexArray | None
    codebook: IntArray
    noise_power: FloatArray
    gains: ComplexArray
    true_gains: ComplexArray
    beam_noise: ComplexArray | None
    error_variance: FloatArray | None


def pose(
    channels: ComplexArray,
    config: SystemConfig,
    snr_db: FloatArray,
    estimates: ComplexArray | None = None,
) -> Posed:
    """Choose the codewords for a batch of channels, and scale their gains to unit noise.

    Each channel has its own SNR, and NaN stands for the link budget. With `csi_error_db` and no
    `estimates`, those are drawn. An environment runs the same kernels on its own threads.
    """
    by_user, (error, selection, kernels) = to_rows(channels), _posing_for(config)
    known = by_user[:0] if estimates is None else to_rows(estimates)
    if estimates is None and error is not None:
        draw_estimates(by_user, config.n_users, error, known := np.empty_like(by_user))
    selected = blank_selection(config, len(by_user), len(known))
    kernels.call(select_beams, by_user, known, plain(snr_db, float), *selection, selected)
    check_scales(selected.scales, config)
    gains = from_columns(selected.gains, config)
    return Posed(
        np.ascontiguousarray(from_rows(known, config)) if len(known) else None,
        selected.codebooks,
        config.peak_power / selected.scales,
        gains,
        from_columns(selected.true_gains, config) if len(known) else gains,
        None if config.has_orthogonal_beams else selected.noise,
        selected.errors if len(known) else None,
    )


@functools.lru_cache(maxsize=64)
def _posing_for(config: SystemConfig) -> tuple[float | None, tuple[Any, ...], Pinned]:
    """`error_of`, and the arguments of `select_beams` that depend on the system alone."""
    error = error_of(config)
    return error, (*selection_of(config), oblique_of(config), error or 0.0), Pinned()


def error_of(config: SystemConfig) -> float | None:
    """The power of an estimate's error over the channel's."""
    return None if config.csi_error_db is None else 10 ** (config.csi_error_db / 10)


def blank_selection(config: SystemConfig, count: int, n_estimated: int) -> Selected:
    shape = config.n_codewords, config.n_subcarriers * config.n_streams
    overlapping = 0 if config.has_orthogonal_beams else config.n_codewords
    size = 32 * shape[1] * (config.n_beams + count * shape[0]) + 16 * count * overlapping**2
    check_memory(size, "Choosing the codewords", "Lower oversampling, or take fewer at a time.")
    return Selected(
        np.zeros((count, *shape), complex),
        np.zeros((n_estimated, *shape), complex),
        np.zeros((count, overlapping, overlapping), complex),
        np.zeros(count),
        np.zeros((count, config.n_codewords), np.int64),
        np.zeros((count, config.n_users if n_estimated else 0)),
    )


def to_rows(channels: ComplexArray) -> ComplexArray:
    """Channels as kernels take them, [n, F·K, N]: Hᵀ of each subcarrier in turn."""
    return plain(channels.mT, complex).reshape(len(channels), -1, channels.shape[-2])


def from_rows(by_user: Array, config: SystemConfig) -> Array:
    """The inverse of `to_rows`, as a view."""
    shape = (*by_user.shape[:-2], *config.channel_shape[:-2], -1, config.n_antennas)
    return by_user.reshape(shape).mT
