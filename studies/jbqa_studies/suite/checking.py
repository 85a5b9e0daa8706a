"""Scoring files again from their decisions.

Nothing in a file is run, and nothing is unpacked before its size is known.
"""

import json
import math
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_env.base.checks import one_of, real_number, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.files.formats import read_start
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.provenance import provenance
from jbqa_oracle.tracking.rules import TRACKING_RULES
from jbqa_studies.suite.matlab import result_of_arrays
from jbqa_studies.suite.results import (
    FACTS,
    FORMAT_VERSION,
    Entry,
    Submission,
    SuiteResult,
    check_size,
    with_rows,
)
from jbqa_studies.suite.tasks import TASKS, load_task


def check_result(
    path: PathLike | Sequence[PathLike],
    task: str | None = None,
    index_base: int | None = None,
    *,
    name: str | None = None,
) -> SuiteResult:
    """Score a file again from the decisions in it, without the method that made them.

    Args:
        path: A file that `SuiteResult.save` wrote, or a .mat or .npz file with one task's `bits`
            and its `codewords` or `beams`, each of shape [problems, M]. It may also have `powers`
            in watts, of shape [problems, K]. Otherwise, power control sets them. A list of one
            method's files for different tasks is joined into one result.
        task: The task of a file of arrays. By default, its variable `task_id` says it.
        index_base: 0 or 1, from which its codewords count. By default, its variable of this name.
        name: The method's name. By default, it is that in the result, or that of the first file.

    Returns:
        A `SuiteResult`.

    Example:
        >>> np.savez("mine.npz", codewords=np.tile(range(8), (256, 1)), bits=np.full((256, 8), 3))
        >>> jbqa.check_result("mine.npz", "paper-v1", index_base=0)
        SuiteResult of mine: paper-v1 85.6%
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    if not paths:
        raise ValueError("Give at least one file.")
    results, names = [], set[str]()
    for each in paths:
        if (stored := _stored_in(each)) is None:
            results.append(result_of_arrays(each, task, index_base))
        elif task is not None:
            raise ValueError(f"{each} names its own tasks. Leave out {option('task')}.")
        else:
            results.append(stored)
            names.add(stored.name)
    if len(names) > 1 and name is None:
        raise ValueError(
            f"These are results of different methods: {', '.join(sorted(names))}. To join them "
            f"nevertheless, give {option('name')}."
        )
    result = results[0] if len(results) == 1 else _joined(paths, results)
    result.name = str(name or next(iter(names), result.name))
    return result


def _joined(paths: list[Path], results: list[SuiteResult]) -> SuiteResult:
    homes: dict[str, Path] = {}
    for path, result in zip(paths, results, strict=True):
        for task in result.entries:
            if task in homes:
                raise ValueError(f"{homes[task]} and {path} both have {task}. Leave one out.")
            homes[task] = path
    entries = {task: entry for result in results for task, entry in result.entries.items()}
    reasons = {task: why for result in results for task, why in result.not_run.items()}
    not_run = {task: why for task, why in reasons.items() if task not in entries}
    parts = [{"tasks": list(result.entries)} | result.provenance for result in results]
    return SuiteResult(results[0].name, entries, not_run, provenance([], parts=parts))


def _stored_in(path: Path) -> SuiteResult | None:
    """The result, if the file is one that `SuiteResult.save` wrote."""
    if read_start(path, 2) != b"PK" or FACTS not in (arrays := _read_archive(path)):
        return None
    try:
        return _result_in(arrays, path)
    except (KeyError, TypeError, AttributeError, RecursionError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from None


def _read_archive(path: Path) -> Columns:
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
            arrays = {}
            for member in archive.infolist() if f"{FACTS}.npy" in archive.namelist() else ():
                with archive.open(member) as file:
                    if np.lib.format.read_magic(file) == (1, 0):
                        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                    else:
                        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
                    check_size(path, math.prod(shape) * max(dtype.itemsize, 1))
                    file.seek(0)
                    arrays[member.filename.removesuffix(".npy")] = np.lib.format.read_array(
                        file, allow_pickle=False
                    )
            return arrays
    except Exception as error:  # A broken archive fails in many ways.
        raise ValueError(f"{path} cannot be read: {error}") from None


def _result_in(arrays: Columns, path: Path) -> SuiteResult:
    facts = json.loads(arrays[FACTS].item())
    if facts.pop("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has a format that this version of jbqa does not read. Upgrade jbqa."
        )
    is_whole, entries = facts.pop("comparable"), {}
    for name, stated in facts.pop("tasks").items():
        task = load_task(one_of(f"task in {path.name}:", name, TASKS))
        if stated["digest"] != task.digest:
            raise ValueError(
                f"{path} is a result for another version of {name}, so it cannot be scored."
            )
        count = task.size if is_whole else whole_number("rows", stated["rows"], 1, task.size)
        runs = []
        for index, run in enumerate(stated["runs"]):
            keys = ["actions"] if task.tracks else ["codewords", "bits", "powers"]
            keys += ["powers"] if task.tracks and f"{name}/{index}/powers" in arrays else []
            stored = {key: arrays.get(f"{name}/{index}/{key}", np.empty(0)) for key in keys}
            runs.append(_submission(with_rows(stored, task, count), run, facts))
        if not runs:
            raise ValueError(f"{name}, row 0: it is missing from {path}.")
        entries[name] = Entry.of(task, runs)
    not_run = {one_of("task", name, TASKS): str(why) for name, why in facts.pop("not_run").items()}
    if not (entries or not_run):
        raise ValueError(f"{path} holds no task.")
    return SuiteResult(str(facts.pop("name")), entries, not_run, facts)


def _submission(decisions: Columns, run: dict[str, Any], facts: dict[str, Any]) -> Submission:
    """In format 1, the yardstick is the whole file's, and only its name tells a rule."""
    interface, rule = dict(run["interface"]), TRACKING_RULES.get(facts["name"])
    seconds, yardstick = run["seconds"], run.get("yardstick", facts.get("yardstick"))
    own_powers = run.get("own_powers", interface.get("powers") == "agent" if interface else None)
    return Submission(
        decisions,
        interface,
        seconds=seconds and real_number("seconds", seconds, 0),
        yardstick=yardstick and real_number("yardstick", yardstick, 1e-12),
        own_powers=None if own_powers is None else bool(own_powers),
        batched=bool(run.get("batched")),
        sees_truth=bool(run.get("sees_truth", rule and rule.reads)),
    )
