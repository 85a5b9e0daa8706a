"""The variations of the paper's problem, and which parts of JBQA take which.

A part refuses every variation that is not listed for it, so a new one is safe from the start.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

from jbqa_env.base.spelling import option


class Role(NamedTuple):
    """What a setting declares in its field. Every list of settings follows from these.

    Attributes:
        affects: "spaces" if it sets the sizes of observations or actions. "gains" or "channel
            model" if it only shapes the gains, which an agent observes. "objective" if it defines
            what is maximized, and "scores" if it changes rates or watts in any other way.
        variation: what it turns on by leaving its default. None if the paper's problem has it.
    """

    affects: Literal["spaces", "gains", "channel model", "objective", "scores"]
    variation: str | None = None

    @property
    def changes_the_goal(self) -> bool:
        return self.affects == "objective" and self.variation is not None


@functools.cache
def roles_of(system: Any) -> dict[str, Role]:
    """Each setting's role, in `SystemConfig` or a subclass."""
    roles: dict[str, Any] = {f.name: f.metadata.get("role") for f in dataclasses.fields(system)}
    if missing := [name for name in roles if roles[name] is None]:
        raise TypeError(f"The field of {missing[0]} must declare its role.")
    return roles


def settings_that_affect(config: Any, *things: str) -> list[str]:
    """The names of those whose `Role.affects` is one of these."""
    return [name for name, role in roles_of(config.__class__).items() if role.affects in things]


# Variations that another setting brings along: that setting, and the value that turns them off.
_FOLLOWING = {"detector_csi": ("an estimate", "true"), "admission_control": ("min_rate", False)}

# These only change numbers in tables, which every part reads.
_BASIC = {"unequal limits", "power model", "channel model", "receiver constants"}
_SLEEP = _BASIC | {"sleeping chains"}
_GOALS = {"fairness", "minimum rates", "own objective"}
_RECEIVERS = {"other detectors", "estimated detector", "admission control"}
_ONE_ANTENNA = _SLEEP | _GOALS | _RECEIVERS | {"codebook", "estimate", "wideband"}
_WEIGHTED = _ONE_ANTENNA | {"user weights"}
# What posing, power control and scoring handle, and so every part that only chooses their input.
_POSED = _WEIGHTED | {"user antennas"}

SOLVERS = {
    **dict.fromkeys(["search", "shc-search", "shrinkage", "best-action", "genetic"], _POSED),
    **dict.fromkeys(["rhc", "mmsqe-ba", "leverage", "max-magnitude"], _POSED),
    **dict.fromkeys(["interference-aware", "greedy-capacity", "qafas"], _POSED),
    **dict.fromkeys(["fmp", "shc"], _POSED - {"own objective"}),
    "fmp-reference": _SLEEP | _RECEIVERS - {"admission control"} | {"estimate", "user antennas"},
    "exact": _SLEEP,
    **dict.fromkeys(["fdc", "phc"], _WEIGHTED),
    "eigenbeam": _POSED - {"codebook", "wideband", "estimated detector"},
}
ON_A_DEVICE = "A batch on a device"
PARTS = SOLVERS | {
    ON_A_DEVICE: _SLEEP | {"user weights"},
    "Scoring": _POSED,
    "An environment": _POSED,
    "powers='agent'": _WEIGHTED,
    "Tracking": _SLEEP | {"fairness", "minimum rates", "user weights"},
    "Traffic": _SLEEP | {"user weights"},
    "A hardware receiver": _SLEEP | _GOALS | {"codebook", "estimate", "user weights"},
    "simulate_link": _WEIGHTED - {"wideband"},
    "A receiver without a codebook": _WEIGHTED,
    "A user with several antennas": _SLEEP | {"user antennas"},
    "A policy": _ONE_ANTENNA,
    "train_on_reward": _ONE_ANTENNA,
    "Training or exporting a policy": _ONE_ANTENNA - {"wideband"},
    "TorchModel": _WEIGHTED,
}


@functools.lru_cache(maxsize=256)
def variations_of(config: Any) -> dict[str, str]:
    """Those that are on, each with a setting that turns it on."""
    found: dict[str, str] = {}
    for name, role in roles_of(config.__class__).items():
        value = getattr(config, name)
        if role.variation is not None and value != getattr(type(config), name):
            found.setdefault(role.variation, name)
        elif isinstance(value, tuple):
            found.setdefault("unequal limits", name)
    return found | ({"sleeping chains": "min_bits"} if config.n_sleepers else {})


def supports(part: str, config: Any) -> bool:
    return variations_of(config).keys() <= PARTS[part]


def check_supported(part: str, config: Any, is_estimated: bool = False) -> None:
    """Refuse, in one line, a system with a variation that this part does not take.

    Args:
        is_estimated: whether the problem was given an estimate, whatever `csi_error_db` is.
    """
    given = {"estimate": "the estimate"} if is_estimated else {}
    for variation, name in (given | variations_of(config)).items():
        if variation in PARTS[part]:
            continue
        if variation == "user antennas":
            raise ValueError(
                f"{part} needs users with one antenna, not {name}={config.n_user_antennas}."
            )
        other = ", or use the solver search in its place" if part in SOLVERS else ""
        if name in _FOLLOWING:
            leader, off = _FOLLOWING[name]
            raise ValueError(
                f"{part} does not support {name}={getattr(config, name)!r}, which is the default "
                f"with {leader}. Pass {option(name, off)}{other}."
            )
        raise ValueError(f"{part} does not support {name}. Leave {name} out{other}.")
