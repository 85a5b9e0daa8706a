"""Where problems come from: a channel model or the user's channels, at one SNR or a range."""

import functools
import itertools
import logging
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jbqa_env.base.array_api import AnyArray, namespace
from jbqa_env.base.arrays import ComplexArray, FloatArray, IntArray, from_tensors
from jbqa_env.base.checks import checked_keywords, checked_range
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.seeds import given_or_fresh
from jbqa_env.base.spelling import option, options, printable
from jbqa_env.channels import own_model
from jbqa_env.channels.channel_model import (
    channels_from,
    check_room,
    count_uniforms,
    draw_channel,
    draw_channels,
)
from jbqa_env.channels.own_model import ChannelFunction
from jbqa_env.channels.pool import Pool
from jbqa_env.channels.readers import BUNDLED, open_array, open_channels
from jbqa_env.channels.readers.config_file import dataset_settings, read_settings
from jbqa_env.channels.readers.stored import StoredChannels
from jbqa_env.files.lookup import split_key
from jbqa_env.runtime.seeding import row_uniforms
from jbqa_env.system.config import FIELDS, MAX_SNR_DB, SystemConfig, config_of, is_whole_system
from jbqa_env.system.defaults import merged
from jbqa_env.system.problem import Problem
from jbqa_env.system.variations import settings_that_affect

__all__ = ["ConfigLike", "Pool", "ProblemSource", "given_fields", "open_source", "problem_at"]

logger = logging.getLogger("jbqa")

ConfigLike = SystemConfig | Mapping[str, Any] | PathLike

KEYWORDS = (*FIELDS, "config", "channels", "key", "axes", "snr_range")
# What a reader has to know of the system.
_SIZES = (
    "n_antennas",
    "n_users",
    "n_user_antennas",
    "n_subcarriers",
    "sample_rate",
    "carrier_frequency",
)


