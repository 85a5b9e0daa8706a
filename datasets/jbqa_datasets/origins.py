"""The record of where a dataset's rows came from, once files have been extended or joined."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

import numpy as np

from jbqa_env.base.arrays import IntArray


class Part(TypedDict):
    """Consecutive rows of one origin."""

    rows: int
    seed: int
    channel_source: str
    channel_digest: str
    labeled_by: dict[str, str]  # the release of JBQA, for each method
    is_whole: bool  # whether they are the first rows of the seed's series, in order


def parts_of(settings: Mapping[str, Any]) -> list[Part]:
    """Those in a file's attributes. A file without the attribute is one run."""
    release = settings.get("jbqa_build", settings["jbqa_version"])
    run = Part(
        rows=settings["rows"],
        seed=settings["seed"],
        channel_source=settings["channel_source"],
        channel_digest=settings["channel_digest"],
        labeled_by=dict.fromkeys(settings["solvers"], release),
        is_whole=True,
    )
    return list(settings.get("parts", [run]))


def part_numbers(parts: list[Part]) -> IntArray:
    """For each row, the index of its part."""
    return np.repeat(np.arange(len(parts)), [part["rows"] for part in parts])


def selected(parts: list[Part], rows: IntArray) -> list[Part]:
    """The parts of a selection of the rows."""
    numbers = np.searchsorted(np.cumsum([part["rows"] for part in parts]), rows, "right")
    return [
        parts[number] | {"rows": len(list(run)), "is_whole": False}
        for number, run in itertools.groupby(numbers.tolist())
    ]


def with_parts(settings: Mapping[str, Any], parts: list[Part]) -> dict[str, Any]:
    """A file's attributes, with those that these parts determine."""

    def listed(values: Iterable[str]) -> str:
        return " + ".join(dict.fromkeys(filter(None, values)))

    whole = dict(settings) | {
        "seed": parts[0]["seed"],
        "rows": sum(part["rows"] for part in parts),
        "channel_source": listed(part["channel_source"] for part in parts),
        "channel_digest": listed(part["channel_digest"] for part in parts),
    }
    return whole if parts_of(whole) == parts else whole | {"parts": parts}
