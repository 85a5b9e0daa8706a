"""Drawing problems on a device: from the paper's model, or from a user's channels."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jbqa_env.base.spelling import option
from jbqa_env.channels.channel_model import channels_from, check_room, count_uniforms
from jbqa_env.channels.pool import Pool
from jbqa_env.channels.sources import ProblemSource
from jbqa_env.devices.places import check_fits
from jbqa_env.system.beamspace import beamspace_of
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.problem import Problem
from jbqa_env.system.problem_array import ProblemArray
from jbqa_env.system.stack import Stack
from jbqa_env.system.variations import ON_A_DEVICE, supports

_AMPLITUDES = 1e-15, 1e15  # whose squares single precision holds


class DeviceSource:
    """A source whose problems are drawn on a device, in this precision."""

    def __init__(
        self, source: ProblemSource, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        if source.function is not None:
            raise ValueError(
                f"{ON_A_DEVICE} does not support a function as {option('channels')}. Give an "
                "array of its channels."
            )
        self.source, self.device, self._dtype = source, device, dtype
        self.generator = torch.Generator("cpu" if device.type == "meta" else device)
        self.generator.seed()
        self._pool = None if source.pool is None else _DevicePool(source, device, dtype)

    def draw(self, count: int, config: SystemConfig) -> tuple[Tensor, Tensor]:
        """Channels [n, N, K] of a system, and their SNRs [n]."""
        source = dataclasses.replace(self.source, config=config)
        if self._pool is None:
            channels = channels_from(self._uniforms(count, count_uniforms(config)), config)
        else:
            channels = self._pool.pick(self._uniforms(count, 1 + 2 * config.n_users, torch.float32))
        return channels, source.snr_from(self._uniforms(count, 1)[:, 0])

    def _uniforms(self, count: int, size: int, dtype: torch.dtype | None = None) -> Tensor:
        place: dict[str, Any] = {"device": self.device, "dtype": dtype or self._dtype}
        return torch.rand(count, size, generator=self.generator, **place)


class _DevicePool:
    def __init__(self, source: ProblemSource, device: torch.device, dtype: torch.dtype) -> None:
        pool = source.pool
        assert isinstance(pool, Pool)
        size = 4 * dtype.itemsize * math.prod(pool.channels.shape)
        check_fits(device, size, pool.name, "Split it into several files.")
        channels = np.asarray(pool.channels[pool.usable.tolist()])
        loudest = np.abs(channels).max(axis=(1, 2))
        if not _AMPLITUDES[0] < loudest.min() <= loudest.max() < _AMPLITUDES[1]:
            raise ValueError(f"The gains in {pool.name} do not fit single precision. Rescale them.")
        if source.snr_range is None:  # The link budget may find them too strong.
            sample = int(pool.usable[loudest.argmax()])
            users = np.argsort(-np.abs(channels[loudest.argmax()]).max(axis=0))[: pool.n_users]
            Problem(pool.take(sample, users).T, source.config)
        is_heard = channels.any(axis=1)
        self._n_users, self._is_ordered = pool.n_users, pool.is_ordered
        self._by_user = torch.tensor(channels.mT, dtype=dtype.to_complex(), device=device)
        self._counts = torch.tensor(is_heard.sum(axis=1), device=device)
        self._heard = torch.tensor(np.argsort(~is_heard, kind="stable"), device=device)

    def pick(self, uniforms: Tensor) -> Tensor:
        """As `Pool.draw`, for each row of [n, 1 + 2K]. Floyd's method finds distinct users."""
        samples = _below(len(self._by_user), uniforms[:, 0])
        if self._is_ordered:
            return self._by_user[samples].mT
        first, places = self._counts[samples] - self._n_users, samples[:, None][:, :0]
        for k in range(self._n_users):
            place = _below(first + k + 1, uniforms[:, 1 + k])
            place = torch.where((places == place[:, None]).any(dim=1), first + k, place)
            places = torch.column_stack([places, place])
        shuffled = places.gather(1, uniforms[:, -self._n_users :].argsort(dim=1))
        return self._by_user[samples[:, None], self._heard[samples[:, None], shuffled]].mT


def _below(count: Any, uniforms: Tensor) -> Tensor:
    return torch.clamp((uniforms * count).long(), max=count - 1)


def stack_on_device(channels: Tensor, snr_db: Tensor, config: SystemConfig) -> Stack:
    gains = beamspace_of(channels, snr_db, config).gains
    return Stack(config, gains, gains)


def check_batch_fits(device: torch.device, count: int, config: SystemConfig, name: str) -> None:
    """Refuse so many problems at once, if they cannot fit. `name` is the argument that says so."""
    sizes = config.n_codewords, config.n_users
    values = 5 * config.n_antennas * sizes[1] + 2 * count_uniforms(config) + 4 * sum(sizes) ** 2
    check_fits(device, 8 * count * values, f"{count:,} channels", f"Lower {option(name)}.")


class Batches:
    """Fresh problems for training. They are drawn on a GPU if it can also score them.

    On the processor, and for all other systems, the kernels draw them.
    """

    def __init__(
        self, source: ProblemSource, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        self._source = source
        is_there = device.type != "cpu" and source.function is None
        is_there = is_there and supports(ON_A_DEVICE, source.config)
        self.on_device = DeviceSource(source, device, dtype) if is_there else None

    def draw(
        self, count: int, config: SystemConfig, stream: np.random.Generator
    ) -> tuple[ProblemArray, Stack]:
        """So many problems of a system. Their stack has tensors if they are on the device."""
        if self.on_device is None or not supports(ON_A_DEVICE, config):
            check_room(config, count, config.n_paths, copies=4)
            source = dataclasses.replace(self._source, config=config)
            drawn, snr_drawn = source.draw_rows([stream] * count)
            problems = ProblemArray(drawn, config, snr_drawn)
            return problems, problems.stack
        check_batch_fits(self.on_device.device, count, config, "batch_size")
        self.on_device.generator.manual_seed(int(stream.integers(2**63)))
        channels, snr_db = self.on_device.draw(count, config)
        return ProblemArray(channels, config, snr_db), stack_on_device(channels, snr_db, config)
