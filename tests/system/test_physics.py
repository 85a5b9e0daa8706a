import numpy as np
import pytest
from scipy.stats import norm

from jbqa_env import Allocation, InfeasibleError, Problem, SystemConfig, evaluate
from jbqa_env.system.quantizers import UNIFORM_STEPS, distortion
from support import DATA, REGIMES, problems, random_channels, reference, textbook_rates

FEASIBLE = {"codewords": range(8), "bits": [3] * 8, "powers": [0.005] * 12}


@pytest.mark.parametrize("regime", REGIMES)
def test_reference_scores_codebooks_and_noise(regime):
    cases, allocations, expected = reference(regime)
    scores = [evaluate(p, a).ee for p, a in zip(cases, allocations, strict=True)]
    np.testing.assert_allclose(scores, expected, rtol=1e-8)
    with np.load(DATA / "best_known.npz") as file:
        np.testing.assert_array_equal([p.codebook for p in cases], file[f"{regime}_codebook"])
        np.testing.assert_allclose([p.noise_power for p in cases], file[f"{regime}_noise_power"])


def test_rates_power_and_kappa_against_the_textbook():
    (problem,) = problems(1, kappa=0.4)
    allocation = Allocation(
        [11, 0, 3, 5, 2, 7, 8, 1], [1, 2, 3, 4, 5, 2, 3, 4], np.linspace(0, 0.01, 12)
    )
    combiner = problem.beams[:, allocation.codewords]
    rates = textbook_rates(problem, combiner, allocation.bits, allocation.powers)
    watts = 0.06 + (9e-3 * 2.0 ** (allocation.bits + 1)).sum() + 0.2 + 0.065 * 8
    result = evaluate(problem, allocation)
    np.testing.assert_allclose(result.rates, rates, atol=1e-10)
    assert result.ee == pytest.approx(rates.sum() / watts)
    assert result.objective == pytest.approx(rates.sum() / watts**0.4)


def test_scale_and_order_of_users_change_nothing():
    channel, powers, order = (
        random_channels(64, 12),
        np.linspace(0, 0.01, 12),
        np.roll(range(12), 5),
    )
    one = evaluate(Problem(channel), Allocation(range(8), [3] * 8, powers))
    other = evaluate(
        Problem(1e-30j * channel[:, order]), Allocation(range(8), [3] * 8, powers[order])
    )
    np.testing.assert_allclose(other.rates, one.rates[order], atol=1e-12)


def gaussian_error(edges, levels):
    """Mean squared error of a quantizer on a unit Gaussian, and its cells' centroids."""
    edges = np.concatenate([[-40], edges, [40]])
    mass, moment = np.diff(norm.cdf(edges)), -np.diff(norm.pdf(edges))
    return 1 - 2 * levels @ moment + levels**2 @ mass, moment / mass


@pytest.mark.parametrize("bits", range(1, 9))
def test_quantizer_tables_against_integration(bits):
    levels = (np.arange(2**bits) - 2 ** (bits - 1) + 0.5) * UNIFORM_STEPS[bits - 1]
    error, _ = gaussian_error((levels[1:] + levels[:-1]) / 2, levels)
    assert distortion(bits, "uniform") == pytest.approx(error, rel=1e-5)
    levels = np.sqrt(3) * norm.ppf((np.arange(2**bits) + 0.5) / 2**bits)
    for _ in range(1500):
        error, levels = gaussian_error((levels[1:] + levels[:-1]) / 2, levels)
    assert distortion(bits, "lloyd-max") == pytest.approx(error, rel=2e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"codewords": [0, 0, 1, 2, 3, 4, 5, 6]}, "repeat"),
        ({"codewords": range(5, 13)}, "from 0 to 11"),
        ({"codewords": range(-1, 7)}, "from 0 to 11"),
        ({"codewords": range(7)}, "shape"),
        ({"bits": [4] + [3] * 7}, "over the budget of 24"),
        ({"bits": [0] + [3] * 7}, "from 1 to 8"),
        ({"bits": [2.5] * 8}, "whole numbers"),
        ({"powers": [0.011] * 12}, "from 0 to 0.01 W"),
        ({"powers": [np.nan] * 12}, "from 0 to 0.01 W"),
    ],
)
def test_infeasible_allocations(change, message):
    with pytest.raises(InfeasibleError, match=message):
        evaluate(problems(1)[0], Allocation(**FEASIBLE | change))


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (np.zeros((64, 12)), "all zero"),
        (np.full((64, 12), np.nan), "NaN or infinite at antenna 0, user 0"),
        (np.ones((12, 64)), "Transpose"),
        (np.full((64, 12), 1e-150), "too extreme"),
        ("text", "array of numbers"),
    ],
)
def test_bad_channels(channel, message):
    with pytest.raises(ValueError, match=message):
        Problem(channel)


def test_a_silent_user_is_as_if_absent():
    channel = 1e-6 * random_channels(64, 12)
    channel[:, 11] = 0
    with_it = evaluate(Problem(channel, SystemConfig(snr_db=None)), Allocation(**FEASIBLE))
    fewer = Problem(channel[:, :11], SystemConfig(snr_db=None, n_users=11))
    without = evaluate(fewer, Allocation(**FEASIBLE | {"powers": [0.005] * 11}))
    np.testing.assert_allclose(with_it.rates, [*without.rates, 0], atol=1e-12)
