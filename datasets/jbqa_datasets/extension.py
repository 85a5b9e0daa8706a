"""What a new file can take over from an old one, and where its further rows come from."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_datasets.dataset import Dataset
from jbqa_env import ProblemSource, open_source
from jbqa_env.base.spelling import option
from jbqa_env.channels.readers import BUNDLED
from jbqa_oracle.runner.keys import code_in
from jbqa_oracle.solvers import METHODS, Solvers, solver_table

_COMPARED_ROWS = 8  # at each end of a dataset, by which its source is recognized


def solvers_for(data: Dataset, solvers: Solvers | None, has_new_rows: bool) -> dict[str, Any]:
    """The solvers to line up. A stored one keeps its options unless others are given."""
    stored = data.settings["solvers"]
    known = {n: own for n, own in stored.items() if n in METHODS and not any(code_in(own))}
    given = solver_table(() if solvers is None else solvers)
    wanted = {name: options or known.get(name, {}) for name, options in given.items()}
    return ({n: known[n] for n in known if n not in wanted} if has_new_rows else {}) | wanted


def merged_labelers(
    data: Dataset, record: Mapping[str, Any], has_new_rows: bool
) -> dict[str, dict[str, Any]]:
    """The `solvers` and `versions` of the new file, if the methods in `record` fit the old ones."""
    stored, versions = data.settings["solvers"], data.settings.get("versions", {})
    for name, then in stored.items():
        if name not in record["solvers"] and has_new_rows:
            raise ValueError(
                f"{data.name} has labels from {name}, which the new rows need too. Give that "
                f"method again, in {option('solvers')} or as a policy."
            )
        if (now := record["solvers"].get(name, then)) != then:
            raise ValueError(
                f"{data.name} holds {name} with options {then}, not {now}. Leave the options out "
                "to keep its labels, or generate a new dataset with the same seed."
            )
    for role, now in record["versions"].items():
        if (then := versions.get(role, now)) != now:
            raise ValueError(
                f"{data.name} was labeled with version {then} of {role}, not {now}. Use that "
                "version, or generate a new dataset with the same seed."
            )
    # If all are named, their order is that of a single run with the same list.
    first = {} if stored.keys() <= record["solvers"].keys() else stored
    return {"solvers": first | record["solvers"], "versions": record["versions"] | versions}


def source_of(data: Dataset, channels: Any) -> tuple[ProblemSource, int]:
    """The source that continues the dataset's last part, and the rows that it has given so far."""
    last = data.parts[-1]
    series = [part for part in data.parts if part["seed"] == last["seed"]]
    count = sum(part["rows"] for part in series)
    if not all(part["is_whole"] for part in series) or series != data.parts[-len(series) :]:
        raise ValueError(
            f"{data.name} holds only some rows of seed {last['seed']}, so new rows could repeat "
            "the others. Extend the whole dataset first, or join it with one from another seed."
        )
    for source in _candidates(data, channels):
        if _has_drawn(source, data, last["seed"], count):
            return source, count
        source.close()
    raise ValueError(
        f"New rows need the channels that {data.name} was drawn from, which are "
        f"{last['channel_source']}. Give those as {option('channels')}."
    )


def _candidates(data: Dataset, channels: Any) -> Iterator[ProblemSource]:
    """The user's channels, or else those with the recorded name, unless that names code."""
    last, config = data.parts[-1], data.config
    span = None if data.snr_range is None else (data.snr_range[0], data.snr_range[1])

    def opened(channels: Any) -> ProblemSource:
        if not isinstance(channels, ProblemSource):
            channels = open_source(config, channels=channels)
        return ProblemSource(config, channels.pool, span, channels.function)

    name = last["channel_source"]
    if channels is not None or not last["channel_digest"]:
        yield opened(channels)
    elif name in BUNDLED:
        yield opened(name)
    else:
        for path in filter(Path.exists, (data.path.parent / name, Path.cwd() / name)):
            with contextlib.suppress(ValueError):  # It may need a key or axes.
                yield opened(path)


def _has_drawn(source: ProblemSource, data: Dataset, seed: int, count: int) -> bool:
    """Whether the dataset's last `count` rows are the first that this source gives."""
    source.check_rows(count)
    for rows in (range(count)[:_COMPARED_ROWS], range(count)[-_COMPARED_ROWS:]):
        drawn, _ = source.rows(seed, rows)
        stored = data.column("channel", np.array(rows) - count)
        if drawn.shape != stored.shape or abs(drawn - stored).max() > 1e-5 * abs(stored).max():
            return False
    return True
