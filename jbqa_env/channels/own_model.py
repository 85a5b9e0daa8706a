"""A user's own channel model: a function of the config and a random generator."""

import hashlib
import re
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import ComplexArray, from_tensors
from jbqa_env.base.checks import imported
from jbqa_env.base.spelling import option
from jbqa_env.files.lookup import split_key
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.custom import takes

ChannelFunction = Callable[[SystemConfig, np.random.Generator], ArrayLike]

_REFERENCE = re.compile(r"[^:]+:[\w.]+")


def names_function(channels: object) -> bool:
    """Whether it is "module:function", and neither a file nor a file with a key."""
    if not (isinstance(channels, str) and _REFERENCE.fullmatch(channels)):
        return False
    file, _ = split_key(channels)
    return file.suffix == ".py" or not file.exists()


def checked_function(channels: Any) -> ChannelFunction:
    function = imported(option("channels"), channels) if isinstance(channels, str) else channels
    if not (callable(function) and takes(function, 2)):
        raise ValueError(
            f"{option('channels')} must be a function of two arguments, the config and a random "
            f"generator, but {name_of(function)} is not."
        )
    return cast(ChannelFunction, function)


def name_of(function: object) -> str:
    """As "module:function". A partial has the name of its function, and an object its class's."""
    function = getattr(function, "func", function)
    named: Any = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', '')}:{named.__qualname__}"


def digest_of(function: ChannelFunction, config: SystemConfig) -> str:
    """A hash of its name and its channels' shape. It cannot tell whether the code has changed."""
    text = f"{name_of(function)} {config.channel_shape}"
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def call_model(
    function: ChannelFunction, config: SystemConfig, stream: np.random.Generator, row: int | None
) -> ComplexArray:
    """A copy of the function's channel, if it is one. An episode's channel has no `row`."""
    try:
        channel = np.asarray(from_tensors(function(config, stream)))
    except Exception as error:
        raise _failure(function, row, f"{type(error).__name__}: {error}") from error
    if channel.dtype.kind not in "iufc" or channel.shape != config.channel_shape:
        axes = (
            "[antennas, users]" if config.n_subcarriers == 1 else "[subcarriers, antennas, users]"
        )
        cause = (
            f"it returned {channel.dtype} of shape {channel.shape}, but must return numbers of "
            f"shape config.channel_shape = {config.channel_shape}, which is {axes}."
        )
        raise _failure(function, row, cause)
    if not np.isfinite(channel).all():
        raise _failure(function, row, "its channel has NaN or infinite values.")
    if not channel.any():
        raise _failure(function, row, "its channel is all zero. A user must reach the array.")
    return np.array(channel, complex, order="C")


def check_repeated(function: ChannelFunction, first: ComplexArray, again: ComplexArray) -> None:
    """Refuse a function whose row 0 differs between two calls with the same random numbers."""
    if np.abs(again - first).max() > 1e-5 * np.abs(first).max():
        cause = (
            "it gave two different channels for one seed, so results could not be repeated or "
            "compared. Take all random numbers from its second argument."
        )
        raise _failure(function, 0, cause)


def check_draws(function: ChannelFunction, config: SystemConfig) -> None:
    """Refuse a function that leaves its generator alone, and so gives every row one channel."""
    call_model(function, config, stream := np.random.default_rng(0), 0)
    if stream.random() == np.random.default_rng(0).random():
        cause = (
            "it gave the same channel as on row 0, and drew nothing from the random generator that "
            "is its second argument. Take all random numbers from that."
        )
        raise _failure(function, 1, cause)


def _failure(function: ChannelFunction, row: int | None, cause: str) -> ValueError:
    place = "" if row is None else f" on row {row}"
    return ValueError(f"The channel function {name_of(function)} failed{place}: {cause}")
