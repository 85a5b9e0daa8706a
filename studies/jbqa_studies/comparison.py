"""Policies, solvers and baselines on the channels of a dataset."""

import copy
import functools
import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from jbqa_datasets import Dataset, open_dataset
from jbqa_datasets.labeling import Stored
from jbqa_env import Problem
from jbqa_env.base.arrays import Array
from jbqa_env.base.checks import refuse_swapped, whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option, printable
from jbqa_env.hardware.bench import (
    Receivers,
    check_quantizer,
    is_hardware,
    open_bench,
    receiver_record,
)
from jbqa_env.runtime.threads import count_workers
from jbqa_oracle.batches import Choices
from jbqa_oracle.runner.columns import Columns, as_records, joined, stacked
from jbqa_oracle.runner.jobs import Progress, Runner
from jbqa_oracle.runner.keys import advise_versions, code_in, described, system_key, unversioned
from jbqa_oracle.runner.lineup import lineup
from jbqa_oracle.runner.measuring import measure_runs
from jbqa_oracle.runner.methods import Decision, Method
from jbqa_oracle.runner.problems import Problems, scored, scored_together
from jbqa_oracle.runner.provenance import provenance
from jbqa_oracle.runner.scores import ScoreTable
from jbqa_oracle.solvers import METHODS, Solvers, find_method, solver_table
from jbqa_studies.report import Report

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
_OF_THE_CHANNELS = ("seed", "snr_range", "channel_source", "channel_digest", "parts", "selection")


def compare(
    data: Dataset | PathLike,
    policies: Mapping[str, Any] | None = None,
    *,
    solvers: Solvers | None = None,
    best_of: int = 1,
    polish: float = 0.0,
    rows: int | None = None,
    receiver: Receivers = "model",
    receiver_options: Mapping[str, Any] | None = None,
    trust: bool = False,
    cache: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda done, total: None,
) -> Report:
    """Score agents, solvers and baselines on the channels of a dataset.

    An agent that is known to have been trained on any of these channels is refused.

    Args:
        data: A dataset, a view of some of its rows, or a path.
        policies: Agents by name. Each is a `Policy`, an object with Stable-Baselines3's `predict`,
            a function of a `Problem`, a `batched` function, or a name or a file as on the command
            line. A list holds the training seeds of one agent.
        solvers: The solvers to run, or {name: its options}. By default, they are FMP, `search`,
            `best-action` and the baselines. The dataset's own are always listed, and their labels
            are used again. If your own code had a part in those, it needs the same `version` as
            then.
        best_of: Above 1, each `Policy` gets a further line as the best of so many samples.
        polish: Above 0, each `Policy` gets a further line in which a search of this effort follows.
        rows: Use only so many of the first rows.
        receiver: Hardware as in the environments, or a list of devices. All scores are then those
            that were measured, and the model's are under `model_ee` and `model_power`.
        receiver_options: Keywords of `jbqa.hardware.Link`.
        trust: Whether a `.zip` model may run code from its files, such as classes of its own.
        cache: A folder for finished rows, so that no later run has to decide them again. Rows that
            depend on your own code are kept only if it has a `version`.
        workers: The number of threads. By default, there is one per core.
        scheduler: The address of a Dask scheduler, whose workers then run the solvers, the rules
            and JBQA's own networks.
        progress: Is called with the work that is done, and with the total.

    Returns:
        A `Report`, with each method's scores on each channel.

    Example:
        >>> data = jbqa.generate("test.h5", jbqa.SystemConfig(), 8, solvers="leverage", seed=1)
        >>> report = jbqa.compare(data, {"mine": lambda problem: (range(8), [3] * 8)}, solvers=())
        >>> round(report.summary()["mine"]["share"], 2)
        0.95
    """
    refuse_swapped(data, Mapping, "compare(data, policies)")
    data, is_measured = open_dataset(data), is_hardware(receiver)
    if rows is not None and whole_number("rows", rows, 1) < len(data):
        data = data.select(slice(rows))
    series = _Stored(data)
    runner = Runner(cache=cache, workers=workers, scheduler=scheduler, progress=progress)
    if is_measured:
        check_quantizer(data.config, data.name)
    table = _solver_table(data, solvers, is_measured)
    foreign = [name for name in data.methods if name not in METHODS or any(code_in(table[name]))]
    runnable = {name: options for name, options in table.items() if name not in foreign}
    effort: dict[str, Any] = {"best_of": best_of, "polish": polish}
    agents, named = lineup(policies, runnable, seed=data.settings["seed"], trust=trust, **effort)
    if taken := {each.name for each in agents} & {*foreign, CEILING}:
        raise ValueError(f"The name {taken.pop()!r} is taken by a solver. Rename the policy.")
    jobs = [runner.plan(series, each) for each in agents]
    jobs += [runner.plan(series, each, series.labels_of(each)) for each in named]
    if foreign:
        runner.note(
            f"The labels of {', '.join(foreign)} are those in the file, although the code may have "
            f"changed since. To run it, name it in {option('solvers')}, with its options."
        )
    made = {name: value for name, value in data.provenance.items() if name in _OF_THE_CHANNELS}
    facts = {"labeled_by": data.settings["jbqa_version"], **effort, **made}
    facts |= receiver_record(receiver, receiver_options)
    record = provenance([*agents, *named], **system_key(data.config), **facts)
    record["solvers"] |= {name: table[name] for name in foreign}

    with ExitStack() as stack:
        if bench := open_bench(receiver, data.config, receiver_options, count_workers(workers)):
            stack.callback(bench.close)
            runner.expect(series.count * (len(jobs) + len(foreign) + 1))
            others = [name for name in data.methods if data.kinds[name].receiver != "codebook"]
            bench.announce(series.count * (len(jobs) + len(foreign) + 1 - len(others)))
        runs = runner.run(jobs).get(series, {}) | {name: [series.scored(name)] for name in foreign}
        references = [name for name in runs if name not in {each.name for each in agents}]
        references.sort(key=[*table, *references].index)
        runs |= {name: runs.pop(name) for name in references}
        if labels := [runs[name][0] for name in references if "codewords" in runs[name][0]]:
            runs[CEILING] = [_replayed(series, labels)]
        if bench:
            for note in measure_runs(bench, series, runs, data.settings["seed"], runner.advance):
                runner.note(note)
    problems = functools.partial(_problems_in, copy.copy(data))
    scores = ScoreTable(data.config, runs, references, problems)
    return Report(printable(data.name), scores, runner.notes, record)


