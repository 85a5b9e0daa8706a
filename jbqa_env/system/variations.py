"""The variations of the paper's problem, and which parts of JBQA take which.

A part refuses every variation that is not listed for it, so a new one is safe from the start.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jbqa_env.base.spelling import option


class Variation(NamedTuple):
    settings: tuple[str, ...]
    # Whether a setting's value turns it on, for settings that the paper's problem has too. Any
    # other setting does so by differing from its default.
    is_on: Callable[[Any], bool] | None = None


VARIATIONS = {
    "unequal limits": Variation(
        ("min_bits", "max_bits", "max_power_dbm"), lambda limit: isinstance(limit, tuple)
    ),
    "power model": Variation(
        ("amplifier_efficiency", "user_circuit_power", "adc_distortion", "adc_power")
    ),
    "channel model": Variation(("delay_spread", "carrier_frequency")),
    "fairness": Variation(("fairness",)),
    "minimum rates": Variation(("min_rate", "rate_margin")),
    "own objective": Variation(("objective",)),
    "codebook": Variation(("oversampling", "beam_matrix")),
    "estimate": Variation(("csi_error_db",)),
    "wideband": Variation(("n_subcarriers",)),
    "user antennas": Variation(("n_user_antennas",)),
    "receiver constants": Variation(("sleep_power", "noise_figure_db")),
    "sleeping chains": Variation(("min_bits",), lambda bits: 0 in np.atleast_1d(bits)),
    "other detectors": Variation(("detector",)),
    "estimated detector": Variation(("detector_csi",)),
    "admission control": Variation(("admission_control",)),
}
# Variations that another setting brings along: that setting, and the value that turns them off.
_FOLLOWING = {"detector_csi": ("an estimate", "true"), "admission_control": ("min_rate", False)}

# These only change numbers in tables, which every part reads.
_BASIC = {"unequal limits", "power model", "channel model", "receiver constants"}
_SLEEP = _BASIC | {"sleeping chains"}
_GOALS = {"fairness", "minimum rates", "own objective"}
_RECEIVERS = {"other detectors", "estimated detector", "admission control"}
_ONE_ANTENNA = _SLEEP | _GOALS | _RECEIVERS | {"codebook", "estimate", "wideband"}
# What posing, power control and scoring handle, and so every part that only chooses their input.
_POSED = _ONE_ANTENNA | {"user antennas"}

SOLVERS = {
    **dict.fromkeys(["search", "shc-search", "shrinkage", "best-action", "genetic"], _POSED),
    **dict.fromkeys(["rhc", "mmsqe-ba", "leverage", "max-magnitude"], _POSED),
    **dict.fromkeys(["interference-aware", "greedy-capacity", "qafas"], _POSED),
    **dict.fromkeys(["fmp", "shc"], _POSED - {"own objective"}),
    "fmp-reference": _SLEEP | _RECEIVERS - {"admission control"} | {"estimate", "user antennas"},
    "exact": _SLEEP,
    **dict.fromkeys(["fdc", "phc"], _ONE_ANTENNA),
    "eigenbeam": _POSED - {"codebook", "wideband", "estimated detector"},
}
PARTS = SOLVERS | {
    "An environment": _POSED,
    "powers='agent'": _ONE_ANTENNA,
    "Tracking": _SLEEP | {"fairness", "minimum rates"},
    "A hardware receiver": _SLEEP | _GOALS | {"codebook", "estimate"},
    "simulate_link": _ONE_ANTENNA - {"wideband"},
    "A receiver without a codebook": _ONE_ANTENNA,
    "A user with several antennas": _SLEEP | {"user antennas"},
    "A policy": _ONE_ANTENNA,
    "train_on_reward": _ONE_ANTENNA,
    "Training or exporting a policy": _ONE_ANTENNA - {"wideband"},
    "TorchModel": _ONE_ANTENNA,
}


@functools.lru_cache(maxsize=256)
def variations_of(config: Any) -> dict[str, str]:
    """Those that are on, each with a setting that turns it on."""
    found = {}
    for variation, (settings, is_on) in VARIATIONS.items():
        for name in reversed(settings):
            value = getattr(config, name)
            if is_on(value) if is_on else value != getattr(type(config), name):
                found[variation] = name
    return found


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


def support_table() -> str:
    """What each part refuses, as Markdown."""
    groups: dict[str, list[str]] = {}
    for part, accepted in PARTS.items():
        if refused := ", ".join(name for name in VARIATIONS if name not in accepted):
            groups.setdefault(refused, []).append(part if " " in part else f"`{part}`")
    rows = [("Part", "Refuses"), ("---", "---"), *((", ".join(v), k) for k, v in groups.items())]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
