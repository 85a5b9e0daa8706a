"""Policies, solvers and baselines on the same channels."""

import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_agents.evaluation.contestants import (
    Contestant,
    Predictor,
    for_best_label,
    for_policy,
    for_solver,
)
from jbqa_agents.evaluation.loading import load_contestant
from jbqa_agents.evaluation.provenance import provenance
from jbqa_agents.evaluation.report import Report
from jbqa_agents.evaluation.scores import ScoreTable, allocation_in, best_among
from jbqa_agents.one_step.policy import Policy
from jbqa_agents.overlap import count_seen, refuse_training_rows, seen_by, user_prints
from jbqa_datasets import Dataset, open_dataset
from jbqa_env import Allocation, Problem, SystemConfig
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import NoEffectWarning, real_number, refuse_swapped, warn, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option, printable
from jbqa_env.hardware import Link, Receiver
from jbqa_oracle import METHODS
from jbqa_oracle.methods import Solvers, checked_solvers, find_method
from jbqa_oracle.studies.keys import (
    advise_versions,
    code_in,
    described,
    settings_of,
    unversioned,
    versions_of,
)
from jbqa_oracle.studies.labels import Columns, joined

logger = logging.getLogger("jbqa")

STANDARD_SOLVERS = (
    "fmp",
    "search",
    "shc-search",
    "shc",
    "mmsqe-ba",
    "rhc",
    "phc",
    "fdc",
    "leverage",
    "max-magnitude",
    "interference-aware",
    "greedy-capacity",
    "qafas",
    "genetic",
    "best-action",
)
CEILING = "best label, replayed"

_BLOCK_ROWS = 32


