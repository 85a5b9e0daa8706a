"""The bundled policies: on the reference set, and in other systems and channels."""

from collections.abc import Iterator
from typing import Any

from benchmarks.problem_sets import REGIMES, ProblemSet, fresh, reference
from benchmarks.reporting import print_table
from jbqa_agents import load_policy

_MIXED = [1] * 6 + [8] * 2
_SYSTEMS: dict[str, dict[str, Any]] = {
    "-10 dB": {"snr_db": -10},
    "30 dB": {"snr_db": 30},
    "ray-traced Munich": {"channels": "munich"},
    "K = 8": {"n_users": 8},
    "K = 16": {"n_users": 16},
    "S = 64": {"n_codewords": 64},
    "`kappa` 0.5, 5 bits, 20 pJ": {"kappa": 0.5, "avg_bits": 5, "adc_step_energy": 2e-11},
    "`kappa` 0.85, 6 bits, 0.5 pJ": {"kappa": 0.85, "avg_bits": 6, "adc_step_energy": 5e-13},
    "`kappa` 0.2, 2 bits, 50 pJ, Lloyd-Max": {
        "kappa": 0.2,
        "avg_bits": 2,
        "adc_step_energy": 5e-11,
        "quantizer": "lloyd-max",
    },
    "`kappa` 0, 8 bits": {"kappa": 0, "avg_bits": 8},
    "users at 0, 10 and 23 dBm": {"max_power_dbm": [0, 10, 23] * 4},
    "six chains at 1 bit, two at 8": {"min_bits": _MIXED, "max_bits": _MIXED},
}


def run() -> None:
    policy = load_policy("pretrained")
    columns: dict[str, Any] = {
        "one pass": policy.allocate_many,
        "`samples=8`": lambda problems: policy.allocate_many(problems, 8),
        "`polish=1`": lambda problems: policy.allocate_many(problems, polish=1),
    }
    print_table(
        ["channels", *columns],
        (
            [name, *(f"{known.share(decide(known.problems)):.1%}" for decide in columns.values())]
            for name, known in _sets()
        ),
    )


def _sets() -> Iterator[tuple[str, ProblemSet]]:
    for regime in REGIMES:
        yield f"reference, `{regime}`", reference(regime)
    for name, settings in _SYSTEMS.items():
        yield name, fresh(200, **settings)