@dataclass(frozen=True)
class ProblemSource:
    """A distribution of problems. `open_source` makes one.

    Attributes:
        config: The system.
        pool: The channels of a file or an array, if they are used.
        snr_range: (low, high) in dB, if each problem has an SNR of its own.
        function: Your own channel model, `(config, rng) -> H`, if it is used.

    Example:
        >>> problems = jbqa.open_source(snr_range=(0, 20)).problems(2, seed=0)
        >>> [round(problem.config.snr_db, 1) for problem in problems]
        [8.7, 17.1]
    """

    config: SystemConfig
    pool: Pool | None = None
    snr_range: tuple[float, float] | None = None
    function: ChannelFunction | None = None

    @property
    def uses_paper_model(self) -> bool:
        """Whether the channels are those that the kernels can draw by themselves."""
        return self.pool is None and self.function is None

    def draw_channel(self, stream: np.random.Generator, row: int | None = None) -> ComplexArray:
        """A channel H, of the config's `channel_shape`. An error names the `row`."""
        if self.function is not None:
            return own_model.call_model(self.function, self.config, stream, row)
        if self.pool is None:
            return draw_channel(self.config, stream)
        return self.pool.draw(stream).T.reshape(self.config.channel_shape)

    def draw_channels(self, streams: Sequence[np.random.Generator]) -> ComplexArray:
        """A channel from each random stream, along a new first axis."""
        if self.uses_paper_model and streams:
            return np.ascontiguousarray(draw_channels(self.config, streams))
        check_room(self.config, len(streams))
        channels = np.empty((len(streams), *self.config.channel_shape), complex)
        for place, stream in enumerate(streams):
            channels[place] = self.draw_channel(stream, place)
        return channels

    def draw_one(
        self, stream: np.random.Generator, row: int | None = None
    ) -> tuple[ComplexArray, float]:
        """A channel and its SNR. A user's function is given the config at that SNR."""
        if self.function is None:
            return self.draw_channel(stream), self.draw_snr_db([stream]).item()
        snr_db = self.draw_snr_db([stream]).item()
        return own_model.call_model(self.function, self.config.at_snr(snr_db), stream, row), snr_db

    def draw_rows(
        self, streams: Sequence[np.random.Generator], rows: range | None = None
    ) -> tuple[ComplexArray, FloatArray]:
        """The same from each random stream, along a new first axis."""
        if self.function is None or not streams:
            return self.draw_channels(streams), self.draw_snr_db(streams)
        check_room(self.config, len(streams))
        drawn = map(self.draw_one, streams, rows or range(len(streams)))
        channels, snr_db = zip(*drawn, strict=True)
        return np.array(channels), np.array(snr_db)

    def draw_snr_db(self, streams: Sequence[np.random.Generator]) -> FloatArray:
        """An SNR from each random stream. NaN stands for the link budget."""
        if self.snr_range is None:
            return np.full(len(streams), self.config.snr_db, dtype=float)
        return np.array([stream.uniform(*self.snr_range) for stream in streams])

    def snr_from(self, uniforms: AnyArray) -> AnyArray:
        """The same from a uniform number each."""
        if self.snr_range is None:
            return namespace(uniforms).full_like(
                uniforms, np.array(self.config.snr_db, float).item()
            )
        low, high = self.snr_range
        return low + (high - low) * uniforms

    def draw(self, stream: np.random.Generator, channel: ComplexArray | None = None) -> Problem:
        """A problem, with the given channel if there is one."""
        if channel is None:
            channel, snr_db = self.draw_one(stream)
            return problem_at(channel, self.config, snr_db)
        if self.snr_range is None:
            return Problem(channel, self.config)
        return problem_at(channel, self.config, self.draw_snr_db([stream])[0])

    def close(self) -> None:
        """Release the file of channels. It is opened again if more is drawn."""
        if self.pool is not None:
            self.pool.close()

    def provenance(self) -> dict[str, Any]:
        """What tells this source from another with the same config."""
        name, digest = "model", ""
        if self.pool is not None:
            name, digest = self.pool.name, self.pool.digest()
        elif self.function is not None:
            name = own_model.name_of(self.function)
            digest = own_model.digest_of(self.function, self.config)
        return {"snr_range": self.snr_range, "channel_source": name, "channel_digest": digest}

    def origins(self, count: int, seed: int) -> list[tuple[int, IntArray]]:
        """For each of `problems(count, seed)`: the pool's sample, and its users, in their order."""
        if self.pool is None or self.pool.is_ordered:
            return [(row, np.arange(self.config.n_users)) for row in range(count)]
        return [self.pool.pick(stream) for stream in _row_streams(seed, range(count))]

    def distinct(self, count: int, seed: int = 0) -> Iterator[tuple[int, IntArray, Problem]]:
        """The pool's numbered series without its repeats: each sample, its users, and the problem.

        It refuses at once if there are not so many, and otherwise reads them as they are asked for.
        """
        pool = self.pool
        if pool is None:  # A model does not repeat itself.
            users = np.arange(self.config.n_users)
            return ((row, users, self._problem_in(row, seed)) for row in range(count))
        if pool.is_ordered:
            pool.check_first(count)
        elif count > pool.n_problems:
            raise ValueError(
                f"{pool.name} has only {pool.n_problems} different sets of {pool.n_users} nonzero "
                f"users, not {count}. Use {option('samples', pool.n_problems)}, or lower "
                f"{option('n_users')}."
            )

        def series() -> Iterator[tuple[int, IntArray, Problem]]:
            seen: set[tuple[int, bytes]] = set()
            for row in itertools.count():
                streams = _row_streams(seed, range(row, row + 1))
                whole = row, np.arange(pool.n_users)
                sample, users = whole if pool.is_ordered else pool.pick(streams[0])
                if (key := (sample, np.sort(users).tobytes())) not in seen:
                    seen.add(key)
                    channel = pool.take(sample, users).T.reshape(self.config.channel_shape)
                    (snr_db,) = self.draw_snr_db(streams)
                    yield sample, users, problem_at(channel, self.config, snr_db)

        return itertools.islice(series(), count)

    def check_rows(self, count: int) -> None:
        """Refuse, before any work is done, if `rows` could not supply this many."""
        pool = self.pool
        if pool is not None and pool.is_ordered:
            pool.check_first(count)
        elif pool is not None and count * (count - 1) > pool.n_problems // 50:  # a chance of 1%
            logger.warning(
                f"{pool.name} has only {pool.n_problems:,} different sets of {pool.n_users} users, "
                f"so of {count:,} rows that are drawn at random, some may repeat."
            )

    def rows(self, seed: int, rows: range) -> tuple[ComplexArray, FloatArray]:
        """Channels and SNRs of a numbered series, where each depends on the seed and its number."""
        check_room(self.config, len(rows), self.config.n_paths if self.uses_paper_model else 0)
        if self.uses_paper_model and rows:
            numbers = row_uniforms(int(seed), rows, count_uniforms(self.config) + 1)
            channels = np.ascontiguousarray(channels_from(numbers[:, :-1], self.config))
            return channels, self.snr_from(numbers[:, -1])
        streams = _row_streams(seed, rows)
        if self.pool is not None and self.pool.is_ordered:
            channels = self.pool.channels[list(rows)].reshape(-1, *self.config.channel_shape)
            return channels, self.draw_snr_db(streams)
        channels, snr_db = self.draw_rows(streams, rows)
        if self.function is not None and rows[:1] == range(1):
            again, _ = self.draw_one(_row_streams(seed, rows[:1])[0], 0)
            own_model.check_repeated(self.function, channels[0], again)
            if len(rows) > 1 and np.linalg.matrix_rank(channels[:2].reshape(2, -1)) == 1:
                own_model.check_draws(self.function, self.config)
        return channels, snr_db

    def problems(self, count: int, seed: int | None = None) -> list[Problem]:
        """The first `count` problems of a seed's series. Without a seed, they are fresh ones."""
        check_room(self.config, count, copies=3)  # as they are drawn, checked and kept
        self.check_rows(count)
        channels, snrs = self.rows(given_or_fresh(seed), range(count))
        return Problem.many(channels, self.config, snrs)

    def _problem_in(self, row: int, seed: int) -> Problem:
        (channel,), (snr_db,) = self.rows(seed, range(row, row + 1))
        return problem_at(channel, self.config, snr_db)


