"""The paper's claims, each tested on the CSV files. JBQA there is `fmp`, the paper's solver."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jbqa_env.base.outputs import PathLike
from jbqa_studies.paper.experiments import ADAPTIVE, COMPARED, SWEEPS
from jbqa_studies.paper.tables import Curves, read_curves

# The paper's own five. It has no counterpart of shc-search.
_FIXED_BIT = ("shc", "rhc", "phc", "fdc")
_BASELINES = ("mmsqe-ba", *_FIXED_BIT)
_FLAT = 0.01  # A change of less than this fraction counts as none.
_NEAR_UNIFORM = 0.5  # bits of standard deviation: what a mix of two adjacent resolutions can reach


class Claim(NamedTuple):
    statement: str
    verdict: str
    evidence: str


def check_claims(folder: PathLike) -> list[Claim]:
    """A claim holds if all of its tests pass, and partly holds if some do."""
    tables = {path.stem: read_curves(path) for path in Path(folder).glob("*.csv")}
    return [
        _rises_with_snr(tables["ee-vs-snr"]),
        _leads_everywhere(tables),
        _leads_most_at_low_snr(tables["ee-vs-snr"]),
        _fixed_bits_peak_at_three(tables["ee-vs-bits"]),
        _rises_and_saturates(tables["ee-vs-bits"]),
        _stronger_beams_get_more(tables["bits-by-beam"]),
        _uniform_at_high_snr(tables["bits-by-beam"]),
    ]


def to_markdown(claims: Iterable[Claim]) -> str:
    lines = [("claim", "verdict", "numbers"), ("---",) * 3, *claims]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _claim(statement: str, tests: Iterable[object], evidence: str) -> Claim:
    passed = [bool(test) for test in tests]
    verdict = "holds" if all(passed) else "partly holds" if any(passed) else "does not hold"
    return Claim(statement, verdict, evidence)


def _rises_with_snr(curves: Curves) -> Claim:
    rising = [(np.diff(curve["ee"]) > 0).all() for curve in curves.values()]
    snr, ee = curves["fmp"]["snr_db"], curves["fmp"]["ee"]
    evidence = (
        f"{sum(rising)} of {len(rising)} methods rise at every step; fmp goes from {ee[0]:.2f} at "
        f"{snr[0]:g} dB to {ee[-1]:.2f} at {snr[-1]:g} dB."
    )
    return _claim("EE rises with SNR", rising, evidence)


def _lead(curves: Curves, method: str) -> list[float]:
    """At each point, the method's mean EE over the best baseline's, less one."""
    return list(curves[method]["ee"] / np.max([curves[b]["ee"] for b in _BASELINES], axis=0) - 1)


def _leads_everywhere(tables: dict[str, Curves]) -> Claim:
    sweeps = {name: sweep.field for name, sweep in SWEEPS.items() if sweep.methods == COMPARED}
    places = [f"{f}={x:g}" for name, f in sweeps.items() for x in tables[name]["fmp"][f]]
    leads = {m: np.concatenate([_lead(tables[name], m) for name in sweeps]) for m in ADAPTIVE}
    evidence = " ".join(
        f"{method} leads at {(lead > 0).sum()} of {len(lead)} points; its least lead is "
        f"{lead.min():+.1%}, at {places[lead.argmin()]}."
        for method, lead in leads.items()
    )
    return _claim("JBQA leads everywhere", leads["fmp"] > 0, evidence)


def _leads_most_at_low_snr(curves: Curves) -> Claim:
    snr, lead = curves["fmp"]["snr_db"], _lead(curves, "fmp")
    listed = ", ".join(f"{value:+.1%} at {x:g} dB" for x, value in zip(snr, lead, strict=True))
    tests = [snr[np.argmax(lead)] < 0, lead[0] > lead[-1]]
    return _claim("JBQA leads most at low SNR", tests, f"fmp over the best baseline: {listed}.")


def _fixed_bits_peak_at_three(curves: Curves) -> Claim:
    peaks = {m: curves[m]["avg_bits"][curves[m]["ee"].argmax()] for m in _FIXED_BIT}
    evidence = "Best bits: " + ", ".join(f"{method} {bits:g}" for method, bits in peaks.items())
    return _claim(
        "Fixed-bit schemes peak at 3 bits", [b == 3 for b in peaks.values()], f"{evidence}."
    )


def _rises_and_saturates(curves: Curves) -> Claim:
    ee, bits = curves["fmp"]["ee"], curves["fmp"]["avg_bits"]
    steps = ee[1:] / ee[:-1] - 1
    tests = [steps[0] > _FLAT, (steps > -_FLAT).all(), abs(steps[-1]) < _FLAT]
    evidence = " ".join(
        f"{method}: {', '.join(f'{value:.2f}' for value in curves[method]['ee'])}."
        for method in ADAPTIVE
    )
    heading = f"EE at {', '.join(f'{b:g}' for b in bits)} bits."
    return _claim("JBQA rises with bits, and saturates", tests, f"{heading} {evidence}")


def _stronger_beams_get_more(curves: Curves) -> Claim:
    curve = curves["fmp"]
    lead = curve["stronger_half_lead"]
    listed = ", ".join(f"{b:+.2f} at {x:g} dB" for x, b in zip(curve["snr_db"], lead, strict=True))
    evidence = f"Bits of fmp's stronger half of the chains, less the weaker half's: {listed}."
    return _claim("Stronger beams get more bits", lead > curve["stronger_half_lead_ci95"], evidence)


def _uniform_at_high_snr(curves: Curves) -> Claim:
    snr, spread = curves["fmp"]["snr_db"], curves["fmp"]["bits_std"]
    evidence = (
        f"The standard deviation of fmp's bits across chains is {spread.max():.2f} at "
        f"{snr[spread.argmax()]:g} dB, and {spread[-1]:.2f} at {snr[-1]:g} dB."
    )
    tests = [spread[-1] < _NEAR_UNIFORM, spread[-1] < spread.max()]
    return _claim("Bits are near uniform at high SNR", tests, evidence)
