"""Running a method on the tasks."""

import hashlib
import json
import logging
import os
import platform
import timeit
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_agents.suite.entrants import Entrant, Player, UnsuitedError, entrant_of
from jbqa_agents.suite.results import Entry, Run, SuiteResult, compact
from jbqa_agents.suite.tasks import TASKS, Task, load_task
from jbqa_env import __version__
from jbqa_env.base.arrays import Array
from jbqa_env.base.checks import one_of, real_number, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.runtime.threads import count_workers
from jbqa_env.version import build
from jbqa_oracle.own_solvers import MethodError
from jbqa_oracle.studies.jobs import gaps_between
from jbqa_oracle.studies.keys import advise_versions, described
from jbqa_oracle.studies.labels import as_records
from jbqa_oracle.studies.parts import Parts

logger = logging.getLogger("jbqa")

_QUICK_PART = 16  # A quick run takes one row in so many.
_PART = 8  # A task is worked off, and kept, in so many parts.


def run_suite(
    method: Any,
    tasks: str | Iterable[str] | None = None,
    *,
    name: str | None = None,
    quick: bool = False,
    best_of: int = 1,
    polish: float = 0.0,
    options: Mapping[str, Any] | None = None,
    cache: PathLike | None = None,
    trust: bool = False,
    workers: int | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> SuiteResult:
    """Run a method on the suite, and score its decisions against the frozen references.

    Args:
        method: an agent as for `compare` or `compare_trackers`, or the name of a solver or of a
            tracking rule. A list is one method's training seeds.
        tasks: their names. By default, all. One that the method cannot do is listed as not run,
            and so is one on whose channels or users it is known to have been trained.
        quick: run only a part of each task. Such a result is marked as not comparable.
        best_of, polish: as `Policy.allocate` takes `samples` and `polish`.
        options: a solver's or a rule's own, such as `effort`.
        cache: a folder from which an interrupted run resumes. A function of your own needs a
            `version` for that.
        trust: whether a `.zip` model may run code from its files, such as classes of its own.
    """
    names = [each.strip() for each in tasks.split(",")] if isinstance(tasks, str) else tasks
    names = [
        one_of("task", each, TASKS) for each in dict.fromkeys(TASKS if names is None else names)
    ]
    effort = whole_number("best_of", best_of, 1), real_number("polish", polish, 0, 1e5)
    seeds = list(method) if isinstance(method, list | tuple) else [method]
    if not (seeds and names):
        raise ValueError("Give at least one method and one task.")
    entrants = [
        entrant_of(each, dict(options or {}), *effort, count_workers(workers), trust)
        for each in seeds
    ]
    if cache is not None:
        advise_versions(each.name for each in entrants if each.identity is None)

    players, not_run, failures = {}, {}, []
    for task in map(Task, names):
        try:
            players[task.name] = [each.player(task, tasks is not None) for each in entrants]
        except UnsuitedError as error:
            not_run[task.name] = str(error)
    sizes = {each: TASKS[each].size // (_QUICK_PART if quick else 1) for each in players}
    done, entries = 0, {}

    def advance(rows: int) -> None:
        nonlocal done
        progress(done := done + rows, sum(sizes.values()) * len(entrants))

    for task in map(load_task, players):
        try:
            runs = [
                _run(player, task, sizes[task.name], _store(cache, entrant, index, task), advance)
                for index, (entrant, player) in enumerate(
                    zip(entrants, players[task.name], strict=True)
                )
            ]
        except MethodError as error:
            error.place = f" of {task.name}"
            # A method that was not asked for this task, and fails at once, is not made for it.
            if tasks is not None or error.sample:
                raise
            not_run[task.name] = str(error)
            failures.append(error)
            advance(sizes[task.name] * len(entrants))
        else:
            entries[task.name] = Entry.of(task, runs)
    if failures and not entries:
        raise failures[0]
    for reason in dict.fromkeys(not_run.values()):
        listed = ", ".join(each for each in not_run if not_run[each] == reason)
        logger.warning(f"Not run on {listed}. {reason}")
    facts = {"jbqa_version": __version__, "machine": _machine(), "yardstick": yardstick()}
    facts["options"] = described({"best_of": best_of, "polish": polish, **(options or {})})
    return SuiteResult(str(name or entrants[0].name), entries, not_run, facts)


def yardstick() -> float:
    """Seconds of a fixed piece of algebra, by which times on different machines can be compared."""
    grid = np.arange(100 * 12 * 12).reshape(100, 12, 12)
    matrices = np.exp(1j * grid**2) + 12 * np.eye(12)
    return min(timeit.repeat(lambda: np.linalg.inv(matrices), number=1, repeat=30))


def _run(
    player: Player, task: Task, size: int, store: Parts | None, advance: Callable[[int], None]
) -> Run:
    parts: dict[range, Array] = dict(store.read(size)) if store else {}
    advance(sum(map(len, parts)))
    step = task.size // _PART
    for gap in gaps_between(list(parts), size):
        for rows in (gap[first : first + step] for first in range(0, len(gap), step)):
            parts[rows] = as_records(compact(player.play(rows)))
            if store:
                store.save(rows, parts[rows])
            advance(len(rows))
    records = np.concatenate([parts[rows] for rows in sorted(parts, key=lambda rows: rows.start)])
    decisions = {key: np.ascontiguousarray(records[key]) for key in records.dtype.names or ()}
    seconds = float(np.nanmedian(decisions.pop("seconds")))
    return Run(decisions, player.interface, seconds)


def _store(cache: PathLike | None, entrant: Entrant, index: int, task: Task) -> Parts | None:
    if cache is None or entrant.identity is None:
        return None
    key = {"jbqa": build(), "task": task.digest, "method": entrant.identity, "seed": index}
    name = hashlib.blake2b(json.dumps(key, sort_keys=True).encode(), digest_size=10).hexdigest()
    return Parts(Path(cache) / name, key)


def _machine() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text("utf-8", "replace").splitlines() if listing.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(models, platform.processor() or platform.machine())
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {system}"
