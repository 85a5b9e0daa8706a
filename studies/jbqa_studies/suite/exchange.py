"""Files that come from others, or go to them: results, plain arrays of decisions, and tasks.

Nothing in a file is run, and nothing is unpacked before its size is known.
"""

import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_env import optimize_power
from jbqa_env.base.arrays import Array
from jbqa_env.base.checks import one_of, real_number, whole_number
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.base.spelling import option
from jbqa_env.files.formats import list_variables, read_start
from jbqa_oracle.runner.columns import Columns
from jbqa_studies.suite.results import FACTS, FORMAT_VERSION, Entry, Submission, SuiteResult
from jbqa_studies.suite.tasks import TASKS, Task, load_task

_MOST_BYTES = 2**28  # of a file once it is unpacked. A hundred training seeds take far less.


def check_result(
    path: PathLike, task: str | None = None, index_base: int | None = None
) -> SuiteResult:
    """Score a file again from its decisions, without the method.

    It is one that `SuiteResult.save` wrote, or a .mat or .npz file of one task's `codewords` and
    `bits`, [problems, M], and `powers` in watts, [problems, K]. Without those, power control finds
    them.

    Args:
        task: for such a file, the task. By default, its variable `task_id` says it.
        index_base: 0 or 1, which its codewords count from. By default, its variable of this name.
    """
    path = Path(path)
    if read_start(path, 2) == b"PK" and FACTS in (arrays := _read_archive(path)):
        if task is not None or index_base is not None:
            raise ValueError(f"{path} names its own tasks. Leave out {option('task')}.")
        try:
            return _result_in(arrays, path)
        except (KeyError, TypeError, AttributeError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(f"{path} is damaged: {error!r}.") from None
    return _decisions_in(path, task, index_base)


def export_task(name: str, path: PathLike) -> None:
    """Write a task's problems as a .mat file, with them along the first axis. Indices count from 1.

    Where the channel is estimated, the file has the estimate alone.
    """
    from scipy.io import savemat

    task = load_task(name)
    problems, config = task.problems(), task.config
    values: dict[str, Any] = {
        "task": name,
        "task_id": float(_id_of(task)),
        "index_base": 1.0,
        "H": np.array([problem.estimate for problem in problems]),
        "gains": np.array([problem.gains for problem in problems]),
        "codebook": np.array([problem.codebook for problem in problems]) + 1.0,
        "noise_power": np.array([problem.noise_power for problem in problems]),
        "snr_db": np.array([problem.config.snr_db for problem in problems]),
        "max_power": config.max_power,
        "bit_budget": float(config.bit_budget),
        "config": {name: _for_matlab(value) for name, value in config.to_dict().items()},
    }
    if problems[0].error_variance is not None:
        values["error_variance"] = np.array([problem.error_variance for problem in problems])
    with new_output(path) as draft, draft.open("wb") as file:
        savemat(file, values, do_compression=True, oned_as="column")


def _id_of(task: Task) -> int:
    """A part of its hash that any format holds as a number."""
    return int(task.digest[:6], 16)


def _read_archive(path: Path) -> Columns:
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
            arrays = {}
            for member in archive.infolist() if f"{FACTS}.npy" in archive.namelist() else ():
                with archive.open(member) as file:
                    version = np.lib.format.read_magic(file)
                    read = (
                        np.lib.format.read_array_header_1_0
                        if version == (1, 0)
                        else np.lib.format.read_array_header_2_0
                    )
                    shape, _, dtype = read(file)
                    _check_size(path, math.prod(shape) * max(dtype.itemsize, 1))
                    file.seek(0)
                    arrays[member.filename.removesuffix(".npy")] = np.lib.format.read_array(
                        file, allow_pickle=False
                    )
            return arrays
    except Exception as error:  # A broken archive fails in many ways.
        raise ValueError(f"{path} cannot be read: {error}") from None


def _check_size(path: Path, size: int) -> None:
    if size > _MOST_BYTES:
        raise ValueError(
            f"{path.name} would unpack to {size / 1e6:,.0f} MB, far more than any result has."
        )


def _result_in(arrays: Columns, path: Path) -> SuiteResult:
    facts = json.loads(arrays[FACTS].item())
    if facts.pop("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has a format that this version of jbqa does not read. Upgrade jbqa."
        )
    entries = {}
    for name, stated in facts.pop("tasks").items():
        task = load_task(one_of(f"task in {path.name}:", name, TASKS))
        if stated["digest"] != task.digest:
            raise ValueError(
                f"{path} is a result for another version of {name}, so it cannot be scored."
            )
        count = (
            task.size
            if facts["comparable"]
            else whole_number(f"rows of {name}", stated["rows"], 1, task.size)
        )
        keys, runs = ("actions",) if task.tracks else ("codewords", "bits", "powers"), []
        for index, run in enumerate(stated["runs"]):
            stored = {key: arrays.get(f"{name}/{index}/{key}", np.empty(0)) for key in keys}
            seconds = run["seconds"] and real_number("seconds", run["seconds"], 0)
            runs.append(
                Submission(_with_rows(stored, task, count), dict(run["interface"]), seconds)
            )
        if not runs:
            raise ValueError(f"{name}, row 0: it is missing from {path}.")
        entries[name] = Entry.of(task, runs)
    not_run = {one_of("task", name, TASKS): str(why) for name, why in facts.pop("not_run").items()}
    if facts.get("yardstick") is not None:
        real_number("yardstick", facts["yardstick"], 1e-12)
    del facts["comparable"]
    return SuiteResult(str(facts.pop("name")), entries, not_run, facts)


def _with_rows(decisions: Columns, task: Task, count: int) -> Columns:
    for key, values in decisions.items():
        if (held := len(values) if values.ndim else 0) < count:
            hint = " Transpose it." if values.ndim == 2 and values.shape[1] == count else ""
            raise ValueError(
                f"{task.name}, row {held}: {key} lacks it, and needs {count} rows.{hint}"
            )
        if held > count:
            raise ValueError(
                f"{task.name}, row {count}: {key} has it, but there are only {count} rows."
            )
    return decisions


def _decisions_in(path: Path, name: str | None, index_base: int | None) -> SuiteResult:
    """The result of a file of plain arrays."""
    variables = {variable.name: variable for variable in list_variables(path)}
    if not {"codewords", "bits"} <= variables.keys():
        raise ValueError(
            f"{path} needs codewords and bits, but has: {', '.join(variables) or 'nothing'}."
        )
    found = {}
    for key in variables.keys() & {"codewords", "bits", "powers", "task_id", "index_base"}:
        _check_size(path, 16 * math.prod(variables[key].shape))
        if variables[key].kind != "real":
            raise ValueError(f"{key} in {path} must be real numbers, not {variables[key].kind}.")
        found[key] = np.asarray(variables[key].load())
    task = _task_of(path, name, found.pop("task_id", None))
    if "index_base" in found:
        stated = found.pop("index_base").ravel().tolist()
        if index_base is not None and [index_base] != stated:
            raise ValueError(f"{path} has index_base={stated}, and not {index_base}.")
        (index_base,) = stated[:1] or [None]
    decisions = _with_rows(found, task, task.size)
    decisions["codewords"] = decisions["codewords"].astype(float) - _base_of(
        decisions["codewords"], task, index_base
    )
    if "powers" not in decisions:
        decisions["powers"] = _powers_for(task, decisions)
    return SuiteResult(path.stem, {task.name: Entry.of(task, [Submission(decisions, {}, None)])})


def _task_of(path: Path, name: str | None, task_id: Array | None) -> Task:
    names = [one_of("task", name, TASKS)] if name else [n for n in TASKS if not TASKS[n].tracks]
    if task_id is not None:
        names = [each for each in names if [_id_of(Task(each))] == task_id.ravel().tolist()]
        if not names:
            raise ValueError(
                f"{path} has the task_id of another task or version than {name or 'any here'}."
            )
    if len(names) > 1:
        raise ValueError(
            f"{path} does not say its task. Save task_id in it, or give {option('task')}."
        )
    if TASKS[names[0]].tracks:
        raise ValueError(f"{names[0]} has episodes, which only run_suite can play.")
    return load_task(names[0])


def _base_of(codewords: Array, task: Task, stated: float | None) -> int:
    """What codewords count from. Unless it is stated, only a 0 or an S among them can tell."""
    count = task.config.n_codewords
    has_zero, has_last = bool((codewords == 0).any()), bool((codewords == count).any())
    if stated is None and has_zero == has_last:
        raise ValueError(
            f"{task.name}: the codewords may count from 0 or from 1. Save index_base in the file, "
            f"or give {option('index_base')}."
        )
    base = whole_number("index_base", int(has_last) if stated is None else stated, 0, 1)
    if (
        is_outside := ((codewords < base) | (codewords >= count + base)).reshape(len(codewords), -1)
    ).any():
        row = is_outside.any(axis=1).argmax()
        raise ValueError(
            f"{task.name}, row {row}: codewords that count from {base} lie from {base} to "
            f"{count - 1 + base}, not {codewords[row].tolist()}. Rows count from 0."
        )
    return base


def _powers_for(task: Task, decisions: Columns) -> Array:
    powers = []
    for row, problem in enumerate(task.problems()):
        try:
            powers.append(
                optimize_power(problem, decisions["codewords"][row], decisions["bits"][row]).powers
            )
        except ValueError as error:
            raise ValueError(f"{task.name}, row {row}: {error}") from None
    return np.array(powers)


def _for_matlab(setting: Any) -> Any:
    """Numbers are doubles there, and None is the empty array."""
    return (
        setting if isinstance(setting, str) else np.array(() if setting is None else setting, float)
    )
