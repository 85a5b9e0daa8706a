"""What results depend on, and so when they may be used again.

Nothing can tell when a user's function has changed, since it may read any module or file. So its
results are kept only under a version that the user states. The version is of the code, so an
object's arguments are added to it.
"""

import dataclasses
import hashlib
import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jbqa_env import ProblemSource, SystemConfig
from jbqa_env.system.config import FIELDS
from jbqa_env.system.custom import objective_record
from jbqa_env.system.problem import fingerprint
from jbqa_env.version import PACKAGES
from jbqa_oracle.batches import Batched
from jbqa_oracle.own_solvers import OwnSolver
from jbqa_oracle.runner.state import state_digest

logger = logging.getLogger("jbqa")

Versions = dict[str, str | None]  # of each piece of a user's code, by its role

_TELLING_ROWS = 32  # that tell apart two channel models with one name and version

CODE = "python object"  # the key that marks the record of one


def described(value: Any) -> Any:
    """A setting or an option as JSON can hold it. Code is there by its name and version alone."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, complex):
        value = np.array(value)
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, Mapping):
        return {str(name): described(each) for name, each in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(described, value))
    if isinstance(value, np.ndarray) and value.dtype != object:
        digest = hashlib.blake2b(value.tobytes(), digest_size=12).hexdigest()
        return {CODE: f"{value.dtype}{list(value.shape)}", "version": digest}
    if dataclasses.is_dataclass(value) and type(value).__module__.split(".")[0] in PACKAGES:
        return described(vars(value))
    named = value if hasattr(value, "__qualname__") else type(value)
    name = f"{getattr(named, '__module__', '')}:{named.__qualname__}"
    return {CODE: name, "version": _version_of(value)}


def code_in(options: Any) -> Iterator[Mapping[str, Any]]:
    """The records in `described` options that cannot be turned back into objects."""
    if isinstance(options, Mapping) and CODE in options:
        yield options
    elif isinstance(options, Mapping | list):
        for each in options.values() if isinstance(options, Mapping) else options:
            yield from code_in(each)


def versions_in(records: Mapping[str, Any]) -> Versions:
    """The versions of the code in `described` values, by the roles of those that hold any."""
    stated = {role: [each["version"] for each in code_in(v)] for role, v in records.items()}
    return {role: None if None in own else ", ".join(own) for role, own in stated.items() if own}


def settings_of(config: SystemConfig) -> dict[str, Any]:
    """All of them, in brief: a codebook by its hash, and an objective by a few of its values."""
    settings = {name: getattr(config, name) for name in FIELDS}
    if config.beam_matrix is not None:
        settings["beam_matrix"] = repr(config.beam_matrix)  # It has a hash of the values.
    if config.objective is not None:
        settings["objective"] = config.objective, objective_record(config.objective, config.n_users)
    return settings


def system_key(config: SystemConfig) -> dict[str, Any]:
    """Its settings, and the version of a user's objective."""
    versions = versions_in({"the objective": described(config.objective)})
    return {"config": described(settings_of(config)), "versions": versions}


def series_key(source: ProblemSource, seed: int) -> dict[str, Any]:
    """All that a source's numbered series of problems depends on."""
    key: dict[str, Any] = (
        system_key(source.config) | {"seed": seed} | dict(described(source.provenance()))
    )
    if source.function is not None:
        # One model has one name and version, whichever parameters it was given.
        rows = (source.rows(seed, range(row, row + 1))[0] for row in range(_TELLING_ROWS))
        prints = [fingerprint(row.astype(np.complex64)) for row in rows]
        key["first_channels"] = described(np.array(prints, np.uint64))
        key["versions"]["the channel function"] = _version_of(source.function)
    return key


def unversioned(versions: Versions) -> list[str]:
    return [role for role, version in versions.items() if version is None]


def advise_versions(roles: Iterable[str]) -> None:
    """Say why results are computed again, and how to keep them."""
    if listed := " and ".join(dict.fromkeys(roles)):
        logger.warning(
            f"Results that depend on {listed} are computed again in every run, because that code "
            'may have changed. To keep them, state a version: function.version = "1", or '
            'register_solver(name, function, version="1"). Change it whenever you change the code. '
            "An object must also hold nothing that cannot be pickled."
        )


def _version_of(code: object) -> str | None:
    """The stated version, with a hash of what the object holds. None if either is unknown."""
    if not isinstance(version := getattr(code, "version", None), str | int | float):
        return None
    while isinstance(code, OwnSolver | Batched):
        code = code.function
    state = state_digest(code)
    return None if state is None else f"{version}+{state}" if state else str(version)
