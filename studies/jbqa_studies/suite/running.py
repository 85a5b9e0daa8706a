"""Running a method on the tasks."""

import logging
import os
import platform
import timeit
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jbqa_env import Problem
from jbqa_env.base.checks import one_of
from jbqa_env.base.outputs import PathLike
from jbqa_oracle.own_solvers import MethodError
from jbqa_oracle.runner.columns import Columns, has_own_powers
from jbqa_oracle.runner.episodes import Episodes
from jbqa_oracle.runner.jobs import Job, Progress, Runner
from jbqa_oracle.runner.lineup import further_lines, training_seeds
from jbqa_oracle.runner.methods import RULES, Method, PredictorMethod, RuleMethod, SolverMethod
from jbqa_oracle.runner.overlap import channel_prints, count_seen, user_prints
from jbqa_oracle.runner.problems import Problems
from jbqa_oracle.runner.provenance import provenance
from jbqa_oracle.solvers import METHODS
from jbqa_studies.suite.results import Entry, Submission, SuiteResult, compact
from jbqa_studies.suite.tasks import TASKS, Task, load_task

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
    scheduler: str | None = None,
    progress: Progress = lambda done, total: None,
) -> SuiteResult:
    """Run a method on the benchmark suite, and score it against the frozen references.

    Args:
        method: An agent as in `compare`, or the name of a solver or of a rule. A list holds
            the training seeds of one agent.
        tasks: The names of the tasks. By default, all are tried. A task is listed as not run if the
            method cannot do it, or is known to have been trained on its channels or users.
        name: The method's name in tables.
        quick: Run only a sixteenth of each task. The result is marked as not comparable.
        best_of: For a `Policy`, the number of samples of which it takes the best.
        polish: For a `Policy`, the effort of a search that follows those samples.
        options: The options of a solver or a rule, such as `effort`.
        cache, trust, workers, scheduler, progress: As in `compare`.

    Returns:
        A `SuiteResult`, with the decisions and each task's share.

    Example:
        >>> jbqa.run_suite("leverage", "paper-v1")
        SuiteResult of leverage: paper-v1 94.1%
    """
    names = [each.strip() for each in tasks.split(",")] if isinstance(tasks, str) else tasks
    names = [one_of("task", n, TASKS) for n in dict.fromkeys(TASKS if names is None else names)]
    if not names:
        raise ValueError("Give at least one task.")
    plain = training_seeds(method, options=options, trust=trust)
    seeds = [lines[-1] for lines in further_lines(plain, best_of, polish)]
    runner = Runner(cache=cache, workers=workers, scheduler=scheduler, progress=progress)

    planned, not_run, failures, entries = {}, {}, [], {}
    for task in map(Task, names):
        try:
            planned[task.name] = _plan(runner, task, seeds, quick, tasks is not None)
        except ValueError as error:
            not_run[task.name] = str(error)
    effort = {"best_of": best_of, "polish": polish, **(options or {})}
    settings = {each: TASKS[each].options for each in planned}
    facts = {"seed": 0, "settings": settings, "machine": _machine(), "yardstick": yardstick()}
    record = provenance(seeds, options=effort, **facts)
    for task in map(load_task, planned):
        try:
            runs = [_submission(job, runner, record["yardstick"]) for job in planned[task.name]]
        except MethodError as error:
            # A method that was not asked for this task, and fails at once, is not made for it.
            if tasks is not None or error.sample:
                raise
            not_run[task.name] = str(error)
            failures.append(error)
            runner.advance(sum(job.series.count for job in planned[task.name]))
        else:
            entries[task.name] = Entry.of(task, runs)
    if failures and not entries:
        raise failures[0]
    for reason in dict.fromkeys(not_run.values()):
        listed = ", ".join(each for each in not_run if not_run[each] == reason)
        logger.warning(f"Not run on {listed}. {reason}")
    return SuiteResult(str(name or seeds[0].name), entries, not_run, record)


def yardstick() -> float:
    """Seconds of a fixed piece of algebra, by which times on different machines can be compared."""
    grid = np.arange(100 * 12 * 12).reshape(100, 12, 12)
    matrices = np.exp(1j * grid**2) + 12 * np.eye(12)
    return min(timeit.repeat(lambda: np.linalg.inv(matrices), number=1, repeat=30))


class _TaskProblems(Problems):
    def __init__(self, task: Task, count: int) -> None:
        super().__init__(task.config, count, f" of {task.name}")
        self.task, self.most_rows = task, task.size // _PART

    def problems(self, rows: range) -> list[Problem]:
        return load_task(self.task.name).true_problems[rows.start : rows.stop]

    def key(self) -> dict[str, Any]:
        return {"task": self.task.digest, "versions": {}}

    def check(self, method: Method) -> list[str]:
        method.decider(self.config)
        if isinstance(method, SolverMethod) and METHODS[method.given].receiver != "codebook":
            raise ValueError(f"{method.given} is another kind of receiver than the tasks have.")
        if _was_trained_on(method, self.task):
            raise ValueError(
                "It was trained on users of this task, so its score would not be comparable. For "
                "munich-v1, train on munich-train."
            )
        return []

    def block_rows(self, workers: int) -> int:
        return self.most_rows


def _plan(
    runner: Runner, task: Task, seeds: list[Method], quick: bool, is_named: bool
) -> list[Job]:
    """A function or a solver plays episodes only in a task that the user has named."""
    count = task.size // (_QUICK_PART if quick else 1)
    if not task.tracks:
        series = _TaskProblems(task, count)
        return [runner.plan(series, each) for each in seeds]
    if not (is_named or all(isinstance(each, PredictorMethod | RuleMethod) for each in seeds)):
        raise ValueError("It decides on one known channel, and these tasks have episodes.")
    episodes = Episodes(task.spec(), task.options, task.stream, count, f" of {task.name}")
    return [runner.plan(episodes, each) for each in seeds]


def _submission(job: Job, runner: Runner, yardstick: float) -> Submission:
    series, (method,), _ = job
    (columns,) = runner.run([job])[series][method.name]
    spaces: dict[str, Any] = {}
    if isinstance(series, Episodes):
        interface = series.setting.for_method(method).interface
        spaces = {"action": interface.action, **interface.options}
    elif "codewords" not in columns:
        error = MethodError(method.name, "The tasks' receivers have a codebook, and no combiner.")
        raise error.shifted(0)
    names = ("actions",) if spaces else ("codewords", "bits", "powers")
    decisions: Columns = {name: columns[name] for name in names}
    own_powers = bool(has_own_powers(columns).any())
    if own_powers and spaces.get("powers") == "env":
        decisions["powers"] = columns["powers_by_step"]
    return Submission(
        compact(decisions),
        spaces,
        seconds=float(columns["seconds"][0]),
        yardstick=yardstick,
        own_powers=own_powers,
        batched=bool(columns["batched"][0]),
        sees_truth=isinstance(method, RuleMethod) and bool(RULES[method.given].reads),
    )


def _was_trained_on(method: Method, task: Task) -> bool:
    training = method.record().get("training") or {}
    sources = {each.get("channel_source") for each in (training, *training.get("datasets", ()))}
    if task.options.get("channels") == "munich-test" and sources & {"munich", "munich-test"}:
        return True  # A policy of format 4 or earlier has no prints of users.
    if not len(seen := method.seen()):
        return False
    channels = [problem.channel for problem in task.true_problems]
    return bool(count_seen(channel_prints(channels) + user_prints(channels), seen))


def _machine() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text("utf-8", "replace").splitlines() if listing.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(models, platform.processor() or platform.machine())
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {system}"
