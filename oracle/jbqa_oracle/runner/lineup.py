"""From whatever a user gives, be it an object, a name or a file, to a `Method`."""

import hashlib
import os
import pkgutil
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jbqa_env.base.checks import NoEffectWarning, imported, one_of, real_number, warn, whole_number
from jbqa_env.base.spelling import printable
from jbqa_env.system.custom import takes
from jbqa_oracle.batches import Batched
from jbqa_oracle.runner.methods import RULES, Method, PredictorMethod, RuleMethod, SolverMethod
from jbqa_oracle.solvers import METHODS, Solvers, known_solver, own_solvers, solver_table
from jbqa_oracle.tracking.rules import TrackingRule
from jbqa_oracle.traffic.rules import TrafficRule

# These are named and not imported, so that PyTorch is loaded only when a network is used.
LOADERS = {
    ".zip": "jbqa_agents.methods:from_zip",
    ".onnx": "jbqa_agents.methods:from_onnx",
    "folder": "jbqa_agents.methods:from_folder",
}
ADAPTERS = dict.fromkeys(["jbqa_agents", "stable_baselines3"], "jbqa_agents.methods:from_object")


def lineup(
    policies: Mapping[str, Any] | None,
    solvers: Solvers = (),
    *,
    seed: int = 0,
    best_of: int = 1,
    polish: float = 0.0,
    trust: bool = False,
) -> tuple[list[Method], list[Method]]:
    """The methods of the policies, with a further line for each kind of effort, and the solvers'.

    Args:
        policies: by name. A list is one method's training seeds.
        seed: of the solvers' random streams.
    """
    if not isinstance(policies, Mapping | None):
        raise ValueError('Give each policy a name, as in {"mine": policy}.')
    plain = []
    for name, given in (policies or {}).items():
        plain += training_seeds(given, str(name), seed=seed, trust=trust)
    agents = [line for lines in further_lines(plain, best_of, polish) for line in lines]
    references = []
    for name, options in solver_table(solvers).items():
        if not _names_a_file(name):
            known_solver(name)
        references.append(resolve(name, options=options, seed=seed, trust=trust))
    if taken := {each.name for each in agents} & {each.name for each in references}:
        raise ValueError(f"The name {taken.pop()!r} is taken by a solver. Rename the policy.")
    return agents, references


def training_seeds(given: Any, name: str | None = None, **details: Any) -> list[Method]:
    """`resolve` for one method, or for each entry in a list of its training seeds."""
    runs = given if isinstance(given, list | tuple) else [given]
    if not (seeds := [resolve(run, name, **details) for run in runs]):
        raise ValueError(f"The list of {name or 'training seeds'} is empty.")
    named = [each.given for each in seeds if isinstance(each, SolverMethod)]
    untrained = {each for each in named if not own_solvers([each])}
    if untrained and any(each.given != seeds[0].given for each in seeds):
        raise ValueError(
            f"Methods that are given together are averaged as the training seeds of one, but "
            f"{' and '.join(sorted(untrained))} cannot be trained. Run each method by itself."
        )
    return seeds


def further_lines(methods: list[Method], best_of: int, polish: float) -> list[list[Method]]:
    """Each method, followed by its forms with these efforts if it has any."""
    best_of = whole_number("best_of", best_of, 1)
    polish = real_number("polish", polish, 0, 1e5)
    lines = [[method, *method.with_effort(best_of, polish)] for method in methods]
    if (best_of > 1 or polish) and all(len(each) == 1 for each in lines):
        warn("best_of and polish have no effect without a Policy of JBQA's own.", NoEffectWarning)
    return lines


def resolve(
    given: Any,
    name: str | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    trust: bool = False,
) -> Method:
    """The method that an object is, or that a text names.

    Args:
        name: by default, the one that it has.
        options, seed: a solver's or a rule's.
        trust: whether a file may run code.
    """
    options, text = dict(options or {}), ""
    if isinstance(given, str | os.PathLike):
        text = os.fspath(given)
        name = name or printable(Path(text).name or text)
    if given is text and _names_a_solver(text):
        for option in options:
            one_of(f"option of {text}:", option, known_solver(text).options)
        return SolverMethod(name or text, text, options, seed)
    if given is text and text in RULES and not Path(text).is_dir():
        return RuleMethod(name or text, text, options)
    if _is_reference(text):
        given, text = imported("The policy", text), ""
    name = name or getattr(given, "__name__", type(given).__name__)
    if options:
        raise ValueError(f"options are a solver's or a rule's, and {name} is neither.")
    return _load(name, text, trust) if text else _adapt(name, given)


def _is_reference(text: str) -> bool:
    return bool(re.fullmatch(r"[\w.]+:[\w.]+", text)) and not _names_a_file(text)


def _names_a_file(text: str) -> bool:
    is_model = re.search(r"(?i)\.(zip|onnx)(\+.*)?$|^pretrained", str(text))
    return text not in METHODS and bool(is_model or Path(str(text)).exists())


def _names_a_solver(text: str) -> bool:
    """A function of the user's is one if it needs a random generator too, or has been one."""
    if text in METHODS or not _is_reference(text):
        return text in METHODS
    function = imported("The method", text)
    return callable(function) and not takes(function, 1) and bool(known_solver(text))


def _load(name: str, text: str, trust: bool) -> Method:
    """The `VecNormalize` file of a model may follow a plus sign, as in model.zip+stats.pkl."""
    path, statistics = text, None
    if found := re.fullmatch(r"(?i)(.*\.zip)\+(.+)", text):
        path, statistics = found.groups()
    elif not zipfile.is_zipfile(text) and zipfile.is_zipfile(text.rpartition("+")[0]):
        path, _, statistics = text.rpartition("+")
    # Stable-Baselines3 adds .zip only to a name that has no dot.
    kind = ".zip" if zipfile.is_zipfile(path) else Path(path).suffix.lower()
    load = pkgutil.resolve_name(
        LOADERS["folder" if Path(path).is_dir() or kind not in LOADERS else kind]
    )
    method: Method = load(name, path, statistics, trust)
    method.file = {"name": printable(Path(path).name)}
    if Path(path).is_file():
        method.file["sha256"] = hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return method


def _adapt(name: str, given: Any) -> Method:
    if type(given) is TrackingRule:  # It is tied to an environment of its own.
        return RuleMethod(name, given.name, given.options, given.seed)
    if type(given) is TrafficRule:
        return RuleMethod(name, given.name, given.given)
    if isinstance(given, Batched):
        return Method(name, given)
    if callable(getattr(given, "predict", None)):
        method: Method = PredictorMethod(name, given)
    elif callable(given) and takes(given, 1):
        method = Method(name, given)
    elif callable(given) and takes(given, 2):
        raise ValueError(f"{name} takes a generator too, so name it with register_solver.")
    else:
        raise ValueError(
            f"A policy needs a predict method, or to be a function of one problem. {given!r} is "
            "neither."
        )
    owner = getattr(given, "__self__", given)  # of a method, such as a policy's `allocate`
    for kind in (*type(owner).__mro__, *type(getattr(owner, "model", None)).__mro__):
        if adapter := ADAPTERS.get(kind.__module__.partition(".")[0]):
            method = pkgutil.resolve_name(adapter)(method)
            break
    return method
