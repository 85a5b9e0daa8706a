"""Joining datasets of one system into a new file."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_datasets.checkpoint import Checkpoint
from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_datasets.layout import Column, row_bytes
from jbqa_datasets.origins import with_parts
from jbqa_datasets.writing import Piece, attributes_of, check_disk, copied, write
from jbqa_env.base.outputs import PathLike
from jbqa_oracle.runner.overlap import channel_prints


def concatenate_datasets(
    datasets: Sequence[Dataset | PathLike],
    path: PathLike,
    *,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Dataset:
    """Write the rows of several datasets into a new file, in their order. No label is computed.

    They must have the same settings and solvers, and no channel may be in two of them. Their
    channels may come from different sources. Each one's seed and source stay on record, in `parts`.

    Args:
        datasets: Datasets, views or paths.
        path: The file to write. It must not exist.
        progress: Is called with the work that is done, and with the total.

    Returns:
        The open `Dataset`.

    Example:
        >>> a = jbqa.generate("a.h5", jbqa.SystemConfig(), 3, solvers="rhc", seed=1)
        >>> b = jbqa.generate("b.h5", jbqa.SystemConfig(), 2, solvers="rhc", seed=2)
        >>> both = jbqa.concatenate_datasets([a, b], "both.h5")
        >>> [(part["rows"], part["seed"]) for part in both.parts]
        [(3, 1), (2, 2)]
    """
    if not isinstance(datasets, list | tuple) or not datasets:
        raise ValueError('Give a list first, as in concatenate_datasets([a, b], "c.h5").')
    with ExitStack() as stack:
        given = [
            each if isinstance(each, Dataset) else stack.enter_context(open_dataset(each))
            for each in datasets
        ]
        first = given[0]
        for other in given[1:]:
            _check_alike(first, other)
        versions = {k: v for data in given for k, v in data.settings.get("versions", {}).items()}
        settings = attributes_of(first.config, first.settings | {"versions": versions})
        settings = with_parts(settings, [part for data in given for part in data.parts])
        count = settings["rows"]
        checkpoint = Checkpoint(Path(path), {"parts": [len(data) for data in given]})

        def prepare(_: object) -> tuple[Mapping[str, Column], Iterator[Piece]]:
            check_disk(checkpoint, count, count * row_bytes(first.columns), "Make room.")
            _check_distinct(given, lambda done: progress(done, 2 * count))
            return first.columns, _pieces(given, lambda done: progress(count + done, 2 * count))

        write(checkpoint, settings, prepare)
    return open_dataset(path, objective=first.config.objective)


def _pieces(datasets: list[Dataset], progress: Callable[[int], object]) -> Iterator[Piece]:
    starts = itertools.accumulate(map(len, datasets), initial=0)
    for data, start in zip(datasets, starts, strict=False):
        for piece in copied(data, data.columns, start):
            yield piece
            progress(int(piece.rows[-1]) + 1)


def _check_alike(first: Dataset, other: Dataset) -> None:
    def refuse(what: str, values: Sequence[Any], advice: str) -> ValueError:
        return ValueError(
            f"These datasets differ in {what}: {first.name} has {values[0]!r:.80}, and "
            f"{other.name} has {values[1]!r:.80}. {advice}"
        )

    pair = first, other
    systems = [data.config.to_dict() | {"snr_range": data.snr_range} for data in pair]
    for name in systems[0]:
        if systems[0][name] != systems[1][name]:
            raise refuse(name, [each[name] for each in systems], "Only one system can be joined.")
    if {*first.methods} != {*other.methods}:
        advice = "Add the missing ones first, by generating from the dataset."
        raise refuse("their solvers", [list(data.methods) for data in pair], advice)
    if first.alternatives != other.alternatives:
        advice = "Give them the same number first, by generating from the dataset."
        raise refuse("their alternatives", [data.alternatives for data in pair], advice)
    if first.receiver != other.receiver:
        advice = "Measure both through one receiver first, by generating from the dataset."
        raise refuse("their receivers", [data.receiver or "none" for data in pair], advice)
    for attribute, what in (("solvers", "the options of"), ("versions", "the version of")):
        ours, theirs = (data.settings.get(attribute, {}) for data in pair)
        for name in ours.keys() & theirs.keys():
            if ours[name] != theirs[name] and name != "the channel function":
                advice = "One column cannot hold both."
                raise refuse(f"{what} {name}", [ours[name], theirs[name]], advice)


def _check_distinct(datasets: list[Dataset], progress: Callable[[int], object]) -> None:
    """Refuse a channel that two of them have, since a split could then put it on both sides."""
    earlier: list[tuple[Dataset, Any]] = []
    done = 0
    for data in datasets:
        prints = np.empty(len(data), np.uint64)
        for rows, block in data.blocks():
            prints[rows.start : rows.stop] = channel_prints(block.column("channel"))
            for other, theirs in earlier:
                own = prints[rows.start : rows.stop]
                nearest = theirs[np.searchsorted(theirs, own).clip(max=len(theirs) - 1)]
                if (repeated := np.flatnonzero(nearest == own)).size:
                    raise ValueError(
                        f"Row {rows[repeated[0]]} of {data.name} has the same channel as a row of "
                        f"{other.name}. Datasets with rows in common cannot be joined, so use "
                        "another seed, or other channels."
                    )
            progress(done := done + len(rows))
        earlier.append((data, np.sort(prints)))
