"""Which rows, labels and measurements a new file needs, and which it can copy."""

import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jbqa_datasets import extension
from jbqa_datasets.dataset import Dataset
from jbqa_datasets.labeling import NewRows, OldRows
from jbqa_datasets.layout import ALTERNATIVES
from jbqa_datasets.origins import Part, part_numbers, parts_of, with_parts
from jbqa_datasets.writing import attributes_of
from jbqa_env import ProblemSource, SystemConfig
from jbqa_env.base.arrays import IntArray
from jbqa_env.base.spelling import option
from jbqa_env.version import build
from jbqa_oracle.runner.keys import CODE, system_key
from jbqa_oracle.runner.methods import Method, SolverMethod
from jbqa_oracle.runner.provenance import provenance
from jbqa_oracle.solvers import METHODS, Solvers

_OF_THE_RECEIVER = ("receiver", "receiver_options")


class Wishes(NamedTuple):
    """What the user has asked for. None stands for the default."""

    samples: int
    solvers: Solvers | None
    line_up: Callable[[Solvers, int], list[Method]]  # from solvers and a seed, with the policies
    alternatives: int | None
    receiver: dict[str, Any]  # its record, or nothing


class Work(NamedTuple):
    """What is computed for some rows of the file."""

    series: NewRows | OldRows
    rows: IntArray | range  # of the file
    seed: int
    methods: list[Method]
    measured: list[str]  # the methods whose labels go through the receiver, and `ALTERNATIVES`


@dataclass
class Plan:
    """The work for one file.

    Attributes:
        key: all that the file depends on.
        settings: its attributes.
        kept: the columns of `old` that are copied.
    """

    config: SystemConfig
    key: dict[str, Any]
    settings: dict[str, Any]
    work: list[Work]
    old: Dataset | None = None
    kept: list[str] = field(default_factory=list)


def plan_fresh(source: ProblemSource, seed: int, wishes: Wishes) -> Plan:
    series = NewRows(source, seed, 0, wishes.samples, wishes.alternatives or 0)
    methods = wishes.line_up(("fmp", "search") if wishes.solvers is None else wishes.solvers, seed)
    if not methods:
        raise ValueError(f"Name at least one solver: {', '.join(METHODS)}.")
    key: dict[str, Any] = series.key() | wishes.receiver | {"jbqa": build(), "rows": series.count}
    key |= _record_of(methods, key["versions"])
    work = Work(series, range(series.count), seed, methods, _measured(key, [*key["solvers"]]))
    return Plan(source.config, key, attributes_of(source.config, key), [work])


def plan_extension(old: Dataset, wishes: Wishes, channels: Any, opened: ExitStack) -> Plan:
    """Whatever it opens is closed with `opened`."""
    if (more := wishes.samples - len(old)) < 0:
        raise ValueError(
            f"{option('samples')} counts all rows of the new file, and {old.name} has {len(old)} "
            f"already. Give at least that many, or in Python keep fewer with select."
        )
    alternatives = old.alternatives if wishes.alternatives is None else wishes.alternatives
    solvers = extension.solvers_for(old, wishes.solvers, more > 0)
    methods = wishes.line_up(solvers, old.settings["seed"])
    key = system_key(old.config) | (wishes.receiver or old.receiver)
    key |= {"jbqa": build(), "rows": wishes.samples, ALTERNATIVES: alternatives}
    key["the old dataset's hash"] = _hash_of(old)

    new_rows = None
    if more:
        source, first = extension.source_of(old, channels)
        opened.callback(source.close)
        new_rows = NewRows(source, old.parts[-1]["seed"], first, first + more, alternatives)
        key |= new_rows.key()
    record = _record_of(methods, key["versions"] if methods or more else {})
    key |= extension.merged_labelers(old, record, more > 0)
    work, kept = _on_old_rows(old, key, methods, opened)

    by_this = dict.fromkeys(key["solvers"], build())
    parts = [part | {"labeled_by": by_this | part["labeled_by"]} for part in old.parts]
    settings = attributes_of(old.config, old.settings | key)
    if new_rows is not None:
        rows, seed = range(len(old), wishes.samples), new_rows.seed
        measured = _measured(key, [*key["solvers"]], old)
        work.append(Work(new_rows, rows, seed, _with_seed(methods, seed), measured))
        parts = _continued(parts, parts_of(settings | {"rows": more})[0])
    return Plan(old.config, key, with_parts(settings, parts), work, old, kept)


def _on_old_rows(
    old: Dataset, key: Mapping[str, Any], methods: list[Method], opened: ExitStack
) -> tuple[list[Work], list[str]]:
    """What they lack, for the rows of each seed, and the columns that stay as they are."""
    added = [method for method in methods if method.name not in old.methods]
    # Alternatives depend on all labels, and a file holds the measurements of only one receiver.
    has_stale_alternatives = bool(added) or key[ALTERNATIVES] != old.alternatives
    has_other_receiver = any(key.get(n) != old.receiver.get(n) for n in _OF_THE_RECEIVER)
    kept = [
        name
        for name in old.columns
        if not (has_stale_alternatives and name.startswith(f"{ALTERNATIVES}/"))
        and not (has_other_receiver and "/measured_" in name)
    ]
    measured = []
    if has_other_receiver or has_stale_alternatives:
        names = [*key["solvers"]] if has_other_receiver else [method.name for method in added]
        measured = _measured(key, names, old)
    alternatives = key[ALTERNATIVES] if has_stale_alternatives else 0
    if not (added or alternatives or measured):
        return [], kept

    work, seeds = [], np.array([part["seed"] for part in old.parts])[part_numbers(old.parts)]
    for seed in np.unique(seeds).tolist():
        rows = np.flatnonzero(seeds == seed)
        series = OldRows(opened.enter_context(old.select(rows)), alternatives)
        work.append(Work(series, rows, seed, _with_seed(added, seed), measured))
    return work, kept


def _measured(key: Mapping[str, Any], names: list[str], old: Dataset | None = None) -> list[str]:
    """Those of these methods that a receiver can measure, and the alternatives."""
    if "receiver" not in key:
        return []
    others = [] if old is None else [n for n in old.methods if old.kinds[n].receiver != "codebook"]
    return [name for name in names if name not in others] + [ALTERNATIVES] * bool(key[ALTERNATIVES])


def _hash_of(data: Dataset) -> str:
    """Of its record and its first channels."""
    record = json.dumps(data.provenance, sort_keys=True).encode()
    return hashlib.sha256(record + data.column("channel", slice(32)).tobytes()).hexdigest()[:16]


def _continued(parts: list[Part], more: Part) -> list[Part]:
    """The parts with more rows of the last one's series, which join it unless they differ."""
    if parts[-1] | {"rows": more["rows"]} != more:
        return [*parts, more]
    return [*parts[:-1], more | {"rows": parts[-1]["rows"] + more["rows"]}]


def _with_seed(methods: list[Method], seed: int) -> list[Method]:
    return [replace(m, seed=seed) if isinstance(m, SolverMethod) else m for m in methods]


def _record_of(methods: list[Method], versions: Mapping[str, Any]) -> dict[str, Any]:
    """The `solvers` and `versions`. A policy is marked as code, which nobody can run from there."""
    record = provenance(methods, versions=versions)
    policies = {name: runs[0] | {CODE: "policy"} for name, runs in record["policies"].items()}
    return {"solvers": record["solvers"] | policies, "versions": record["versions"]}
