"""Many problems as arrays. A `Problem` is made only of a row that is asked for."""

from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np

from jbqa_env.base.array_api import AnyArray
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray, from_tensors
from jbqa_env.runtime.seeding import hash_rows
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.problem import Problem, checked_rows
from jbqa_env.system.stack import Posed, Stack, pose


class ProblemArray(Sequence[Problem]):
    """Problems of one system, each at its own SNR. NaN stands for the link budget.

    Channels and SNRs may be tensors, which stay on their device until something needs them here.
    """

    def __init__(
        self,
        channels: AnyArray,
        config: SystemConfig,
        snr_db: AnyArray,
        estimates: ComplexArray | None = None,
    ) -> None:
        self.config = config
        self._channels, self._snr_db, self._estimates = channels, snr_db, estimates

    def __len__(self) -> int:
        return len(self._channels)

    @overload
    def __getitem__(self, index: int) -> Problem: ...

    @overload
    def __getitem__(self, index: slice) -> "ProblemArray": ...

    def __getitem__(self, index: int | slice) -> "Problem | ProblemArray":
        if not isinstance(index, slice):
            return Problem.in_row(index, self.channels, self.config, self.snr_db, self.posed)
        if range(len(self))[index] == range(len(self)):
            return self
        estimates = None if self._estimates is None else self._estimates[index]
        part = ProblemArray(self._channels[index], self.config, self._snr_db[index], estimates)
        if "posed" in vars(self):
            part.posed = Posed._make(None if v is None else v[index] for v in self.posed)
        return part

    @cached_property
    def channels(self) -> ComplexArray:
        return np.ascontiguousarray(from_tensors(self._channels), complex)

    @property
    def single_channels(self) -> ComplexArray:
        return np.asarray(from_tensors(self._channels), np.complex64)

    @cached_property
    def snr_db(self) -> FloatArray:
        return checked_rows(self.channels, self.config, self._snr_db)

    @cached_property
    def posed(self) -> Posed:
        if (estimates := self._estimates) is not None:
            checked_rows(estimates := estimates.astype(complex), self.config, 0, "estimate")
        return pose(self.channels, self.config, self.snr_db, estimates)

    @property
    def present(self) -> AnyArray:
        """[n, K], as `Problem.present`."""
        shape = len(self), -1, self.config.n_users, self.config.n_user_antennas
        return (self._channels != 0).reshape(shape).any(3).any(1)

    @cached_property
    def stack(self) -> Stack:
        config, posed = self.config, self.posed
        return Stack(
            config,
            posed.gains,
            posed.gains if posed.estimate is None else posed.true_gains,
            posed.beam_noise,
            config.maximizes_sum_rate or self.present,
            posed.error_variance if config.detector_csi == "estimate" else None,
        )


def entropies_of(problems: Sequence[Problem]) -> IntArray:
    """Each problem's `entropy`."""
    if not isinstance(problems, ProblemArray):
        return np.array([problem.entropy for problem in problems], np.uint64)
    known = problems.channels if problems.posed.estimate is None else problems.posed.estimate
    values, hashes = known.view(float).reshape(len(known), -1), np.empty(len(known), np.uint64)
    hash_rows((values + 0.0).view(np.uint64), hashes)
    return hashes
