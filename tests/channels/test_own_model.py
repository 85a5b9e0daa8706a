"""A user's channel model as a function, and the examples of one against theory."""

import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from examples.channel_models import near_field, planar, planar_codebook, rician
from jbqa_datasets import generate
from jbqa_env import SystemConfig, open_source
from support import ROOT, SMALL, SMALL_FLAGS, assert_lockstep


def ramp(config, rng):
    """Its first entry is the generator's first number, and its others follow from that."""
    return rng.random() * (1 + 1j * np.arange(np.prod(config.channel_shape))).reshape(
        config.channel_shape
    )


def first_number(seed, row):
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(row,))).random()


def is_ramp(channel):
    return np.allclose(channel.ravel() / channel.flat[0], 1 + 1j * np.arange(channel.size))


@pytest.mark.parametrize(
    "sizes", [{"n_antennas": 32}, {"n_subcarriers": 3}, {"n_user_antennas": 2}]
)
def test_rows_follow_the_config_the_seed_and_their_index(sizes):
    source = open_source(channels=ramp, **SMALL | sizes)
    channels, _ = source.rows(7, range(3, 6))
    assert source.function is ramp and open_source().function is None
    assert channels.shape[1:] == SystemConfig(**SMALL | sizes).channel_shape
    assert [h.flat[0] for h in channels] == [first_number(7, row) for row in (3, 4, 5)]


def test_environments_draw_from_it():
    env = gym.make("JBQA-v0", channels=ramp, **SMALL)
    env.reset(seed=1)
    assert is_ramp(env.unwrapped.problem.channel)
    make = partial(gym.make_vec, "JBQA-v0", 3, channels=rician, **SMALL)
    assert_lockstep(make(), make(vectorization_mode="sync"))
    with pytest.raises(ValueError, match="Tracking needs channels that follow each other"):
        gym.make("JBQA-Tracking-v1", channels=ramp)


def test_a_dataset_does_not_fall_back_on_the_papers_model(tmp_path):
    with generate(
        tmp_path / "d.h5", open_source(channels=ramp, **SMALL), 2, solvers="rhc", seed=0
    ) as data:
        assert data.settings["channel_source"].endswith(":ramp")
        assert data[1]["channel"][0, 0] == pytest.approx(first_number(0, 1))
        (env := data.make_env()).reset(seed=0)
        assert is_ramp(env.unwrapped.problem.channel)


def test_the_command_line_takes_its_name(jbqa, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    line = f"solve channel_models:rician --method rhc --samples 2 --json {' '.join(SMALL_FLAGS)}"
    assert [result["sample"] for result in json.loads(jbqa(line))] == [0, 1]
    assert "--channels 'channel_models:no' cannot be" in jbqa("solve channel_models:no", status=2)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda h: 1 / 0, "ZeroDivisionError"),
        (lambda h: h.T, r"shape \(4, 16\), but .* \(16, 4\)"),
        (lambda h: None, "returned object"),
        (lambda h: h * np.nan, "NaN"),
        (lambda h: 0 * h, "all zero"),
    ],
)
def test_a_fault_names_the_function_and_the_row(spoil, cause):
    def faulty(config, rng):
        channel = ramp(config, rng)
        return spoil(channel) if channel[0, 0] == first_number(0, 5) else channel

    with pytest.raises(ValueError, match=f"faulty failed on row 5: .*{cause}"):
        open_source(channels=faulty, **SMALL).rows(0, range(3, 9))


def test_a_function_must_take_and_use_its_generator():
    with pytest.raises(ValueError, match="two arguments"):
        open_source(channels=lambda config: None)
    own = np.random.default_rng(0)
    with pytest.raises(ValueError, match="two different channels for one seed"):
        open_source(channels=lambda config, rng: ramp(config, own)).problems(2, seed=0)


def test_a_function_may_reuse_its_array():
    buffer = np.empty((16, 4), complex)
    source = open_source(channels=lambda c, rng: np.positive(ramp(c, rng), out=buffer), **SMALL)
    first, _ = (source.draw_channel(np.random.default_rng(seed)) for seed in (0, 1))
    assert first[0, 0] == np.random.default_rng(0).random()


AT_100_METERS = SystemConfig(n_antennas=32, n_users=500, min_distance=100, cell_radius=100)
AMPLITUDE = 10 ** (-130.4 / 20)


@pytest.mark.parametrize("k", [0, 3])
def test_rician_fading_has_its_moments(k):
    power = np.abs(rician(AT_100_METERS, np.random.default_rng(0), k) / AMPLITUDE) ** 2
    assert power.mean() == pytest.approx(1, rel=0.03)
    assert power.var() == pytest.approx((2 * k + 1) / (k + 1) ** 2, rel=0.07)


def test_the_near_field_has_fresnels_curvature_and_friis_gain():
    wavelength, radius = 299_792_458 / 28e9, 5
    channel = near_field(SystemConfig(n_antennas=33), np.random.default_rng(0), (radius, radius))
    before, middle, after = channel[15:18]
    sines = (np.angle(after / middle) + np.angle(middle / before)) / (2 * np.pi)
    curvature = -np.pi * wavelength * (1 - sines**2) / (2 * radius)
    assert np.angle(after * before / middle**2) == pytest.approx(curvature, rel=1e-3)
    assert np.abs(middle) == pytest.approx(wavelength / (4 * np.pi * radius))


def test_the_planar_array_and_its_codebook():
    channel = planar(AT_100_METERS, np.random.default_rng(0)) / AMPLITUDE
    assert (np.abs(channel) ** 2).mean() == pytest.approx(1, rel=0.07)
    spectrum = np.fft.fft2(channel.T.reshape(-1, 4, 8), norm="ortho").reshape(-1, 32).T
    np.testing.assert_allclose(planar_codebook(32).conj().T @ channel, spectrum, atol=1e-12)
    # One path is one plane wave, which comes from at most 30° below the horizon.
    wave = planar(AT_100_METERS.replace(n_paths=1), np.random.default_rng(0)).reshape(4, 8, -1)
    up, across = (np.angle(each / wave[0, 0]) / np.pi for each in (wave[1, 0], wave[0, 1]))
    assert wave[3, 7] / wave[0, 0] == pytest.approx(np.exp(1j * np.pi * (3 * up + 7 * across)))
    assert -0.5 <= up.min() < up.max() <= 0 and (up**2 + across**2).max() <= 1
