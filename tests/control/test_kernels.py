"""Each compiled formula against its NumPy twin, or against theory."""

import threading

import numpy as np
import pytest
from scipy.special import j0

from jbqa_env import Problem, SystemConfig, draw_channel, evaluate, open_source, optimize_power
from jbqa_env.channels.channel_model import model_channels
from jbqa_env.control.power import control_powers
from jbqa_env.control.power_equations import controlled_powers
from jbqa_env.interface.observations import decode, encode
from jbqa_env.runtime.threads import Crew, thread_map
from jbqa_env.system.beamspace import beamspace_of
from jbqa_env.system.problem import stack_of
from jbqa_oracle import solve
from support import REGIMES, problems, random_channels, reference, share


@pytest.mark.parametrize("rule", ["strongest", "even"])
@pytest.mark.parametrize(("antennas", "users"), [(64, 12), (30, 9), (13, 3), (1, 1), (96, 17)])
def test_channels_and_beamspace(antennas, users, rule):
    config = SystemConfig(
        n_antennas=antennas, n_users=users, n_codewords=min(antennas, 12), n_chains=1, codebook=rule
    )
    channel = draw_channel(config, 3)
    twin = model_channels(np.random.default_rng(3).random((1, users, 11, 3)), config)[0]
    np.testing.assert_allclose(channel, twin, atol=1e-11 * np.abs(twin).max())
    problem, expected = (
        Problem(channel, config),
        beamspace_of(channel[None], np.array([10.0]), config),
    )
    np.testing.assert_array_equal(problem.codebook, expected.codebook[0])
    np.testing.assert_allclose(problem.gains, expected.gains[0], atol=1e-11)
    assert problem.noise_power == pytest.approx(expected.noise_power[0], rel=1e-12)


def test_many_chains_get_the_kernels_powers_from_the_equations(monkeypatch):
    (problem,) = problems(1, n_antennas=70)
    quick = solve(problem, "fdc")
    monkeypatch.setattr("jbqa_env.control.power._has_many_chains", lambda *_: False)
    assert quick.ee == pytest.approx(solve(problem, "fdc").ee, rel=1e-9)


def test_channel_statistics_against_theory():
    at_100_m = open_source(min_distance=100, cell_radius=100, shadowing_db=0)
    channels = at_100_m.rows(0, range(1500))[0] * 10 ** ((72 + 58.4) / 20)
    # Angles uniform in (-π/2, π/2) give antennas n apart the correlation J0(πn).
    correlation = (channels[:, :4] * channels[:, :1].conj()).mean(axis=(0, 2))
    np.testing.assert_allclose(correlation, j0(np.pi * np.arange(4)), atol=0.03)

    ring = open_source(n_paths=300, n_antennas=256).rows(0, range(150))[0]
    loss_db = -10 * np.log10((np.abs(ring) ** 2).mean(axis=1))
    assert np.median(loss_db) == pytest.approx(72 + 29.2 * np.log10(np.sqrt(20050)), abs=0.4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"snr_db": -60},
        {"snr_db": None},
        {"kappa": 0.3, "quantizer": "uniform"},
        {"n_users": 3},
        {"n_users": 40},
        {"max_power_dbm": [0, 10, 23] * 4},
    ],
)
def test_power_control_follows_its_equations(settings):
    codewords, bits = np.array([9, 0, 3, 5, 2, 7, 8, 1]), np.array([1, 2, 3, 4, 5, 2, 3, 4])
    for problem in problems(4, **settings):
        config = problem.config
        (twin,) = controlled_powers(stack_of([problem]), codewords[None], bits[None])
        allocation = optimize_power(problem, codewords, bits)
        np.testing.assert_allclose((allocation.powers - twin) / config.max_power, 0, atol=1e-6)
        outcome = control_powers(problem.gains[None], codewords[None], bits[None], config)
        assert outcome.objective[0] == pytest.approx(
            evaluate(problem, allocation).objective, rel=1e-11
        )


def test_a_result_ignores_its_neighbors_and_the_order_of_chains():
    gains = np.stack([problem.gains for problem in problems(19)])
    codewords, bits = np.tile(np.arange(8), (19, 1)), np.tile([1, 2, 3, 4, 5, 2, 3, 4], (19, 1))
    config = SystemConfig()
    batch = control_powers(gains, codewords, bits, config)
    for row in range(19):
        alone = control_powers(gains[[row]], codewords[:1, ::-1], bits[:1, ::-1], config)
        np.testing.assert_array_equal(alone.powers[0], batch.powers[row])


@pytest.mark.parametrize("regime", REGIMES)
def test_power_control_recovers_the_reference(regime):
    cases, best, ee = reference(regime)
    powered = [optimize_power(p, a.codewords, a.bits) for p, a in zip(cases, best, strict=True)]
    assert share(cases, powered, ee) >= 0.99


def test_power_control_nearly_converges_on_ray_traced_channels():
    cases = problems(60, channels="munich")
    gains, chains = (
        np.stack([p.gains for p in cases]),
        (np.tile(range(8), (60, 1)), np.full((60, 8), 3)),
    )
    short, long = (control_powers(gains, *chains, cases[0].config, iterations=n) for n in (12, 200))
    assert np.mean(short.objective / long.objective) > 0.985


def test_observations_are_asinh_and_invertible():
    gains = random_channels(5, 12, 12) * np.logspace(-9, 9, 12)
    expected = np.arcsinh(np.abs(gains)) * np.exp(1j * np.angle(gains))
    np.testing.assert_allclose(encode(gains).view(np.complex64), expected.reshape(5, -1), rtol=2e-7)
    np.testing.assert_allclose(decode(encode(gains), SystemConfig())[0], gains, rtol=3e-6)


def test_thread_map_keeps_order_nests_and_raises():
    nested = thread_map(lambda a: thread_map(lambda b: a * b, range(3), 2), range(4), 2)
    assert nested == [[a * b for b in range(3)] for a in range(4)]
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda x: 1 / (x - 7), range(50), 2)


def test_a_crew_keeps_a_helpers_error_until_it_is_waited_for():
    crew, began = Crew(), threading.Event()
    crew.call(lambda: began.set() or 1 / 0, 1)
    assert began.wait(60)
    crew.call(lambda: None, 1)
    with pytest.raises(ZeroDivisionError):
        crew.wait()
