"""The sweeps behind the figures. Every method, at every point, meets the same users and paths."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbqa_env import ProblemSource, SystemConfig
from jbqa_oracle.runner.columns import Columns
from jbqa_oracle.runner.intervals import half_interval
from jbqa_oracle.runner.jobs import Runner
from jbqa_oracle.runner.methods import SolverMethod
from jbqa_oracle.runner.problems import Drawn
from jbqa_oracle.solvers import solve_many
from jbqa_studies.paper.tables import write_table

ADAPTIVE = ("fmp", "search")
FIXED_BIT = ("shc", "shc-search", "rhc", "phc", "fdc")
COMPARED = (*ADAPTIVE, "mmsqe-ba", *FIXED_BIT)
# Receivers whose converters cannot adapt, each solved by `search`: the bits of its coarse chains,
# those of its fine ones, and the share of the chains that is fine.
CONVERTERS = {
    "mixed, half at 2 bits and half at 4": (2, 4, 1 / 2),
    "mixed, 3/4 at 2 bits and 1/4 at 3": (2, 3, 1 / 4),
    "mixed, 3/4 at 1 bit and 1/4 at 8": (1, 8, 1 / 4),
    "fixed at 3 bits": (3, 3, 0),
    "fixed at 2 bits": (2, 2, 0),
}

_SNRS = (-20, -10, -5, 0, 5, 10, 20, 30), (-10, 10, 30)
_TRACED_CHANNELS = 4


class Sweep(NamedTuple):
    field: str
    values: Sequence[float]
    quick_values: Sequence[float]
    methods: Sequence[str] = COMPARED


SWEEPS = {
    "ee-vs-snr": Sweep("snr_db", *_SNRS),
    "ee-vs-chains": Sweep("n_chains", (2, 4, 6, 8, 10, 12), (4, 8)),
    "ee-vs-antennas": Sweep("n_antennas", (16, 32, 64, 128, 256), (32, 64)),
    "ee-vs-bits": Sweep("avg_bits", range(1, 9), (2, 3, 4, 6)),
    "rate-vs-power": Sweep("kappa", (0, 0.1, 0.2, 0.35, 0.5, 0.75, 1), (0, 0.5, 1), ADAPTIVE),
    "ee-by-converters": Sweep("snr_db", *_SNRS, (*ADAPTIVE, *CONVERTERS)),
    "ee-vs-user-antennas": Sweep(
        "n_user_antennas", (1, 2, 3, 4), (1, 2), (*ADAPTIVE, "eigenbeam", "mmsqe-ba", "rhc")
    ),
}


def run_experiments(
    folder: Path, base: SystemConfig, samples: int, quick: bool, seed: int, runner: Runner
) -> None:
    """Write a CSV for each sweep, one of bits by beam strength, and one of FMP's traces."""
    points = {name: _configs(sweep, base, quick) for name, sweep in SWEEPS.items()}
    curves = ((c, curve) for name in SWEEPS for c in points[name] for curve in SWEEPS[name].methods)
    jobs = {}
    for config, solver in dict.fromkeys(itertools.starmap(_job, curves)):  # The sweeps cross.
        series = Drawn(ProblemSource(config), seed, samples)
        jobs[config, solver] = runner.plan(series, SolverMethod(solver, solver, {}, seed))
    found = runner.run(list(jobs.values()))

    def solved(config: SystemConfig, curve: str) -> Columns:
        series, (method,), _ = jobs[_job(config, curve)]
        return found[series][method.name][0]

    for name, sweep in SWEEPS.items():
        rows = [
            {"method": method, sweep.field: getattr(config, sweep.field)}
            | _means(solved(config, method))
            for method in sweep.methods
            for config in points[name]
        ]
        write_table(folder / f"{name}.csv", rows)
    bits = [
        {"method": method, "snr_db": config.snr_db} | _bit_profile(solved(config, method))
        for method in ADAPTIVE
        for config in points["ee-vs-snr"]
    ]
    write_table(folder / "bits-by-beam.csv", bits)
    write_table(folder / "convergence.csv", _traces(base, seed))


def _configs(sweep: Sweep, base: SystemConfig, quick: bool) -> list[SystemConfig]:
    if sweep.field == "kappa":  # A tight budget would hide what more bits can buy.
        base = base.replace(avg_bits=base.most_bits)
    values = sweep.quick_values if quick else sweep.values
    return [base.replace(**{sweep.field: value}) for value in values]


def _job(config: SystemConfig, curve: str) -> tuple[SystemConfig, str]:
    """The system and the method behind a point of a curve."""
    if curve not in CONVERTERS:
        return config, curve
    coarse, fine, share = CONVERTERS[curve]
    bits = np.where(np.arange(config.n_chains) < share * config.n_chains, fine, coarse)
    return config.replace(min_bits=bits, max_bits=bits, avg_bits=fine), "search"


def _means(columns: Columns) -> dict[str, Any]:
    means: dict[str, Any] = {"channels": len(columns["ee"])}
    for name in ("ee", "sum_rate", "total_power"):
        values = columns[name]
        means |= {name: float(np.mean(values)), f"{name}_ci95": half_interval(values)}
    return means


def _bit_profile(columns: Columns) -> dict[str, Any]:
    """Solvers list chains from the strongest beam down, so the first half is the stronger one."""
    bits = columns["bits"]
    half = max(1, bits.shape[1] // 2)
    lead = bits[:, :half].mean(axis=1) - bits[:, -half:].mean(axis=1)
    return {
        "stronger_half_lead": float(lead.mean()),
        "stronger_half_lead_ci95": half_interval(lead),
        "bits_std": float(bits.std(axis=1).mean()),
        **{f"chain_{m}": float(mean) for m, mean in enumerate(bits.mean(axis=0))},
    }


def _traces(config: SystemConfig, seed: int) -> Iterator[dict[str, Any]]:
    problems = ProblemSource(config).problems(_TRACED_CHANNELS, seed)
    for channel, solution in enumerate(solve_many(problems, "fmp", seed, starts=1, trace=True)):
        assert solution.trace is not None
        for iteration, (objective, violation) in enumerate(zip(*solution.trace, strict=True), 1):
            point = {"iteration": iteration, "objective": objective, "violation": violation}
            yield {"method": "fmp", "channel": channel} | point
