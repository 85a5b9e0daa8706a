"""What methods, settings and metrics are called in figures, and how each method is drawn."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from matplotlib.ticker import EngFormatter

from jbqa_env.base.checks import one_of
from jbqa_oracle.runner.scores import best_of_names

_BLACK, _BLUE, _ORANGE, _GREEN = "#000000", "#0072b2", "#e69f00", "#009e73"
_PINK, _SKY, _GRAY, _OLIVE = "#cc79a7", "#56b4e9", "#808080", "#999933"
_LONG = (0, (5, 1, 1, 1, 1, 1))


class Style(NamedTuple):
    """A user's methods have filled markers, and colors that no built-in method has."""

    name: str
    color: str
    marker: str
    dashes: Any
    is_built_in: bool = True


BUILT_IN = {
    "search": Style("Annealing search", _BLACK, "o", "-"),
    "fmp": Style("FMP", _BLUE, "s", "--"),
    "rhc": Style("Random beams (RHC)", _GRAY, "x", ":"),
    "qafas": Style("QAFAS", _GREEN, "^", "-."),
    "genetic": Style("Genetic search", _ORANGE, "D", _LONG),
    "greedy-capacity": Style("Greedy capacity", _PINK, "v", "--"),
    "interference-aware": Style("Interference-aware", _SKY, "<", "-."),
    "max-magnitude": Style("Maximum magnitude", _OLIVE, ">", ":"),
    "leverage": Style("Leverage rule", _ORANGE, "p", "--"),
    "mmsqe-ba": Style("MMSQE bit allocation", _GREEN, "P", ":"),
    "shc": Style("Fixed bits (SHC)", _SKY, "d", _LONG),
    "shc-search": Style("Fixed bits, by search", _ORANGE, "h", "-."),
    "phc": Style("Phase shifters (PHC)", _PINK, "X", "-."),
    "fdc": Style("Fully digital (FDC)", _OLIVE, "+", "--"),
    "eigenbeam": Style("Eigenbeamforming", _PINK, "8", ":"),
    "shrinkage": Style("Search with shrinkage", _GRAY, "H", "-."),
    "exact": Style("Branch and bound", _BLUE, "*", ":"),
    "fmp-reference": Style("FMP (reference)", _SKY, "1", "--"),
    "best-action": Style("Best action", _BLACK, "2", "--"),
    "best label, replayed": Style("Best label, replayed", _GRAY, "3", _LONG),
    "genie": Style("Genie (sees the truth)", _BLACK, "*", "--"),
    "delayed": Style("Delayed genie (sees the truth)", _GRAY, "d", "--"),
    "planner": Style("Planner", _BLUE, "D", "-."),
    "thompson": Style("Thompson sampling", _ORANGE, "^", _LONG),
    "greedy": Style("Greedy", _GREEN, "s", "-."),
    "sweep": Style("Beam sweep", _PINK, "<", _LONG),
    "first-candidates": Style("First candidates", _SKY, "v", ":"),
    "hold": Style("Hold", _OLIVE, "p", "-."),
    "random": Style("Random", _GRAY, "+", ":"),
    "foresight": Style("Foresight (sees the future)", _BLACK, "h", "--"),
    "shortest-first": Style("Shortest first", _BLUE, "o", "-."),
    "max-weight": Style("Max-weight", _GREEN, "v", _LONG),
    "always-on": Style("Always on", _GRAY, "s", ":"),
}
AXIS_NAMES = {
    "snr_db": "SNR (dB)",
    "n_chains": "RF chains M",
    "n_antennas": "Antennas N",
    "n_users": "Users K",
    "n_codewords": "Codewords S",
    "n_user_antennas": "Antennas per user T",
    "n_subcarriers": "Subcarriers F",
    "avg_bits": "Average bits per chain",
    "max_power_dbm": "Power limit (dBm)",
    "fairness": "Fairness α",
    "min_rate": "Minimum rate (bit/s/Hz)",
    "csi_error_db": "Estimation error (dB)",
    "sample_rate": "Bandwidth (Hz)",
    "delay_spread": "Delay spread (s)",
    "carrier_frequency": "Carrier frequency (Hz)",
    "ee": "EE (bit/s/Hz/W)",
    "measured_ee": "Measured EE (bit/s/Hz/W)",
    "model_ee": "EE in the model (bit/s/Hz/W)",
    "model_power": "Total power in the model (W)",
    "objective": "Objective",
    "share": "Share",
    "cost": "cost (W)",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "total_power": "Total power (W)",
    "jain": "Jain's fairness index",
    "outage": "Users in outage",
    "mbit_per_joule": "Energy efficiency (Mbit/J)",
    "all_rates_met": "All minimum rates met",
    "outage_probability": "Outage probability",
    "users_served": "Users served",
    "active_chains": "Active RF chains",
    "ber": "Bit error rate",
    "seconds": "Time per decision (s)",
    "rates": "Rate per user (bit/s/Hz)",
    "noise_figure_db": "Noise figure (dB)",
    "cell_radius": "Cell radius (m)",
}

_OWN_COLORS = (
    "#d62728",
    "#7b2fbe",
    "#8c510a",
    "#00a5b5",
    "#ff6f00",
    "#1a237e",
    "#e6007e",
    "#33691e",
)
_OWN_MARKERS = "osD^v<>PX*h"
_OWN_DASHES = ("-", "-", "-", "-", (0, (6, 1)))


def styles_of(
    methods: Collection[str],
    provenance: Mapping[str, Any],
    shown: Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> dict[str, Style]:
    """The style of each of a result's methods that is `shown`. Leaving one out changes no other.

    Args:
        provenance: the result's, which tells a built-in method from a user's of the same name.
        labels: names to print in place of the usual ones.
    """
    policies = provenance.get("policies", {})
    own = [
        name
        for name in methods
        if name not in BUILT_IN or (name in policies and policies[name][0].get("rule") != name)
    ]
    styles = {name: BUILT_IN[name] for name in methods if name not in own}
    styles = {n: s._replace(name=n) if s.name in own else s for n, s in styles.items()}
    for index, name in enumerate(own):
        looks: Any = (each[index % len(each)] for each in (_OWN_COLORS, _OWN_MARKERS, _OWN_DASHES))
        styles[name] = Style(name, *looks)._replace(is_built_in=False)
    for name, label in (labels or {}).items():
        styles[name] = styles[one_of("method in labels:", name, methods)]._replace(name=str(label))
    shown = methods if shown is None else [shown] if isinstance(shown, str) else list(shown)
    if not shown:
        raise ValueError(f"Name at least one method to show: {', '.join(methods)}.")
    return {one_of("method", name, methods): styles[name] for name in shown}


def marked_as_batched(
    styles: Mapping[str, Style], rows: Iterable[Mapping[str, Any]]
) -> dict[str, Style]:
    """For a figure of times, in which those of a result's batched methods mean something else."""
    batched = {row["method"] for row in rows if row["batched"]}
    return {n: s._replace(name=s.name + " (batched)" * (n in batched)) for n, s in styles.items()}


def reference_in(styles: Mapping[str, Style], references: Iterable[str]) -> str:
    """What a share is of, by the names in these styles."""
    return best_of_names([styles[name].name for name in references])


def tick_of(value: Any) -> str:
    if not isinstance(value, int | float) or isinstance(value, bool):
        return str(value)
    is_plain = not value or 1e-3 <= abs(value) < 1e4
    prefixed = EngFormatter(sep="", usetex=False, useMathText=False)
    return f"{value:g}".replace("-", "−") if is_plain else str(prefixed(value))
