"""Which of a file's variables holds the channels."""

import re

from jbqa_env.base.spelling import option
from jbqa_env.channels.readers.axes import resolve_axes
from jbqa_env.channels.readers.layouts import delays_among
from jbqa_env.files.lookup import find_variable, list_contents, with_pairs_joined
from jbqa_env.files.variables import FileError, Variable
from jbqa_env.system.config import SystemConfig

_CHANNEL_NAME = re.compile(r"(?i)h|h_.*|chan.*")  # Other cells give way to a plain array.


def select_variable(
    variables: list[Variable],
    file_name: str,
    key: str | None,
    axes: str | None,
    config: SystemConfig,
) -> Variable:
    """The variable that `key` names, or else the only one that could be channels."""
    if key is not None:
        return find_variable(key, variables, file_name)
    joined = with_pairs_joined(variables)
    contents = list_contents(joined)
    distinct = {variable.identity or variable.name: variable for variable in reversed(joined)}
    numeric = [variable for variable in reversed(distinct.values()) if variable.is_numeric]
    if len(distinct) == len(numeric) == 1:
        return numeric[0]
    matrices = [v for v in numeric if v.axes or sum(size > 1 for size in v.shape) >= 2]
    delays = delays_among(matrices)
    matrices = [v for v in matrices if not (_is_half_of(v, matrices) or v in delays)]
    if any(v.kind == "complex" and not v.cells and _fits(v, axes, config) for v in matrices):
        matrices = [v for v in matrices if not v.cells or _CHANNEL_NAME.fullmatch(v.name)]
    # Real arrays are mostly positions and the like, so one must fit to count.
    reals = [v for v in matrices if v.kind == "real" and _fits(v, axes, config)]
    split = [v for v in reals if 2 in v.shape and sum(size > 1 for size in v.shape) > 2]
    candidates = [v for v in matrices if v.kind == "complex"] + split or reals
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        choices = " or ".join(option("key", variable.name) for variable in candidates[:6])
        raise FileError(
            f"{file_name} has several arrays that could be channels. Give {choices}.{contents}"
        )
    naming = f" If one of these is, name it with {option('key')} and give {option('axes')}."
    advice = naming if numeric else ""
    raise FileError(f"No array in {file_name} looks like a channel matrix.{advice}{contents}")


def _is_half_of(variable: Variable, others: list[Variable]) -> bool:
    """Whether links have joined it into a pair under other names."""
    return any(isinstance(v.identity, tuple) and variable.identity in v.identity for v in others)


def _fits(variable: Variable, axes: str | None, config: SystemConfig) -> bool:
    if axes is None:
        return config.n_antennas in variable.shape
    try:
        resolve_axes(variable, variable.name, axes, config)
    except FileError:
        return False
    return True
