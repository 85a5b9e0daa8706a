"""What to type where a file's axes are in doubt. Each offer is tried before it is made."""

import itertools
from collections.abc import Callable, Iterator, Mapping

from jbqa_env.base.spelling import option, options
from jbqa_env.channels.readers.axes import length_of, with_user_antennas
from jbqa_env.files.variables import Variable
from jbqa_env.system.config import SystemConfig

# The settings that would have to change for these axes to work, or None if nothing would help.
Trial = Callable[[str], Mapping[str, object] | None]

_MOST_OFFERS, _MOST_TRIALS, _MOST_AXES = 6, 48, 6


def advise(
    variable: Variable, readings: list[list[str]], config: SystemConfig, timed: bool, trial: Trial
) -> str:
    """A sentence or two with those of the readings that work, or else with any that do.

    A reading that needs other settings may well be the right one, so it is listed too.
    """
    working: list[str] = []
    others: list[str] = []
    for candidates in (readings, _plausible(variable, config)):
        if variable.readings:
            candidates.sort(key=lambda names: _misfit(names, variable.shape, config))
        needed = "time" if timed else "subcarrier" if config.n_subcarriers > 1 else None
        spelled = dict.fromkeys(",".join(names) for names in _naming(candidates, needed))
        for axes in itertools.islice(spelled, _MOST_TRIALS):
            if (changes := trial(axes)) is not None:
                if changes:
                    others.append(f"{axes} with {options(changes)}")
                else:
                    working.append(option("axes", axes))
        if working or others:
            break
    sentences, name = [], option("axes")
    if working:
        sentences.append(f"Name the axes: {' or '.join(working[:_MOST_OFFERS])}.")
    if others:
        opening = "These axes" if working else f"Name the axes with {name}. These"
        sentences.append(f"{opening} need other settings too: {'; '.join(others[:_MOST_OFFERS])}.")
    return "\n".join(sentences) or f"Name each axis with {name}, or save the array in another form."


def _naming(readings: list[list[str]], needed: str | None) -> Iterator[list[str]]:
    """Where an axis is needed, such as time for tracking, each axis of samples in turn is that."""
    for names in readings:
        # Paths with their delays make subcarriers.
        is_met = needed in (None, *names) or (needed == "subcarrier" and "path" in names)
        if is_met:
            yield names
        if needed and (needed == "time" or not is_met):
            for axis in (i for i, name in enumerate(names) if name == "sample"):
                yield [*names[:axis], needed, *names[axis + 1 :]]


def _plausible(variable: Variable, config: SystemConfig) -> list[list[str]]:
    """Every way to deal out antennas, users and parts, those that suit the sizes first."""
    sizes = tuple(size for size in variable.shape if size != 1)
    has_parts = variable.kind == "real" and 2 in sizes and len(sizes) > 1
    roles = (["part"] * has_parts + ["antenna", "user"] + ["sample"] * len(sizes))[: len(sizes)]
    orders = itertools.permutations(roles) if 0 < len(sizes) <= _MOST_AXES else ()
    readings = [
        list(order)
        for order in dict.fromkeys(orders)
        if not has_parts or sizes[order.index("part")] == 2
    ]
    readings = with_user_antennas(readings, sizes, config) + readings
    matching = [n for n in readings if length_of(n, sizes, "antenna") == config.n_antennas]
    return sorted(matching or readings, key=lambda names: _misfit(names, sizes, config))


def _misfit(names: list[str], shape: tuple[int, ...], config: SystemConfig) -> tuple[bool, bool]:
    sizes = shape if len(names) >= len(shape) else tuple(size for size in shape if size != 1)
    antennas, users = (length_of(names, sizes, kind) for kind in ("antenna", "user"))
    return antennas != config.n_antennas, users != config.n_users