def problem_at(channel: ComplexArray, config: SystemConfig, snr_db: float) -> Problem:
    """The problem at an SNR of its own. NaN stands for the link budget."""
    return Problem(channel, config.at_snr(snr_db))


def open_source(
    config: ConfigLike | None = None,
    *,
    channels: PathLike | ComplexArray | ChannelFunction | None = None,
    key: str | None = None,
    axes: str | None = None,
    snr_range: Sequence[float] | None = None,
    timed: bool = False,
    **settings: Any,
) -> ProblemSource:
    """Describe where problems come from: a system, its channels, and perhaps a range of SNRs.

    Args:
        config: A `SystemConfig`, a dictionary of settings, a TOML file or a dataset.
        channels: By default, the paper's channel model. It may be a file, "munich" or an array,
            whose number of antennas is adopted unless you set `n_antennas`. A dataset brings all of
            its settings. It may also be your own model: a function `(config, rng) -> H`, or its
            name as "module:function".
        key: The variable in the file, as in `read_channels`.
        axes: The axes of the file or the array, as in `read_channels`.
        snr_range: (low, high) in dB. Each problem's SNR is drawn uniformly from this range.
        timed: Whether the channels must have a time axis, as they must for tracking.
        settings: Any fields of `SystemConfig`. They take priority over `config`.

    Returns:
        A `ProblemSource`, which `generate` takes, and whose `problems` draws problems.

    Example:
        >>> source = jbqa.open_source(channels="munich-train", snr_db=0)
        >>> source.problems(3, seed=0)[0].gains.shape
        (12, 12)
    """
    checked_keywords(settings, KEYWORDS)
    changes = settings if snr_range is None else settings | {"snr_range": snr_range}
    chosen = merged(given_fields(config), changes)
    named = changes if isinstance(config, SystemConfig) else chosen  # A config has warned.
    settings, idle = merged(_settings_beneath(chosen, channels), chosen), {}
    span = checked_range("snr_range", settings.pop("snr_range", None), -MAX_SNR_DB, MAX_SNR_DB)
    if span is not None:
        idle = dict.fromkeys(["snr_db", "noise_dbm", "noise_figure_db"], "snr_range sets the noise")
    function = None
    if callable(channels) or own_model.names_function(channels):
        function, channels = own_model.checked_function(channels), None
        if timed:
            raise ValueError(
                "Tracking needs channels that follow each other in time, and a function draws "
                "each anew. Give a file or an array with a time axis, such as munich-routes."
            )
    if channels is None:
        if key is not None or axes is not None:
            raise ValueError(
                f"{option('key')} and {option('axes')} describe a file of channels. Give one as "
                f"{option('channels')}."
            )
        system, pool = SystemConfig.restore(settings), None
    else:
        system, pool = _open_pool(channels, key, axes, timed, settings)
        of_the_model = settings_that_affect(system, "channel model")
        idle |= dict.fromkeys(of_the_model, f"the channels come from {pool.name}")
    if system.n_subcarriers == 1 and not timed and function is None:
        idle["carrier_frequency"] = "n_subcarriers is 1"
    system.warn_if_idle(sorted({*named, *idle.keys() & chosen}), idle)
    return ProblemSource(system, pool, span, function)


