"""Which stored channels and users a policy was trained on, so that no test meets them again."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jbqa_env import ProblemSource
from jbqa_env.base.arrays import Array, ComplexArray
from jbqa_env.base.spelling import option
from jbqa_env.system.problem import fingerprint


def channel_prints(channels: Iterable[ComplexArray]) -> list[int]:
    """Each channel's `fingerprint`, in the precision of a dataset."""
    return [fingerprint(channel.astype(np.complex64)) for channel in channels]


def user_prints(channels: Iterable[ComplexArray]) -> list[int]:
    """The same for each column of these channels that is not all zero."""
    columns = (column for channel in channels for column in np.moveaxis(channel, -1, 0))
    return channel_prints(column for column in columns if column.any())


def source_prints(source: ProblemSource) -> list[int]:
    """Of the users in a source's file or array, and of the samples that it gives as they stand."""
    if (pool := source.pool) is None:
        return []
    prints = []
    for block in pool.blocks():
        prints += user_prints(block) + (channel_prints(block) if pool.is_ordered else [])
    return prints


def count_seen(prints: list[int], seen: Array) -> int:
    return int(np.isin(np.array(prints, np.uint64), seen).sum())


def check_unseen(
    name: str, seen: Array, channels: Callable[[], Iterable[ComplexArray]], by_user: bool
) -> list[str]:
    """Refuse test channels that the method `name` has `seen`.

    Args:
        by_user: also return a note if they are new groups of users that it has seen.
    """
    if not len(seen):
        return []
    if count := count_seen(prints := channel_prints(channels()), seen):
        raise ValueError(
            f"{name} was trained on {count} of these {len(prints)} test channels, so it gets no "
            f"score. Test on another {option('seed')}, or for a file of channels, on a part that "
            "was left out of training."
        )
    users = list(set(user_prints(channels()))) if by_user else []
    if not (count := count_seen(users, seen)):
        return []
    return [
        f"{name} was trained on {count} of these {len(users)} users, in other groups. Its score is "
        "for these users, and says nothing about new ones."
    ]


def seen_files(training: Mapping[str, Any]) -> list[str]:
    """The digests of the channel files in a record of training, also those of earlier runs."""
    earlier = training.get("earlier_channels") or ()
    return list(filter(None, [*earlier, training.get("channel_digest")]))
