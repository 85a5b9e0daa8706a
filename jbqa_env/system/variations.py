"""The variations of the paper's problem, and which parts of JBQA take which.

A part refuses every variation that is not listed for it, so a new one is safe from the start.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Variation(NamedTuple):
    settings: tuple[str, ...]
    format: int  # the first version of datasets, policies and recordings that can describe it
    # Whether a setting's value turns it on, for settings that the paper's problem has too. Any
    # other setting does so by differing from its default, and is stored only then.
    is_on: Callable[[Any], bool] | None = None


VARIATIONS = {
    "unequal limits": Variation(
        ("min_bits", "max_bits", "max_power_dbm"), 2, lambda limit: isinstance(limit, tuple)
    ),
    "power model": Variation(
        ("amplifier_efficiency", "user_circuit_power", "adc_distortion", "adc_power"), 3
    ),
    "channel model": Variation(("delay_spread", "carrier_frequency"), 3),
    "fairness": Variation(("fairness",), 3),
    "minimum rates": Variation(("min_rate",), 3),
    "own objective": Variation(("objective",), 3),
    "codebook": Variation(("oversampling", "beam_matrix"), 3),
    "estimate": Variation(("csi_error_db",), 3),
    "wideband": Variation(("n_subcarriers",), 3),
    "user antennas": Variation(("n_user_antennas",), 2),
    "receiver constants": Variation(("sleep_power", "noise_figure_db"), 4),
    "sleeping chains": Variation(("min_bits",), 4, lambda bits: 0 in np.atleast_1d(bits)),
    "other detectors": Variation(("detector",), 4),
    "estimated detector": Variation(("detector_csi",), 4),
    "admission control": Variation(("admission_control",), 4),
}
LATER_SETTINGS = {name for v in VARIATIONS.values() if not v.is_on for name in v.settings}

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
    for variation, (settings, _, is_on) in VARIATIONS.items():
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
        raise ValueError(f"{part} does not support {name}. Leave {name} out{other}.")


def support_table() -> str:
    """What each part refuses, as Markdown."""
    groups: dict[str, list[str]] = {}
    for part, accepted in PARTS.items():
        if refused := ", ".join(name for name in VARIATIONS if name not in accepted):
            groups.setdefault(refused, []).append(part if " " in part else f"`{part}`")
    rows = [("Part", "Refuses"), ("---", "---"), *((", ".join(v), k) for k, v in groups.items())]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
