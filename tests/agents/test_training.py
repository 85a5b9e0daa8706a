import numpy as np
import pytest
import torch

from jbqa_agents import (
    load_policy,
    train_imitation,
    train_on_reward,
    train_rl,
    train_tracker,
    train_trust,
)
from jbqa_agents.training import reinforcement, reward, run
from jbqa_datasets import generate
from jbqa_env import SystemConfig, evaluate
from jbqa_oracle import solve_many
from support import SMALL, problems

TINY = {"width": 16, "rounds": 1}


def mean_ee(policy, cases):
    return np.mean([evaluate(problem, policy.allocate(problem)).ee for problem in cases])


def same_weights(one, other):
    pairs = zip(one.network.parameters(), other.network.parameters(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


def interrupt_after(fraction):
    def progress(done, total):
        if done > fraction * total:
            raise KeyboardInterrupt

    return progress


def test_imitation_beats_random_beams_on_unseen_channels(tmp_path, labeled):
    small = generate(tmp_path / "small.h5", SystemConfig(**SMALL), 600, solvers="search", seed=0)
    train_imitation([small, labeled], tmp_path / "policy", epochs=8, learning_rate=0.01, **TINY)
    unseen = problems(100, seed=99, **SMALL)
    assert mean_ee(load_policy(tmp_path / "policy"), unseen) > 1.05 * np.mean(
        [s.ee for s in solve_many(unseen, "rhc")]
    )
    assert {p.name for p in (tmp_path / "policy").iterdir()} == {
        "policy.json",
        "weights.safetensors",
        "curve.csv",
        "curve.png",
    }
    with pytest.raises(ValueError, match="already exists"):
        train_imitation(small, tmp_path / "policy")


@pytest.mark.parametrize("algo", ["imitation", "reward", "ppo", "maskable-ppo"])
def test_runs_are_seeded_and_resume_exactly(tmp_path, labeled, monkeypatch, algo):
    monkeypatch.setattr(reinforcement, "_STAGE_STEPS", 100)
    monkeypatch.setattr(reward, "_STAGE_STEPS", 100)

    def train(name, **options):
        if algo == "imitation":
            return train_imitation(labeled, tmp_path / name, epochs=3, **TINY, **options)
        if algo == "reward":
            return train_on_reward(tmp_path / name, steps=512, batch_size=2, **TINY, **options)
        return train_rl(
            algo, tmp_path / name, steps=400, num_envs=16, batch_size=16, **TINY, **SMALL, **options
        )

    with pytest.raises(KeyboardInterrupt):
        train("broken", progress=interrupt_after(0.7))
    with pytest.raises(ValueError, match="unfinished run with seed=0"):
        train("broken", seed=1)
    reported = []
    resumed = train("broken", progress=lambda done, total: reported.append(done / total))
    assert reported[0] > 0.5
    assert same_weights(resumed, train("whole")) and not same_weights(
        resumed, train("other", seed=1)
    )
    assert (tmp_path / "broken/curve.csv").read_text() == (tmp_path / "whole/curve.csv").read_text()


@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo"])
def test_rl_learns_from_scratch(tmp_path, algo):
    options = {"num_envs": 64, "learning_rate": 0.01, **TINY, **SMALL}
    before, after = (train_rl(algo, tmp_path / str(n), steps=n, **options) for n in (1, 10_000))
    unseen = problems(60, seed=99, **SMALL)
    assert mean_ee(after, unseen) > max(
        mean_ee(before, unseen), np.mean([s.ee for s in solve_many(unseen, "rhc")])
    )


def test_training_on_the_reward_learns_to_spend_bits_by_kappa(tmp_path):
    options = {"learning_rate": 0.01, "avg_bits": 8, "snr_db": 10, **TINY, **SMALL}
    policy = train_on_reward(tmp_path, steps=100_000, batch_size=16, **options)
    frugal, fast = (problems(60, seed=99, avg_bits=8, kappa=k, **SMALL) for k in (1, 0.2))
    bits = [np.mean([a.bits for a in policy.allocate_many(cases)]) for cases in (frugal, fast)]
    assert bits[0] + 1 <= bits[1]
    assert mean_ee(policy, frugal) > 0.9 * np.mean([s.ee for s in solve_many(frugal, "search")])


@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo"])
def test_rl_starts_from_imitation_weights(tmp_path, algo):
    tuned = train_rl(algo, tmp_path, steps=1, num_envs=8, init="pretrained", learning_rate=1e-5)
    start, unseen = load_policy(), problems(30, seed=99)
    assert not same_weights(tuned, start) and len(tuned.seen) == len(start.seen)
    assert mean_ee(tuned, unseen) > 0.95 * mean_ee(start, unseen)


def train_briefly(algo, out, labeled, units):
    """For so many batches or rollouts."""
    if algo == "imitation":
        return train_imitation(labeled, out, epochs=1, batch_size=-(-70 // units), **TINY)
    if algo == "reward":
        return train_on_reward(out, steps=32 * units, batch_size=2, **TINY, **SMALL)
    if algo == "trust":
        return train_trust(out, steps=units, batch_size=1, n_antennas=16)
    if algo == "tracker":
        return train_tracker(out, steps=4 * units, num_envs=2, n_steps=2, n_antennas=16, **TINY)
    return train_rl(algo, out, steps=16 * units, num_envs=2, **TINY, **SMALL)


def curve_steps(folder):
    return np.loadtxt(folder / "curve.csv", delimiter=",", skiprows=1, ndmin=2)[:, 0].tolist()


@pytest.mark.parametrize(
    ("algo", "steps"),
    [("imitation", [0, 1]), ("reward", [32, 64]), ("trust", [1, 2]), ("tracker", [4, 8])],
)
def test_the_shortest_run_has_a_curve(tmp_path, labeled, algo, steps):
    train_briefly(algo, tmp_path, labeled, 1)
    assert curve_steps(tmp_path) == steps


@pytest.mark.parametrize("algo", ["imitation", "reward", "ppo"])
def test_more_points_do_not_change_what_is_learned(tmp_path, labeled, monkeypatch, algo):
    fine = train_briefly(algo, tmp_path / "fine", labeled, 5)
    monkeypatch.setattr(run, "_CURVE_POINTS", 1)
    assert same_weights(fine, train_briefly(algo, tmp_path / "coarse", labeled, 5))
    assert len(curve_steps(tmp_path / "fine")) == len(curve_steps(tmp_path / "coarse")) + 4


def test_an_absent_device_is_refused_before_anything_is_written(tmp_path, labeled):
    with pytest.raises(ValueError, match="Cannot use device 'cuda:99'.* Try device=.cpu"):
        train_imitation(labeled, tmp_path / "policy", device="cuda:99")
    assert not list(tmp_path.iterdir())