class _Stored(Stored):
    """A dataset's rows, with the scores of its labels."""

    def scored(self, name: str) -> Columns:
        """The scores of a method's stored labels."""
        data = self.data
        rows = [
            scored(data.problem(i), Decision(data.allocation(i, name))) for i in range(self.count)
        ]
        columns = stacked(name, rows) | {"seconds": np.full(self.count, np.nan)}
        if "codewords" in columns:
            columns["reward"] = data.column(f"{name}/reward")
        return columns

    def labels_of(self, solver: Method) -> "_Labels | None":
        """Its stored labels, unless its options or a user's code in it may have changed."""
        if solver.name not in self.data.methods:
            return None
        then = self.data.settings.get("versions", {})
        now = system_key(self.config)["versions"] | solver.versions()
        advise_versions(unversioned(now))
        is_same = solver.record()["options"] == self.data.settings["solvers"][solver.name]
        if is_same and not unversioned(now) and now.items() <= then.items():
            return _Labels(self, solver.name)
        return None


class _Labels:
    """A solver's labels, as a store that has every row."""

    def __init__(self, series: _Stored, name: str) -> None:
        self._series, self._name = series, name

    def read(self, count: int) -> Iterator[tuple[range, Array]]:
        yield range(count), as_records(self._series.scored(self._name))

    def save(self, rows: range, records: Array) -> None:
        raise AssertionError("No row is missing.")


def _problems_in(unopened: Dataset, rows: range) -> list[Problem]:
    """For a report, which outlasts the open dataset."""
    with copy.copy(unopened) as data:
        return list(map(data.problem, rows))


def _solver_table(
    data: Dataset, solvers: Solvers | None, is_measured: bool
) -> dict[str, dict[str, Any]]:
    """The options of the dataset's solvers and of those that are wanted, in the usual order."""
    stored: dict[str, dict[str, Any]] = data.settings["solvers"]
    if solvers is None:
        standard = STANDARD_SOLVERS + ("eigenbeam",) * (data.config.n_user_antennas > 1)
        standard += ("shrinkage",) * (data.config.csi_error_db is not None)
        solvers = [method for method in standard if _is_usable(method, data, is_measured)]
    table = dict(stored)
    for method, options in solver_table(solvers).items():
        if ":" in method and method in stored:
            find_method(method, data.config)  # Naming it is the user's leave to import it.
        if is_measured and method in METHODS and METHODS[method].receiver != "codebook":
            raise ValueError(f"{method} has no codebook, so it cannot run on this receiver.")
        if options or method not in stored:
            table[method] = options
        differs = options and stored.get(method, described(options)) != described(options)
        if differs and not any(code_in(stored[method])):
            raise ValueError(
                f"{data.path.name} holds {method} with options {stored[method]}, not {options}. "
                "Generate it again with these options; the same seed gives the same channels."
            )
    order = [*STANDARD_SOLVERS, *METHODS, *table]
    return {method: table[method] for method in sorted(table, key=order.index)}


def _is_usable(method: str, data: Dataset, is_measured: bool) -> bool:
    try:
        return find_method(method, data.config).receiver == "codebook" or not is_measured
    except ValueError as error:
        logger.warning(f"Left out {error}")
        return False


def _replayed(series: Problems, labels: list[Columns]) -> Columns:
    """The best label's codewords and bits, with the powers that the environment would give them."""
    best = np.argmax([each["reward"] for each in labels], axis=0), range(series.count)
    codewords, bits = (
        np.array([each[name] for each in labels])[best] for name in ("codewords", "bits")
    )
    parts = [
        scored_together(series.problems(rows), lambda _: Choices(codewords[rows], bits[rows]))  # noqa: B023
        for rows in series.ranges()
    ]
    return joined(CEILING, parts) | {"seconds": np.full(series.count, np.nan)}
