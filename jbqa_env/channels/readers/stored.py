"""A variable as [samples, antennas, users], of which only the part that is asked for is read."""

import logging
import math
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from jbqa_env.base.arrays import Array, ComplexArray, IntArray
from jbqa_env.base.memory import check_memory
from jbqa_env.base.spelling import option
from jbqa_env.channels.readers.axes import COLUMN_AXES, SAMPLE_AXES, arrange, length_of
from jbqa_env.files.variables import FileError, Variable, check_size

logger = logging.getLogger("jbqa")

BLOCK_VALUES = 2**20  # that are read at a time
_EMPTY = 1e-6  # A subcarrier with less than this share of the peak has only rounding errors.


class StoredChannels:
    """Indexed by samples like an array. Values are checked as they are read.

    Args:
        names: of the variable's axes, as from `resolve_axes`.
        timed: make time the last of the sample axes, so that each run of frames is in one piece.
        n_subcarriers: if more than one, so many evenly spaced entries of the subcarrier axis make
            one sample, which has all antennas on the first of them, then on the next, and so on.
            Empty subcarriers are passed over.
    """

    n_subcarriers = 1

    def __init__(
        self, variable: Variable, names: list[str], label: str, timed: bool, n_subcarriers: int = 1
    ) -> None:
        if n_subcarriers > 1:
            names = ["band" if name == "subcarrier" else name for name in names]
        self._variable, self._names, self._label = variable, names, label
        self.n_subcarriers = n_subcarriers
        self._sizes = sizes = variable.shape + (1,) * (len(names) - len(variable.shape))
        self._sample_axes = [i for i, name in enumerate(names) if name in SAMPLE_AXES]
        self._sample_axes.sort(key=lambda i: timed and names[i] == "time")
        self._user_axes = [i for i, name in enumerate(names) if name == "user"]
        kinds = SAMPLE_AXES, ("antenna", "beam"), COLUMN_AXES
        n_samples, n_antennas, n_columns = (length_of(names, sizes, *each) for each in kinds)
        self.shape = (n_samples, n_subcarriers * n_antennas, n_columns)
        self.is_lazy, self.is_compressed = variable.is_lazy, variable.is_compressed
        self.n_times = length_of(names, sizes, "time") * timed
        self._per_user = length_of(names, sizes, "user_antenna")
        # How many columns belong to each user, or 0 if nothing says.
        stated = variable.settings.get("n_user_antennas", 1) if variable.settings else 0
        self.n_user_antennas: int = self._per_user if "user_antenna" in names else stated

    @property
    def n_antennas(self) -> int:
        return self.shape[1] // self.n_subcarriers

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.take(0, np.zeros(1, int)).dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> ComplexArray:
        samples, *rest = index if isinstance(index, tuple) else (index,)
        if samples is Ellipsis:
            return np.asarray(self.whole()[index])
        if isinstance(samples, int | np.integer):
            return np.asarray(self._read(self._place(range(len(self))[samples]))[(0, *rest)])
        chosen = range(len(self))[samples] if isinstance(samples, slice) else samples
        return np.asarray(np.array([self[sample] for sample in chosen])[(slice(None), *rest)])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> ComplexArray:
        return np.asarray(self.whole(), dtype)

    def whole(self) -> ComplexArray:
        """All of it in memory."""
        check_size(self._label, self._variable.shape if self.n_subcarriers == 1 else self.shape)
        check_memory(8 * math.prod(self.shape), self._label, "Split it into several files.")
        whole, done = np.empty(0, complex), 0
        with closing(self):
            for block in self.blocks() if self.is_lazy else [self._read({})]:
                if not done:
                    is_all = block.shape == self.shape
                    whole = block if is_all else np.empty(self.shape, block.dtype)
                sample, user = divmod(done, self.shape[2])
                whole[sample : sample + len(block), :, user : user + block.shape[2]] = block
                done += len(block) * block.shape[2]
        if not whole.any():
            raise FileError(f"{self._label} is all zero. At least one user must reach the array.")
        return whole

    def close(self) -> None:
        """Release the file. It is opened again if more is read."""
        if self._variable.handle is not None:
            self._variable.handle.close()

    def take(self, sample: int, users: IntArray) -> ComplexArray:
        """Hᵀ of some columns in one sample, [columns, antennas]."""
        place = self._place(sample)
        if not self._user_axes or math.prod(self.shape[1:]) < BLOCK_VALUES // 16:
            return np.asarray(self._read(place)[0].T[users])
        (axis,) = self._user_axes
        places = zip(*np.divmod(users, self._per_user), strict=True)
        return np.array([self._read(place | {axis: slice(k, k + 1)})[0, :, t] for k, t in places])

    def blocks(self) -> Iterator[ComplexArray]:
        """All of it in order: runs of samples, or of one sample's users if they are very many."""
        return map(self._read, self._block_places())

    def _block_places(self) -> Iterator[dict[int, slice]]:
        axes, values = self._sample_axes + self._user_axes, math.prod(self._sizes)
        for depth, axis in enumerate(axes):
            values //= self._sizes[axis]
            if values <= BLOCK_VALUES or axis == axes[-1]:
                step, outer = max(1, BLOCK_VALUES // values), axes[:depth]
                for indices in np.ndindex(*(self._sizes[i] for i in outer)):
                    place = {i: slice(n, n + 1) for i, n in zip(outer, indices, strict=True)}
                    for first in range(0, self._sizes[axis], step):
                        yield place | {axis: slice(first, first + step)}
                return
        yield {}

    def _place(self, sample: int) -> dict[int, slice]:
        place = {}
        for axis in reversed(self._sample_axes):
            sample, index = divmod(sample, self._sizes[axis])
            place[axis] = slice(index, index + 1)
        return place

    @cached_property
    def _subcarriers(self) -> IntArray:
        """Those that are used. The first block that has a signal shows which are empty."""
        axis, count = self._names.index("band"), self.n_subcarriers
        held = self._sizes[axis]
        blocks = map(self._values, self._block_places() if self.is_lazy else [{}])
        others = tuple(i for i in range(len(self._names)) if i != axis)
        peaks = next((np.abs(each).max(others) for each in blocks if each.any()), np.ones(held))
        kept = np.flatnonzero(peaks > _EMPTY * peaks.max())
        if len(kept) < held:
            finding = f"{self._label}: {held - len(kept)} of its {held} subcarriers are empty"
            if len(kept) < count:
                raise FileError(f"{finding}. Use {option('n_subcarriers', len(kept))}, or fewer.")
            logger.warning(f"{finding}, and are passed over.")
        return kept[(2 * np.arange(count) + 1) * len(kept) // (2 * count)]

    def _read(self, place: dict[int, slice]) -> ComplexArray:
        values = self._values(place)
        if self.n_subcarriers > 1:
            values = values.take(self._subcarriers, self._names.index("band"))
        order = self._sample_axes + [i for i in range(values.ndim) if i not in self._sample_axes]
        block = arrange(values.transpose(order), [self._names[i] for i in order])
        if self.n_subcarriers > 1:
            self._refuse_gaps(block)
        return block

    def _refuse_gaps(self, block: ComplexArray) -> None:
        """Refuse a user who is heard on some subcarriers alone, as with comb pilots."""
        peaks = np.abs(block).reshape(len(block), self.n_subcarriers, self.n_antennas, -1).max(2)
        if gaps := (peaks < _EMPTY * peaks.max(axis=1, keepdims=True)).sum(axis=1).max():
            raise FileError(
                f"{self._label}: a user's channel is empty on {gaps} of the {self.n_subcarriers} "
                "subcarriers in use, and would count as a rate of zero there. Interpolate the "
                "missing values, or remove those subcarriers."
            )

    def _values(self, place: dict[int, slice]) -> Array:
        """As they are stored, with an axis for each name."""
        index = tuple(place.get(i, slice(0, size)) for i, size in enumerate(self._variable.shape))
        values = np.asarray(self._variable.read(index))
        if not (is_finite := np.isfinite(values)).all():
            offsets = np.unravel_index(is_finite.argmin(), values.shape)
            where = tuple(int(part.start + n) for part, n in zip(index, offsets, strict=True))
            raise FileError(
                f"{self._label} is NaN or infinite at index {where}, counting from 0. "
                "Give a blocked user or an unused subcarrier zeros instead."
            )
        return values.reshape(values.shape + (1,) * (len(self._names) - values.ndim))