def _settings_beneath(chosen: Mapping[str, Any], channels: object) -> dict[str, Any]:
    """Those of a dataset that is given as channels, unless another whole system is `chosen`."""
    if not isinstance(channels, str | os.PathLike) or channels in BUNDLED:
        return {}
    file, _ = split_key(channels)
    stored = read_settings(file) if dataset_settings(file) else {}
    is_own = all(chosen.get(name) == stored[name] for name in stored.keys() - {"snr_range"})
    return stored if is_own or not is_whole_system(chosen) else {}


def _open_pool(
    channels: PathLike | ComplexArray,
    key: str | None,
    axes: str | None,
    timed: bool,
    settings: Mapping[str, Any],
) -> tuple[SystemConfig, Pool]:
    """The system with the sizes that it adopts from the channels, and those."""
    sizes = {name: settings[name] for name in _SIZES if name in settings}
    expected = SystemConfig.restore({"n_codewords": 1, "n_chains": 1, **sizes})
    needs = functools.partial(_changes_for, settings)
    if isinstance(channels, str | os.PathLike):
        name = printable(split_key(channels)[0].absolute().name)
        array = open_channels(channels, key, axes, expected, timed, needs)
    else:
        name = "the channel array"
        array = open_array(np.asarray(from_tensors(channels)), name, axes, expected, timed, needs)
    n_antennas, n_columns = array.n_antennas, array.shape[2]
    size, changes = array.n_user_antennas, needs(array)
    if "n_antennas" in changes:
        cause = f"has {n_antennas} antennas, but n_antennas={expected.n_antennas}"
    elif "n_user_antennas" in changes and size:
        cause = f"has {size} antenna{'s' * (size > 1)} per user, but n_user_antennas="
        cause += str(expected.n_user_antennas)
    elif "n_user_antennas" in changes:
        cause = (
            f"has {n_columns} columns and no user_antenna axis, but n_users·n_user_antennas is "
            f"{expected.n_streams}"
        )
    elif "n_codewords" in changes:
        cause = f"has {n_antennas} antennas, too few for n_codewords"
    else:
        adopted = {"n_antennas": n_antennas, "n_user_antennas": size or expected.n_user_antennas}
        system = SystemConfig.restore({**settings, **adopted})
        return system, Pool(array, system.n_users, name, system.n_user_antennas)
    raise ValueError(f"{name} {cause}. Check the axes, or use {options(changes)}.")


def _changes_for(settings: Mapping[str, Any], channels: StoredChannels) -> dict[str, int]:
    """The settings that would have to change for channels of this shape, and their new values."""

    def given(name: str) -> Any:
        return settings.get(name, getattr(SystemConfig, name))

    n_antennas, n_columns, size = channels.n_antennas, channels.shape[2], channels.n_user_antennas
    if not size:  # Without an axis that says so, only exactly K·T columns are users' antennas.
        is_exact = n_columns == given("n_users") * given("n_user_antennas")
        size = given("n_user_antennas") if is_exact else 1
    facts = {"n_antennas": n_antennas, "n_user_antennas": size}
    limits = {"n_users": n_columns // size}
    if given("oversampling") == 1 and given("beam_matrix") is None:
        limits |= {"n_codewords": n_antennas, "n_chains": n_antennas}
    changes = {name: fact for name, fact in facts.items() if settings.get(name, fact) != fact}
    return changes | {
        name: limit
        for name, limit in limits.items()
        if isinstance(given(name), numbers.Real) and given(name) > limit
    }


def given_fields(config: ConfigLike | None) -> dict[str, Any]:
    """The settings that a user gives by way of `config`. A dataset's include its `snr_range`."""
    if isinstance(config, str | os.PathLike):
        return read_settings(config)
    if config is None:
        return {}
    if isinstance(config, Mapping):
        fields = dict(config)
        span = fields.pop("snr_range", None)
        fields = SystemConfig.restore(fields).given if fields.keys() == {*FIELDS} else fields
    else:
        system, span = config_of(config), getattr(config, "snr_range", None)
        settled = ("n_antennas", "n_user_antennas")  # So it adopts none from a file.
        fields = system.given | {name: getattr(system, name) for name in settled}
    return fields | ({"snr_range": span} if span else {})


def _row_streams(seed: int, rows: range) -> list[np.random.Generator]:
    seeds = [np.random.SeedSequence(seed, spawn_key=(i,)) for i in rows]
    return list(map(np.random.default_rng, seeds))
