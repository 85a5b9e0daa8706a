"""Taking part with plain arrays: a task as a .mat file, and decisions from a .mat or .npz file."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_env import optimize_power
from jbqa_env.base.arrays import Array
from jbqa_env.base.checks import one_of, whole_number
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.base.spelling import option
from jbqa_env.files.formats import list_variables
from jbqa_env.files.variables import Variable
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.provenance import provenance
from jbqa_studies.suite.results import Entry, Submission, SuiteResult, check_size, with_rows
from jbqa_studies.suite.tasks import TASKS, Task, load_task

_READ = ("codewords", "beams", "bits", "powers", "task_id", "index_base")
_LIKE_POWERS = re.compile(r"(?i)(?!max_power$|noise_power$)(.*(pow|pwr|watt).*|p(tx|_.*)?)")
_README = (
    "Problems lie along the first axis, and indices count from 1. gains(i, s, :) are those of "
    "codeword s, which is column codebook(i, s) of the DFT. Codewords are sorted by energy. Save "
    "task_id, index_base, bits, and either codewords (places in codebook) or beams (columns of the "
    "DFT). Save powers, in watts, or else JBQA sets them."
)


def export_task(name: str, path: PathLike) -> None:
    """Write a task's problems as a .mat file, for MATLAB or Octave.

    The problems lie along the first axis, and indices count from 1. If the channel is estimated,
    the file holds only the estimate.

    Args:
        name: A task of single problems.
        path: The file to write. It must not exist.

    Example:
        >>> from scipy.io import loadmat
        >>> jbqa.export_task("proven-v1", "task.mat")
        >>> loadmat("task.mat")["H"].shape
        (64, 32, 5)
    """
    from scipy.io import savemat

    task = load_task(name)
    problems, config = task.problems(), task.config
    settings = config.to_dict() | {"snr_range": None, "channels": "model"} | dict(task.options)
    if settings["snr_range"]:
        settings["snr_db"] = math.nan
    values: dict[str, Any] = {
        "readme": _README,
        "task": name,
        "task_id": float(_id_of(task)),
        "index_base": 1.0,
        "H": np.array([problem.channel for problem in problems]),
        "gains": np.array([problem.gains for problem in problems]),
        "codebook": np.array([problem.codebook for problem in problems]) + 1.0,
        "noise_power": np.array([problem.noise_power for problem in problems]),
        "snr_db": np.array([problem.config.snr_db for problem in problems]),
        "max_power": config.max_power,
        "bit_budget": float(config.bit_budget),
        "config": {name: _for_matlab(value) for name, value in settings.items()},
    }
    if problems[0].error_variance is not None:
        values["error_variance"] = np.array([problem.error_variance for problem in problems])
    with new_output(path) as draft, draft.open("wb") as file:
        savemat(file, values, do_compression=True, oned_as="column")


def result_of_arrays(path: Path, name: str | None, index_base: int | None) -> SuiteResult:
    """The result of a file with one task's decisions."""
    variables = {variable.name: variable for variable in list_variables(path)}
    found = _arrays_in(path, variables)
    task = _task_of(path, name, found.pop("task_id", None))
    if "powers" not in found:
        _refuse_misnamed_powers(path, variables, task)
    if "index_base" in found:
        stated = found.pop("index_base").ravel().tolist()
        if index_base is not None and [index_base] != stated:
            raise ValueError(f"{path} has index_base={stated}, and not {index_base}.")
        (index_base,) = stated[:1] or [None]

    decisions = with_rows(found, task, task.size)
    base = _base_of(decisions, task, index_base)
    decisions["codewords"] = _codewords_in(decisions, task, base)
    decisions.pop("beams", None)
    own_powers = "powers" in decisions
    if not own_powers:
        decisions["powers"] = _powers_for(task, decisions, base)
    entry = Entry.of(task, [Submission(decisions, {}, own_powers=own_powers)], base)
    record = provenance([], settings={task.name: task.options})
    return SuiteResult(path.stem, {task.name: entry}, {}, record)


