"""The formulas of the variations, against plain restatements and simulations."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from jbqa_env import Allocation, Problem, SystemConfig, draw_channel, evaluate, optimize_power
from jbqa_env.channels.channel_model import by_path, count_uniforms, model_channels
from jbqa_env.system.objective import jain_index, outage, utility
from jbqa_env.system.quantizers import UNIFORM_STEPS
from jbqa_oracle import solve

SMALL = dict(n_antennas=8, n_users=3, n_codewords=4, n_chains=2, max_bits=3, avg_bits=2.5)
BEAMS = np.random.default_rng(0).standard_normal((8, 6, 2)).view(complex)[..., 0]


def root_sum(rates, watts):
    return np.sqrt(rates).sum(axis=-1) - 3 * watts


VARIATIONS = {
    "proportional": dict(fairness=1),
    "nearly max-min": dict(fairness=6),
    "min_rate": dict(min_rate=[0.3, 0.1, 0.2]),
    "own objective": dict(objective=root_sum),
    "oversampled": dict(oversampling=2),
    "own beams": dict(beam_matrix=BEAMS),
    "power model": dict(
        amplifier_efficiency=0.3,
        user_circuit_power=0.05,
        adc_power=[0.02, 0.03, 0.2],
        adc_distortion=[0.4, 0.1, 0.08],
    ),
    "wideband": dict(n_subcarriers=4),
    "all": dict(
        fairness=0.5, min_rate=0.1, oversampling=2, n_subcarriers=3, max_power_dbm=[5, 10, 20]
    ),
}


def problem_of(seed, **settings):
    config = SystemConfig(**settings)
    return Problem(draw_channel(config, seed), config)


def by_the_formula(problem, allocation):
    config, q = problem.config, problem.beams[:, allocation.codewords]
    h = problem.channel.reshape(-1, config.n_antennas, config.n_users)
    a = q.conj().T @ h * np.sqrt(allocation.powers / problem.noise_power)
    received, beta = a @ a.conj().mT + q.conj().T @ q, config.distortion(allocation.bits)
    c = received + np.diag(beta / (1 - beta) * received.mean(axis=0).diagonal())
    captured = np.einsum("fmk,fmk->fk", a.conj(), np.linalg.solve(c, a)).real
    return -np.log2(1 - captured).mean(axis=0)


@pytest.mark.parametrize("name", VARIATIONS)
def test_rates_follow_the_formula(name):
    problem = problem_of(1, **SMALL, **VARIATIONS[name])
    allocation = Allocation([2, 0], [3, 2], problem.config.power_limits * [1, 0.3, 0.5])
    assert evaluate(problem, allocation).rates == pytest.approx(by_the_formula(problem, allocation))


def test_the_power_model_and_the_utility():
    problem = problem_of(
        1,
        **SMALL,
        **VARIATIONS["power model"],
        fairness=2,
        kappa=0.5,
        min_rate=9,
        admission_control=False,
    )
    score = evaluate(problem, Allocation([2, 0], [3, 2], [0.01, 0.002, 0.003]))
    watts = 0.015 / 0.3 + 3 * 0.05 + 0.2 + 0.03 + 0.2 + 2 * (0.04 + 0.02 + 0.005)
    harmonic = 3 / np.mean(1 / score.rates) * np.prod(score.rates / 9)
    assert (score.total_power, score.outage) == (pytest.approx(watts), 3)
    assert score.objective == pytest.approx(harmonic / watts**0.5)
    assert score.ee == pytest.approx(score.rates.sum() / watts)


def test_utility_outage_and_jain():
    rates, present = np.array([1.0, 4.0, 0.0]), np.array([True, True, False])
    for fairness in (1, 1 - 1e-12, 1 + 1e-12):
        assert utility(rates, SystemConfig(n_users=3, fairness=fairness), present) == pytest.approx(
            4
        )
    assert utility(rates, SystemConfig(n_users=3, fairness=1)) == 0
    assert outage(rates, SystemConfig(n_users=3, min_rate=[1.0009, 4.01, 0])) == 1
    assert jain_index(np.array([[2.0, 2, 2], [5, 0, 0]])) == pytest.approx([1, 1 / 3])


def test_a_blocked_user_does_not_zero_a_fair_objective():
    config = SystemConfig(**SMALL, fairness=1)
    channel = draw_channel(config, 2) * [1, 0, 1]
    solution = solve(Problem(channel, config), "search")
    watts = solution.sum_rate / solution.ee
    assert solution.objective == pytest.approx(2 * solution.rates[::2].prod() ** 0.5 / watts)
    assert solution.objective > 1


def brute_force(problem):
    """Every choice of chains, with a grid of powers, whose best points Nelder-Mead then refines."""
    config, grid = problem.config, list(itertools.product([0, -1.5, -4, -12], repeat=3))

    def loss(logs, chains):
        powers = config.power_limits * np.exp(np.minimum(logs, 0))
        return -evaluate(problem, Allocation(*chains, powers)).objective

    choices = itertools.product(
        itertools.combinations(range(4), 2), itertools.product(range(1, 4), repeat=2)
    )
    found = [
        min((loss(logs, chains), logs, chains) for logs in grid)
        for chains in choices
        if sum(chains[1]) <= config.bit_budget
    ]
    refined = (
        minimize(loss, x, (c,), "Nelder-Mead", options={"maxfev": 150})
        for _, x, c in sorted(found)[:6]
    )
    return -min(result.fun for result in refined)


@pytest.mark.parametrize("name", VARIATIONS)
def test_solvers_against_brute_force(name):
    problem = problem_of(3, **SMALL, **VARIATIONS[name])
    best = brute_force(problem)
    for method, share in {"search": 0.998, "best-action": 0.99, "fmp": 0.9}.items():
        if (name, method) != ("own objective", "fmp"):
            assert (
                best - (1 - share) * abs(best)
                <= solve(problem, method).objective
                <= best + 0.03 * abs(best)
            )


def test_exact_bounds_the_optimum_under_a_power_model():
    problem = problem_of(3, **SMALL, **VARIATIONS["power model"])
    solution = solve(problem, "exact", gap=0.02)
    assert solution.converged and brute_force(problem) <= solution.upper_bound
    with pytest.raises(ValueError, match="adc_power is not monotonic"):
        solve(problem_of(3, **SMALL, adc_power=[0.1, 0.05, 0.2]), "exact")


def test_minimum_rates_are_met_or_reported():
    assert solve(problem_of(0, min_rate=0.2, n_codewords=32), "search").rates.min() > 0.2 * 0.999
    hopeless = solve(problem_of(0, min_rate=20, admission_control=False), "search")
    assert hopeless.outage == 12 and 0 < hopeless.objective < 1


def gaussian(stream, *shape):
    return stream.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def simulated_rates(problem, allocation, n_symbols, stream):
    """OFDM symbols through the antennas, the beams and real quantizers, in the time domain."""
    config = problem.config
    h = problem.channel.reshape(config.n_subcarriers, config.n_antennas, -1)
    sent = gaussian(stream, len(h), config.n_users, n_symbols)
    arriving = h * np.sqrt(allocation.powers / problem.noise_power) @ sent
    antennas = np.fft.ifft(arriving, axis=0, norm="ortho") + gaussian(stream, *arriving.shape)
    chains = problem.beams[:, allocation.codewords].conj().T @ antennas
    deviation = np.sqrt((np.abs(chains) ** 2).mean(axis=(0, 2), keepdims=True) / 2)
    step, half = (
        deviation * UNIFORM_STEPS[allocation.bits - 1, None],
        2.0 ** (allocation.bits[:, None] - 1),
    )
    i, q = (
        np.floor(part / step).clip(-half, half - 1) + 0.5 for part in (chains.real, chains.imag)
    )
    heard = np.fft.fft(i + 1j * q, axis=0)
    estimates = sent @ heard.conj().mT @ np.linalg.solve(heard @ heard.conj().mT, heard)
    errors = (np.abs(sent - estimates) ** 2).sum(axis=2) / (n_symbols - config.n_chains)
    return -np.log2(errors / (np.abs(sent) ** 2).mean(axis=2)).mean(axis=0)


def test_correlated_beam_noise_against_monte_carlo():
    problem = problem_of(
        4,
        n_antennas=16,
        n_users=4,
        n_chains=6,
        oversampling=3,
        snr_db=-8,
        avg_bits=6,
        quantizer="uniform",
    )
    allocation = Allocation(range(6), [6] * 6, [0.01] * 4)
    measured = simulated_rates(problem, allocation, 100_000, np.random.default_rng(0))
    assert measured == pytest.approx(evaluate(problem, allocation).rates, abs=0.015)
    white = Problem.from_gains(problem.gains, problem.config.replace(oversampling=1))
    assert abs(evaluate(white, allocation).sum_rate - measured.sum()) > 0.3


@pytest.mark.parametrize(("bits", "tolerance"), [(1, 0.02), (2, 0.01), (3, 0.01), (4, 0.01)])
def test_ofdm_in_the_time_domain(bits, tolerance):
    sums = np.zeros(2)
    for seed in range(6):
        problem = problem_of(seed, n_subcarriers=16, quantizer="uniform", avg_bits=4)
        allocation = optimize_power(problem, range(8), [bits] * 8)
        measured = simulated_rates(problem, allocation, 1000, np.random.default_rng(seed))
        sums += measured.sum(), evaluate(problem, allocation).sum_rate
    assert sums[0] == pytest.approx(sums[1], rel=tolerance)


def test_the_wideband_kernel_is_the_model():
    config = SystemConfig(n_subcarriers=5, n_users=11, carrier_frequency=3e9)
    numbers = np.random.default_rng(5).random((1, count_uniforms(config)))
    (expected,) = model_channels(by_path(numbers, config), config)
    assert draw_channel(config, 5) == pytest.approx(expected, rel=1e-9, abs=1e-16)
    assert expected[2] == pytest.approx(draw_channel(SystemConfig(n_users=11), 5), rel=1e-9)


def test_one_path_squints_and_is_delayed():
    config = SystemConfig(n_subcarriers=4, n_paths=1, n_users=500, delay_spread=2e-10)
    h = draw_channel(config, 0)
    steps = np.angle(h[:, 1] / h[:, 0])[:, np.abs(np.angle(h[0, 1] / h[0, 0])) < 2]
    squints = 1 + np.array([-375e6, -125e6, 125e6, 375e6]) / 28e9
    assert steps / squints[:, None] == pytest.approx(np.tile(steps[0] / squints[0], (4, 1)))
    delays = -np.angle(h[1, 0] / h[0, 0]) / (2 * np.pi * 250e6)
    assert delays.mean() == pytest.approx(2e-10, rel=0.15) and delays.min() > 0


@pytest.mark.parametrize("method", ["search", "fmp", "leverage", "mmsqe-ba", "phc", "fdc"])
def test_without_delay_and_squint_a_band_is_flat(method):
    flat, wide = (
        problem_of(6),
        problem_of(6, n_subcarriers=3, delay_spread=0, carrier_frequency=1e30),
    )
    assert (wide.codebook == flat.codebook).all()
    options = {"fmp": {"starts": 1}, "search": {"effort": 8}}.get(method, {})
    ours, theirs = solve(wide, method, **options), solve(flat, method, **options)
    assert evaluate(wide, theirs.allocation).rates == pytest.approx(theirs.rates, abs=1e-9)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-4])
def test_repeated_beams_are_finite_and_add_no_noise_free_look(gap):
    beams = np.column_stack([BEAMS[:, 0], BEAMS[:, 0] + gap * BEAMS[:, 1]] * 2)
    problem = problem_of(1, **SMALL, beam_matrix=beams)
    for method in ("search", "fmp", "best-action", "leverage"):
        solution = solve(problem, method)
        assert solution.rates == pytest.approx(
            by_the_formula(problem, solution.allocation), abs=1e-7
        )
        assert solution.objective > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (dict(adc_power=[0.1, 0.2]), "adc_power has 2 entries"),
        (dict(adc_power=[0.1, -0.2, 1]), r"adc_power\[1\]"),
        (dict(adc_distortion=[1, 0.2, 0.1]), r"adc_distortion\[0\]"),
        (dict(adc_distortion=0.1), "adc_distortion must be a list"),
        (dict(user_circuit_power=-1), "user_circuit_power"),
        (dict(amplifier_efficiency=0), "amplifier_efficiency"),
        (dict(min_rate=[1, 2]), "min_rate"),
        (dict(beam_matrix=BEAMS.T), "beam_matrix has shape .* Transpose"),
        (dict(beam_matrix=BEAMS * [1, 0, 1, 1, 1, 1]), "Column 1 of beam_matrix is all zero"),
        (dict(beam_matrix=BEAMS[:, :3]), "beam_matrix has 3 beams"),
        (dict(adc_power=[0.1, [0.2, 0.3], 1]), r"adc_power\[1\]"),
        (dict(objective=lambda rates: rates), "objective must take two arguments"),
        (dict(objective=3), "objective must be a function"),
        (dict(objective=lambda rates, watts: rates), "objective returned float64 of shape"),
        (dict(objective=lambda rates, watts: np.nan * watts), "objective returned nan"),
        (dict(objective=lambda rates, watts: rates.sum() / watts), "when it is in a batch"),
        (dict(n_subcarriers=2, carrier_frequency=4e8), "sample_rate below 8e"),
        (dict(n_user_antennas=2, fairness=1), "does not support fairness"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        solve(problem_of(0, **SMALL | settings), "search")
