"""The figures and tables of a paper on a method of your own. Usage: paper_figures.py [SAMPLES]"""

import sys
from functools import partial

import numpy as np

import jbqa


def proposed(problem: jbqa.Problem) -> jbqa.Allocation:
    """Your method goes here. This one takes the beams of QAFAS, and drops bits that do not pay."""
    best = jbqa.solve(problem, "qafas").allocation
    assert isinstance(best, jbqa.Allocation)
    for one_bit in np.eye(problem.config.n_chains, dtype=int)[::-1]:
        coarser = jbqa.optimize_power(problem, best.codewords, np.maximum(best.bits - one_bit, 1))
        best = max(
            best, coarser, key=lambda allocation: jbqa.evaluate(problem, allocation).objective
        )
    return best


# Every method meets the same channels. Each `save` writes a PDF, a PNG, a CSV and a LaTeX table.
study = partial(
    jbqa.sweep,
    policies={"Proposed": proposed},
    solvers="search,qafas,interference-aware,max-magnitude",
    samples=int(sys.argv[1]) if len(sys.argv) > 1 else 200,
    n_codewords=32,
)

by_snr = study({"snr_db": [-10, 0, 10, 20]})
by_snr.save("figures", "ee", name="ee")

# On a real link the noise grows with the bandwidth, and so do the converters' watts.
bandwidths = {"sample_rate": [1e8, 3e8, 1e9, 3e9, 1e10]}
link = study(bandwidths, snr_db=None, noise_figure_db=7, cell_radius=40, max_power_dbm=20)
link.save("figures", "mbit_per_joule", name="bandwidth")

# The sum rate leaves some users barely heard. Bit errors say more where all are served.
served = study({"snr_db": [-10, -5, 0, 5, 10]}, n_users=4, fairness=1)
served.save("figures", "ber", name="ber", modulation="qpsk")

study({"snr_db": [10]}).save("figures", "rates", name="rates")

print("Wrote figures/. The table of EE is figures/ee.tex. The lead over QAFAS in bit/s/Hz/W:")
for snr, lead, half in zip(by_snr.grid["snr_db"], *by_snr.lead("Proposed", "qafas"), strict=True):
    print(f"{snr:4} dB: {lead:.2f} ± {half:.2f}")
