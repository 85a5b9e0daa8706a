"""The motion model against its formulas, by Monte Carlo."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.special
import scipy.stats

from equations.motion import moved, renewal_probability
from jbqa_env import SystemConfig, draw_channel
from jbqa_env.channels.channel_model import model_channels


def channels(count, steps, **options):
    """[steps + 1, count, N, K]."""
    envs = gym.make_vec("JBQA-Tracking-v1", count, n_steps=steps, **options)
    envs.reset(seed=0)
    frames, actions = [envs.get_attr("channel")], envs.action_space.sample()
    for _ in range(steps):
        envs.step(actions)
        frames.append(envs.get_attr("channel"))
    return np.array(frames)


def test_the_kernel_equals_the_equations():
    env = gym.make("JBQA-Tracking-v1").unwrapped
    env.reset(seed=0)
    tracks = env._world.tracks
    uniforms, headings = tracks.uniforms[0].copy(), np.angle(tracks.headings[0])
    env.step(env.action_space.sample())
    expected = moved(uniforms, headings, 0.2, env.settings.wavelength, env.config)
    kept = (np.angle(tracks.headings[0]) == headings).all(axis=1)  # users with no fresh path
    assert kept.sum() > 6
    np.testing.assert_allclose(
        env.channel[:, kept], model_channels(expected[None], env.config)[0][:, kept], rtol=1e-8
    )


def test_frame_zero_is_the_one_step_environments_channel():
    one, tracking = (gym.make(name).unwrapped for name in ("JBQA-v0", "JBQA-Tracking-v1"))
    one.reset(seed=4), tracking.reset(seed=4)
    np.testing.assert_array_equal(tracking.channel, one.problem.channel)
    assert tracking.noise_power == pytest.approx(one.problem.noise_power)


def test_a_late_step_has_the_papers_distribution():
    late = channels(200, 40, speed=50)[-1]
    fresh = np.array([draw_channel(SystemConfig(), 1000 + seed) for seed in range(200)])

    def statistics(frames):
        energy = np.abs(np.fft.fft(frames, axis=1)) ** 2
        total = energy.sum(axis=1)
        return total, energy.max(axis=1) / total, energy.argmax(axis=1), np.angle(frames[:, 0])

    for ours, theirs in zip(statistics(late), statistics(fresh), strict=True):
        assert scipy.stats.ks_2samp(ours.ravel(), theirs.ravel()).pvalue > 0.01


def test_phases_decorrelate_as_a_bessel_function():
    frames = channels(300, 12, speed=0.05, min_distance=200, shadowing_db=0)
    correlation = (frames * frames[0].conj()).mean(axis=(1, 2, 3)).real / np.mean(
        np.abs(frames[0]) ** 2
    )
    np.testing.assert_allclose(
        correlation, scipy.special.j0(2 * np.pi * 1e-3 * np.arange(13) / 0.010707), atol=0.03
    )


@pytest.mark.parametrize("distance", [20, 1e5])
def test_a_beams_energy_decorrelates_by_drift_and_renewal(distance):
    frames = channels(
        600, 30, n_paths=1, min_distance=distance, cell_radius=distance, shadowing_db=0
    )
    energy = np.abs(np.fft.fft(frames, axis=2)) ** 2
    shares = energy / energy.sum(axis=2, keepdims=True)

    def pattern(angles):
        return (
            np.abs(np.fft.fft(np.exp(1j * np.pi * np.outer(np.sin(angles), range(64))))) ** 2
            / 64**2
        )

    angles, headings = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 20_000))
    for lag in (1, 3, 10, 30):
        kept = 1 - renewal_probability(0.2 * lag)
        drifted = pattern(angles) * pattern(angles + 0.2 * lag * np.sin(headings) / distance)
        expected = kept * drifted.mean() + (1 - kept) * (pattern(angles).mean(axis=0) ** 2).mean()
        assert (shares[0] * shares[lag]).mean() == pytest.approx(expected, rel=0.06)


def test_blockages_have_their_depth_and_rate():
    frames = channels(100, 60, speed=0, blockage_rate=1)
    fades = 10 * np.log10((np.abs(frames[0]) ** 2).sum(axis=1) / (np.abs(frames) ** 2).sum(axis=2))
    blocked = fades > 1e-9
    assert 12 <= fades[blocked].min() < 12.2 and 15.8 < fades.max() <= 16 and fades.min() > -1e-9
    assert blocked[15:].mean() == pytest.approx(1 - np.exp(-0.28), abs=0.02)
