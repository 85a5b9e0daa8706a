"""Which parts of JBQA take which variations of the problem. The manual's table is made of this."""

from typing import Any

# Each variation, and the settings that turn it on. The power model and unequal limits work in
# every part, and so are not listed.
VARIATIONS = {
    "fairness": ("fairness",),
    "minimum rates": ("min_rate",),
    "own objective": ("objective",),
    "codebook": ("oversampling", "beam_matrix"),
    "estimate": ("csi_error_db",),
    "wideband": ("n_subcarriers",),
    "user antennas": ("n_user_antennas",),
}
_GOALS = ("fairness", "minimum rates", "own objective")

# What each part refuses. A part that is not listed takes them all.
_REFUSED_BY_SOLVERS = {
    "fmp": ("own objective",),
    "shc": ("own objective",),
    "fmp-reference": (*_GOALS, "codebook", "wideband"),
    "exact": tuple(VARIATIONS),
    "fdc": ("user antennas",),
    "phc": ("user antennas",),
    "eigenbeam": ("codebook", "wideband"),
}
REFUSED = _REFUSED_BY_SOLVERS | {
    "A policy": ("user antennas",),
    "Training or exporting a policy": ("wideband", "user antennas"),
    "powers='agent'": ("user antennas",),
    "TorchModel": ("user antennas",),
    "Tracking": ("own objective", "codebook", "estimate", "wideband", "user antennas"),
    "A hardware receiver": ("wideband", "user antennas"),
    "A user with several antennas": (*_GOALS, "codebook", "estimate", "wideband"),
}


def check_supported(part: str, config: Any) -> None:
    """Refuse, in one line, a system with a variation that this part does not take."""
    for variation in REFUSED.get(part, ()):
        for name in VARIATIONS[variation]:
            if (value := getattr(config, name)) == getattr(type(config), name):
                continue
            if name == "n_user_antennas":
                raise ValueError(f"{part} needs users with one antenna, not {name}={value}.")
            other = ", or use the solver search in its place" * (part in _REFUSED_BY_SOLVERS)
            raise ValueError(f"{part} does not support {name}. Leave {name} out{other}.")


def support_table() -> str:
    """The same as Markdown."""
    rows = [["part", *VARIATIONS], ["---"] * (1 + len(VARIATIONS))]
    rows.append(["Everything else", *["yes"] * len(VARIATIONS)])
    rows[2:2] = (
        [part if " " in part else f"`{part}`", *("no" if v in no else "yes" for v in VARIATIONS)]
        for part, no in REFUSED.items()
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
