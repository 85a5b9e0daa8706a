"""The additive-noise model against measurement through the bit-true receiver."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.reporting import print_table
from jbqa_env import Allocation, Problem, evaluate, open_source, optimize_power
from jbqa_env.hardware import Impairments, Link
from jbqa_oracle import solve_many

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "model-vs-measurement.png"

_SNRS, _BITS = (-10, 0, 10, 20), range(1, 9)


def run() -> None:
    rows = []
    for snr_db in (10, -10):
        problems = open_source(snr_db=snr_db, quantizer="uniform").problems(200, seed=4242)
        labels = [
            s.allocation
            for s in solve_many(problems, "search")
            if isinstance(s.allocation, Allocation)
        ]
        model, measured = _mean_ee(problems, labels)
        _, stuck = _mean_ee(problems, labels, Impairments(stuck_bit=1))
        rows.append(
            [snr_db, f"{model:.3f}", f"{measured:.3f}", f"{measured / model:.3f}", f"{stuck:.3f}"]
        )
    print_table(["SNR, dB", "model", "measured", "ratio", "with bit 1 stuck"], rows)
    _plot()


def _mean_ee(
    problems: list[Problem], allocations: list[Allocation], impairments: Impairments | None = None
) -> tuple[float, float]:
    link = Link("bit-true", problems[0].config, impairments=impairments)
    pairs = [
        (evaluate(p, a).ee, link.measure(p, a, p.random_stream(0)).ee)
        for p, a in zip(problems, allocations, strict=True)
    ]
    model, measured = np.mean(pairs, axis=0)
    return model, measured


def _plot() -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for snr_db in _SNRS:
        points = []
        for bits in _BITS:
            problems = open_source(snr_db=snr_db, quantizer="uniform", avg_bits=bits).problems(
                50, 4242
            )
            points.append(
                _mean_ee(problems, [optimize_power(p, range(8), [bits] * 8) for p in problems])
            )
        model, measured = np.transpose(points)
        (line,) = left.plot(_BITS, model, label=f"{snr_db} dB")
        left.plot(_BITS, measured, "o", color=line.get_color(), markersize=4)
        right.plot(_BITS, measured / model, "o-", markersize=4)
    left.set(title="Model (lines) and measurement (dots)", xlabel="bits", ylabel="EE (bit/s/Hz/W)")
    right.set(title="Measurement over model", xlabel="bits")
    left.legend(title="SNR")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=100)
