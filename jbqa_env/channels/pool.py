"""The user's channels, and how a problem's users are picked from them."""

import hashlib
import logging
import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jbqa_env.base.arrays import BoolArray, ComplexArray, IntArray
from jbqa_env.base.spelling import option
from jbqa_env.channels.readers.stored import BLOCK_VALUES, StoredChannels

logger = logging.getLogger("jbqa")

_MOST_HELD_VALUES = 2**24  # A larger array stays in its file, if its format allows.


class Pool:
    """Channels [samples, antennas, users]: an array, or a large file that is read as needed.

    A wideband sample has all antennas on its first subcarrier, then on the next, and so on.

    Attributes:
        n_times: so many samples in a row follow each other in time; 0 if that is not asked.
        n_user_antennas: so many columns in a row belong to one user.
    """

    n_user_antennas = 1

    def __init__(
        self,
        channels: ComplexArray | StoredChannels,
        n_users: int,
        name: str,
        n_user_antennas: int = 1,
    ) -> None:
        self.n_users, self.name, self.n_times = n_users, name, 0
        self.n_user_antennas = n_user_antennas
        if isinstance(channels, StoredChannels):
            self.n_times = channels.n_times
            if not channels.is_lazy or math.prod(channels.shape) <= _MOST_HELD_VALUES:
                channels = channels.whole()
        self.channels = channels
        if isinstance(channels, np.ndarray) or not self.is_ordered:
            _ = self.usable  # which refuses a pool that has no problem in it

    @property
    def is_ordered(self) -> bool:
        """Whether each sample is a problem as it stands, with exactly `n_users` users."""
        return bool(self.channels.shape[2] == self.n_users * self.n_user_antennas)

    @cached_property
    def usable(self) -> IntArray:
        """The samples that can be drawn."""
        name, counts = self.name, self._counts
        if isinstance(self.channels, StoredChannels) and self.channels.is_compressed:
            logger.warning(
                f"{name} is large and compressed, so each random draw from it is slow. For speed, "
                "save it uncompressed, or pass the array that read_channels returns."
            )
        if not counts.any():
            raise ValueError(f"{name} is all zero. At least one user must reach the array.")
        usable = np.flatnonzero(counts >= (1 if self.is_ordered else self.n_users))
        if not len(usable):
            raise ValueError(
                f"No sample in {name} has n_users={self.n_users} nonzero users. "
                f"Lower it: {option('n_users', counts.max())}."
            )
        silent = 0 if self.is_ordered else self._heard.size - counts.sum()
        if silent and not self.n_times:
            logger.warning(f"{name}: {silent} all-zero users are never drawn.")
        if (skipped := len(counts) - len(usable)) and not self.n_times:
            logger.warning(f"{name}: {skipped} samples have too few nonzero users to be drawn.")
        return usable

    @cached_property
    def n_problems(self) -> int:
        """How many problems it can give that differ in more than the order of their users."""
        if self.is_ordered:
            return len(self.channels)
        counts = Counter(self._counts.tolist())
        return sum(samples * math.comb(heard, self.n_users) for heard, samples in counts.items())

    def pick(
        self, stream: np.random.Generator, among: IntArray | None = None
    ) -> tuple[int, IntArray]:
        """A random sample, and unless it is a problem as it stands, some of its nonzero users."""
        among = self.usable if among is None else among
        sample = int(among[stream.integers(len(among))])
        if self.is_ordered:
            return sample, np.arange(self.n_users)
        return sample, stream.choice(
            np.flatnonzero(self._heard[sample]), self.n_users, replace=False
        )

    def draw(self, stream: np.random.Generator) -> ComplexArray:
        """Hᵀ of a random pick, [users, antennas]."""
        return self.take(*self.pick(stream))

    def take(self, sample: int, users: IntArray) -> ComplexArray:
        """Hᵀ of some users in one sample, with a row for each of their antennas."""
        if (size := self.n_user_antennas) > 1:
            users = (size * users[:, None] + np.arange(size)).ravel()
        return take(self.channels, sample, users)

    def check_first(self, count: int) -> None:
        """Refuse to take `count` samples in order, unless each of them is a problem."""
        if count > len(self.channels):
            raise ValueError(
                f"{self.name} holds {len(self.channels)} samples, not {count}. "
                f"Use {option('samples', len(self.channels))}."
            )
        if len(empty := np.flatnonzero(~self._survey(count).any(axis=1))):
            raise ValueError(
                f"Sample {empty[0]} of {self.name} is all zero. Remove it. If the samples are "
                "subcarriers, remove those on which nothing was sent."
            )

    def close(self) -> None:
        """Release a file that is read as needed."""
        if isinstance(self.channels, StoredChannels):
            self.channels.close()

    def digest(self) -> str:
        """A hash of the shape and all values."""
        digest = hashlib.blake2b(str(self.channels.shape).encode(), digest_size=16)
        for block in self.blocks():
            digest.update(np.ascontiguousarray(block).data)
        return digest.hexdigest()

    @cached_property
    def _heard(self) -> BoolArray:
        return self._survey(len(self.channels))

    @cached_property
    def _counts(self) -> IntArray:
        return np.asarray(self._heard.sum(axis=1))

    def _survey(self, count: int) -> BoolArray:
        """[count, users]: who is heard in the first samples."""
        heard = np.concatenate([block.any(axis=1).ravel() for block in self.blocks(count)])
        by_user = heard[: count * self.channels.shape[2]].reshape(count, -1, self.n_user_antennas)
        return np.asarray(by_user.any(axis=2))

    def blocks(self, count: int | None = None) -> Iterator[ComplexArray]:
        """Runs of samples or of users in order, until they cover the first samples, or all."""
        count = len(self.channels) if count is None else count
        if isinstance(self.channels, np.ndarray):
            yield self.channels[:count]
            return
        values = count * math.prod(self.channels.shape[1:])
        if values > 64 * BLOCK_VALUES:
            logger.warning(f"Reading through {values:,} values of {self.name}.")
        for block in self.channels.blocks():
            yield block
            if (values := values - block.size) <= 0:
                return


def take(channels: ComplexArray | StoredChannels, sample: int, users: IntArray) -> ComplexArray:
    """Hᵀ of some users in one sample, [users, antennas]."""
    if isinstance(channels, StoredChannels):
        return channels.take(sample, users)
    return channels[sample, :, users]
