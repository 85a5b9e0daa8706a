"""Bit errors through real quantizers."""

import numpy as np
import pytest
from scipy.stats import norm

from jbqa_agents import sweep
from jbqa_env import Allocation, Problem, SystemConfig, simulate_link
from jbqa_oracle import solve
from receiver.textbook import assumed_by, converted, filters_of, rates_of
from support import SMALL, problems

FINE = SMALL | dict(avg_bits=8)


def theory(n_levels, snr):
    """The bit and symbol error rates of Gray-coded square QAM in Gaussian noise."""
    levels = np.arange(n_levels) * 2.0 - n_levels + 1
    deviation = np.sqrt(np.mean(levels**2) / snr)
    edges = np.array([-np.inf, *(levels[1:] - 1), np.inf])
    decided = np.diff(norm.cdf(edges, levels[:, None], deviation))
    codes = ["0", "1"]
    while len(codes) < n_levels:
        codes = ["0" + code for code in codes] + ["1" + code for code in codes[::-1]]
    wrong = [[np.mean(np.array([*a]) != np.array([*b])) for b in codes] for a in codes]
    return (decided * wrong).sum() / n_levels, 1 - decided.diagonal().mean() ** 2


@pytest.mark.parametrize(
    ("modulation", "n_levels", "snr"), [("qpsk", 2, 4), ("16qam", 4, 15), ("64qam", 8, 60)]
)
@pytest.mark.parametrize("detector", ["mmse", "zf", "mrc", "sic"])
def test_one_user_with_fine_quantizers_matches_theory(modulation, n_levels, snr, detector):
    config = SystemConfig(**FINE | dict(n_users=1), detector=detector)
    gains = np.sqrt(snr) * np.array([[0.6j], [0], [-0.8], [5], [0], [0]])
    allocation = Allocation([0, 1, 2], [8] * 3, [0.01])
    errors = simulate_link(Problem.from_gains(gains, config), allocation, modulation, 60_000)
    assert np.ravel(errors) == pytest.approx(theory(n_levels, snr), rel=0.05)


@pytest.mark.parametrize(
    "settings",
    [
        *({"detector": name} for name in ("mmse", "zf", "mrc")),
        dict(oversampling=2),
        dict(csi_error_db=-8, detector_csi="estimate"),
    ],
    ids=str,
)
def test_two_users_behind_each_linear_detector(settings):
    (problem,) = problems(1, **FINE | dict(n_users=2, snr_db=-3), **settings)
    allocation = Allocation([0, 1, 2], [8] * 3, [0.01, 0.01])
    ((_, signals, rest),) = converted(problem, allocation, problem.channel)
    points, expected = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2), np.zeros(2)
    assumed = assumed_by(problem, allocation)[0]
    for k, (u, _) in filters_of(problem.config.detector, *assumed).items():
        heard = u.conj() @ signals
        means = heard[k] * points[0] + heard[1 - k] * points
        deviation = np.sqrt((u.conj() @ rest @ u).real / 2)
        expected[k] = norm.sf(np.array([means.real, means.imag]) / deviation).mean()
    assert expected.max() > 0.01
    found = simulate_link(problem, allocation, symbols=60_000).ber
    assert found == pytest.approx(expected, rel=0.04, abs=1.5e-3)


def test_cancellation_frees_the_weak_user():
    gains, allocation = np.zeros((6, 2)), Allocation([0, 1, 2], [8] * 3, [0.01, 0.01])
    gains[0] = 2, 12
    linear, cancelling = (
        simulate_link(Problem.from_gains(gains, config), allocation, symbols=60_000).ber
        for config in (SystemConfig(**FINE | dict(n_users=2), detector=d) for d in ("mmse", "sic"))
    )
    assert cancelling == pytest.approx([theory(2, 4)[0], 0], rel=0.05) and linear[0] > 0.4


def test_one_bit_keeps_the_signs_of_qpsk_and_loses_the_levels_of_16qam():
    problem = Problem.from_gains(
        np.eye(6, 1) * 30, SystemConfig(**SMALL | dict(n_users=1), min_bits=0)
    )
    allocation = Allocation([0, 1, 2], [1, 0, 0], [0.01])
    assert simulate_link(problem, allocation).ber == 0
    assert simulate_link(problem, allocation, "16qam").ber == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("method", ["phc", "fdc"])
def test_receivers_without_a_codebook(method):
    (problem,) = problems(1, **FINE | dict(n_users=1, snr_db=-7))
    allocation = solve(problem, method).allocation
    expected = theory(2, 2 ** rates_of(problem, allocation)[0] - 1)
    found = simulate_link(problem, allocation, symbols=30_000)
    assert np.ravel(found) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("detector", ["mmse", "zf", "mrc", "sic"])
def test_a_silent_user_has_no_rate_and_an_unheard_one_is_guessed(detector):
    (problem,) = problems(1, **SMALL, min_bits=0, detector=detector)
    powers = [0.01, 0, 1e-15, 0.005]
    for errors in simulate_link(problem, Allocation([0, 1, 2], [4, 0, 4], powers)):
        assert np.isnan(errors).tolist() == [False, True, True, False]
    asleep = simulate_link(problem, Allocation([0, 1, 2], [0] * 3, powers)).ber
    assert asleep == pytest.approx([0.5, np.nan, np.nan, 0.5], abs=0.02, nan_ok=True)


def test_a_seed_fixes_the_errors_and_bad_input_is_named():
    (problem,), allocation = problems(1, **SMALL), Allocation([0, 1, 2], [3] * 3, [0.01] * 4)
    first, again, other = (simulate_link(problem, allocation, seed=s).ber for s in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    with pytest.raises(ValueError, match="qpsk.*16qam.*64qam"):
        simulate_link(problem, allocation, "bpsk8")
    with pytest.raises(ValueError, match="symbols"):
        simulate_link(problem, allocation, symbols=0)
    with pytest.raises(ValueError, match="wrong order"):
        simulate_link(allocation, problem)


def test_a_sweep_of_bit_errors():
    system = FINE | dict(n_users=1)
    result = sweep({"snr_db": [-8, 0, 20]}, solvers="qafas,phc", samples=4, **system)
    for line in result.summary("ber", modulation="16qam"):
        (point,) = (p for p in result.points if p.settings["snr_db"] == line["snr_db"])
        snrs = 2 ** point.scores[line["method"]]["sum_rate"][0] - 1
        assert line["ber"] == pytest.approx(
            np.mean([theory(4, s)[0] for s in snrs]), rel=0.05, abs=1e-3
        )
    (axes,) = result.plot(metric="ber").axes
    assert axes.get_yscale() == "log"
    assert min(np.subtract(*point.estimate("qafas", "ber")) for point in result.points) < 0
    assert all((band.get_paths()[0].vertices[:, 1] > 0).all() for band in axes.collections)
    with pytest.raises(ValueError, match="qpsk.*16qam.*64qam"):
        result.plot(metric="ber", modulation="bpsk8")
    with pytest.raises(ValueError, match="mbit_per_joule.*ber"):
        result.plot(metric="throughput")