def _id_of(task: Task) -> int:
    """A part of its hash that any format holds as a number."""
    return int(task.digest[:6], 16)


def _arrays_in(path: Path, variables: dict[str, Variable]) -> Columns:
    if not ("bits" in variables and variables.keys() & {"codewords", "beams"}):
        held = ", ".join(variables) or "nothing"
        raise ValueError(f"{path} needs bits, and codewords or beams, but has: {held}.")
    found = {}
    for key in (key for key in _READ if key in variables):
        check_size(path, 16 * math.prod(variables[key].shape))
        if variables[key].kind != "real":
            raise ValueError(f"{key} in {path} must be real numbers, not {variables[key].kind}.")
        values = np.asarray(variables[key].load(), float)
        found[key] = values.squeeze() if values.ndim > 2 else values
    return found


def _refuse_misnamed_powers(path: Path, variables: dict[str, Variable], task: Task) -> None:
    """They would be passed over, and the user would be credited with JBQA's power control."""
    sizes = task.config.n_users, task.config.n_users * task.size
    for name, variable in variables.items():
        if _LIKE_POWERS.fullmatch(name) and math.prod(variable.shape) in sizes:
            raise ValueError(
                f"{path} has {name}, but transmit powers must be named powers. Rename it, or leave "
                "it out to have JBQA set the powers."
            )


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


def _counts(task: Task) -> dict[str, int]:
    return {"codewords": task.config.n_codewords, "beams": task.config.n_beams}


def _base_of(decisions: Columns, task: Task, stated: float | None) -> int:
    """What indices count from. Unless it is stated, only a 0 or the highest number can tell."""
    name = "codewords" if "codewords" in decisions else "beams"
    has_zero, has_last = (bool((decisions[name] == end).any()) for end in (0, _counts(task)[name]))
    if stated is None and has_zero == has_last:
        raise ValueError(
            f"{task.name}: the {name} may count from 0 or from 1. Save index_base in the file, "
            f"or give {option('index_base')}."
        )
    return whole_number("index_base", int(has_last) if stated is None else stated, 0, 1)


def _codewords_in(decisions: Columns, task: Task, base: int) -> Array:
    """Counted from 0. Errors show the numbers as the file has them."""
    rows = []
    for row, problem in enumerate(task.true_problems):
        with task.naming(row, base):
            given = {
                name: _indices(name, decisions[name][row], count, base)
                for name, count in _counts(task).items()
                if name in decisions
            }
            if "beams" in given:
                codebook = problem.codebook.tolist()
                if outside := [beam + base for beam in given["beams"] if beam not in codebook]:
                    raise ValueError(f"the beams {outside} are not in this problem's codebook.")
                places = list(map(codebook.index, given["beams"]))
                if given.setdefault("codewords", places) != places:
                    raise ValueError("codewords and beams disagree. Save only one of them.")
            rows.append(given["codewords"])
    return np.array(rows)


def _indices(name: str, values: Array, count: int, base: int) -> list[int]:
    listed = np.ravel(values).tolist()
    if len(set(listed)) < len(listed) or not set(listed) <= set(range(base, base + count)):
        raise ValueError(
            f"{name} that count from {base} must be different whole numbers from {base} to "
            f"{count - 1 + base}, not [{', '.join(f'{each:g}' for each in listed)}]."
        )
    return [int(each) - base for each in listed]


def _powers_for(task: Task, decisions: Columns, base: int) -> Array:
    powers = []
    for row, problem in enumerate(task.true_problems):
        with task.naming(row, base):
            chains = decisions["codewords"][row], decisions["bits"][row]
            powers.append(optimize_power(problem, *chains).powers)
    return np.array(powers)


def _for_matlab(setting: Any) -> Any:
    """Numbers are doubles there, and None is the empty array."""
    if isinstance(setting, str):
        return setting
    return np.array(() if setting is None else setting, float)