def compare(
    data: Dataset | PathLike,
    policies: Mapping[str, Any] | None = None,
    *,
    solvers: Solvers | None = None,
    best_of: int = 1,
    polish: float = 0.0,
    rows: int | None = None,
    receiver: str | Receiver = "model",
    receiver_options: Mapping[str, Any] | None = None,
    trust: bool = False,
    workers: int | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Report:
    """Score every contestant on a dataset's channels, with `jbqa_env.evaluate`.

    Args:
        policies: by name; each a `Policy`, anything with Stable-Baselines3's `predict`, a function
            from `Problem` to `Allocation`, or a name as on the command line.
        solvers: those to run where the dataset lacks their labels. By default FMP, search, all
            baselines, and best-action, which is the ceiling of what an action earns.
            The dataset's own are always listed. Where your own code had a part in their labels,
            they run again unless that code has the same `version` as then.
        best_of: above one, each `Policy` gets a second line as the best of so many samples.
        polish: above zero, each `Policy` gets a line with this `polish`, and its own powers.
        rows: use only the first so many.
        receiver: hardware to measure each allocation through, as in the environments.
        trust: whether a `.zip` model may run code from its files, such as classes of its own.

    A policy that is known to have been trained on any of the rows is refused.
    """
    refuse_swapped(data, Mapping, "compare(data, policies)")
    data = open_dataset(data)
    count = len(data) if rows is None else min(whole_number("rows", rows, 1), len(data))
    policies = {name: load_contestant(each, trust) for name, each in (policies or {}).items()}
    best_of, polish = whole_number("best_of", best_of, 1), real_number("polish", polish, 0, 1e5)
    contestants = _policy_contestants(data, policies, best_of, polish)
    table = _solver_table(data, solvers, through_hardware=receiver != "model")
    if taken := contestants.keys() & {*table, CEILING}:
        raise ValueError(f"The name {taken.pop()!r} is taken by a solver. Rename the policy.")
    contestants |= _solver_contestants(data, table)
    notes = _overlap_notes(data, policies, count)
    if unchecked := [method for method in table if contestants[method].decide is None]:
        notes.append(
            f"The labels of {', '.join(unchecked)} are those in the file, although the code may "
            f"have changed since. To run it, name it in {option('solvers')}, with its options."
        )
        logger.warning(notes[-1])
    if receiver != "model" and data.config.used_with(receiver=True) != data.config:
        raise ValueError(
            f"{data.path.name} was made for the paper's quantizer, but a receiver's converters are "
            f"uniform. Generate it with {option('quantizer', 'uniform')}."
        )
    link = None if receiver == "model" else Link(receiver, data.config, **(receiver_options or {}))

    blocks: list[dict[str, Columns]] = []
    try:
        for first in range(0, count, _BLOCK_ROWS):
            indices = range(first, min(first + _BLOCK_ROWS, count))
            blocks.append(_score_block(data, indices, contestants, link, workers))
            progress(indices.stop, count)
    finally:
        if link is not None:
            link.close()

    runs = {name: [joined(name, [block[name] for block in blocks])] for name in blocks[0]}
    made = {
        name: data.settings[name]
        for name in ("seed", "snr_range", "channel_source", "channel_digest")
    }
    facts = provenance(
        {name: [policy] for name, policy in policies.items()},
        config=settings_of(data.config),
        solvers=table,
        versions=versions_of(data.config, table),
        labeled_by=data.settings["jbqa_version"],
        best_of=best_of,
        polish=polish,
        receiver=receiver,
        **made,
    )
    problems = functools.partial(_problems_in, data.path, data.config)
    scores = ScoreTable(data.config, runs, best_among(runs, table), problems)
    return Report.of(printable(data.path.name), scores, notes, facts)


def _problems_in(path: Path, config: SystemConfig, rows: range) -> list[Problem]:
    with open_dataset(path, objective=config.objective) as data:
        return [data.problem(index) for index in rows]


def _policy_contestants(
    data: Dataset, policies: Mapping[str, Policy | Predictor], best_of: int, polish: float
) -> dict[str, Contestant]:
    contestants = {}
    if (best_of > 1 or polish) and not any(isinstance(p, Policy) for p in policies.values()):
        warn("best_of and polish have no effect without a Policy of JBQA's own.", NoEffectWarning)
    for name, policy in policies.items():
        contestants[name] = for_policy(policy, data.config, 1)
        if best_of > 1 and isinstance(policy, Policy):
            contestants[f"{name}, best of {best_of}"] = for_policy(policy, data.config, best_of)
        if polish and isinstance(policy, Policy):
            contestants[f"{name}, polish {polish:g}"] = for_policy(policy, data.config, 1, polish)
    return contestants


def _solver_table(
    data: Dataset, solvers: Solvers | None, through_hardware: bool
) -> dict[str, dict[str, Any]]:
    stored: dict[str, dict[str, Any]] = data.settings["solvers"]
    if solvers is None:
        standard = STANDARD_SOLVERS + ("eigenbeam",) * (data.config.n_user_antennas > 1)
        standard += ("shrinkage",) * (data.config.csi_error_db is not None)
        solvers = [method for method in standard if _is_usable(method, data, through_hardware)]
    wanted = checked_solvers(solvers, data.config) if solvers else {}
    for method, options in wanted.items():
        if through_hardware and METHODS[method].receiver != "codebook":
            raise ValueError(f"{method} has no codebook, so it cannot run on this receiver.")
        if (
            options
            and method in stored
            and stored[method] != described(options)
            and not any(code_in(stored[method]))
        ):
            raise ValueError(
                f"{data.path.name} holds {method} with options {stored[method]}, not {options}. "
                "Generate it again with these options; the same seed gives the same channels."
            )
    order = [*STANDARD_SOLVERS, *METHODS, *stored]
    table = stored | {name: given for name, given in wanted.items() if given or name not in stored}
    return dict(sorted(table.items(), key=lambda item: order.index(item[0])))


def _solver_contestants(
    data: Dataset, table: Mapping[str, Mapping[str, Any]]
) -> dict[str, Contestant]:
    """Stored labels stand for a solver that cannot run here, and for one that has not changed."""
    contestants, lacking = {}, []
    for method, options in table.items():
        if method not in METHODS or any(code_in(options)):
            contestants[method] = for_solver(data, method, None)
            continue
        find_method(method, data.config)
        now, then = versions_of(data.config, {method: options}), data.settings.get("versions", {})
        is_same = described(options) == data.settings["solvers"].get(method) and all(
            version is not None and version == then.get(role) for role, version in now.items()
        )
        contestants[method] = for_solver(data, method, options, is_same)
        lacking += unversioned(now) if method in data.methods else []
    advise_versions(lacking)
    return contestants


def _is_usable(method: str, data: Dataset, through_hardware: bool) -> bool:
    try:
        return find_method(method, data.config).receiver == "codebook" or not through_hardware
    except ValueError as error:
        logger.warning(f"Left out {error}")
        return False


def _overlap_notes(data: Dataset, policies: Mapping[str, object], count: int) -> list[str]:
    """Refuse training rows, and note where new rows are made of users from the training."""
    notes = []
    for name, policy in policies.items():
        seen = seen_by(policy)
        refuse_training_rows(name, seen, (data[row]["channel"] for row in range(count)))
        if len(seen) and data.settings["channel_digest"]:
            users = list(set(user_prints(data[row]["channel"] for row in range(count))))
            if known := count_seen(users, seen):
                notes.append(
                    f"{name} was trained on {known} of these {len(users)} users, in other groups. "
                    "Its score is for these users, and says nothing about new ones."
                )
                logger.warning(notes[-1])
    return notes


def _score_block(
    data: Dataset,
    indices: range,
    contestants: Mapping[str, Contestant],
    link: Link | None,
    workers: int | None,
) -> dict[str, Columns]:
    problems = [data.problem(index) for index in indices]
    lines = {
        name: each.play(name, indices, problems, workers) for name, each in contestants.items()
    }
    solved = (lines[name] for name, each in contestants.items() if each.is_solver)
    if labels := [columns for columns in solved if "codewords" in columns]:
        lines[CEILING] = for_best_label(indices, problems, labels).play(CEILING, indices, problems)
    return {name: c | {"measured_ee": _measured(problems, c, link)} for name, c in lines.items()}


def _measured(problems: Sequence[Problem], columns: Columns, link: Link | None) -> FloatArray:
    measured = np.full(len(problems), np.nan)
    for row, problem in enumerate(problems):
        if link is not None and "codewords" in columns:
            allocation = allocation_in({name: values[row] for name, values in columns.items()})
            assert isinstance(allocation, Allocation)
            measured[row] = link.measure(problem, allocation, problem.random_stream(0)).ee
    return measured
