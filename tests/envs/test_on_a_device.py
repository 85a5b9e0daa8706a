"""The batch of tensors, against the kernels. Only the processor and `meta` are needed."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import jbqa
from jbqa_agents.policy.decoding import options_of, sample_picks
from jbqa_agents.policy.torch_decoding import sample_options
from jbqa_agents.training import reward
from jbqa_env.devices.sources import Batches, DeviceSource
from support import SMALL, random_channels

UNLIKE = {"min_bits": [0, 0, 1, 2, 1, 1, 0, 3], "max_bits": [8, 2, 3, 2, 8, 8, 8, 5]}
CASES = [
    ("JBQA-v0", {"snr_range": (-20, 40)}),
    ("JBQA-v0", {"min_bits": 0, "avg_bits": 1.5, "observation": "magnitudes", "kappa": 0.3}),
    ("JBQA-v0", {"snr_db": None, "max_power_dbm": [0, 23] * 6, "reward": "relative", **UNLIKE}),
    ("JBQA-v0", {"channels": "munich", "n_users": 3, "n_codewords": 20, "codebook": "even"}),
    ("JBQA-Continuous-v0", {"observation": "features", "bit_actions": "centered"}),
    ("JBQA-Continuous-v0", {"quantizer": "uniform", "snr_db": 40, **UNLIKE}),
]


def on(device, env_id="JBQA-v0", count=8, **options):
    return gym.make_vec(env_id, count, device=device, **{"autoreset_mode": "SameStep"} | options)


@pytest.mark.parametrize(("env_id", "options"), CASES)
def test_it_agrees_with_the_kernels_on_the_same_channels(env_id, options):
    envs, single = on("cpu", env_id, 300, **options), gym.make(env_id, **options)
    observations, _ = envs.reset(seed=0)
    channels, snr_db = envs.unwrapped.channels.numpy(), envs.unwrapped.snr_db.tolist()
    envs.action_space.seed(0)
    actions = envs.action_space.sample()
    _, rewards, terminated, truncated, info = envs.step(torch.tensor(actions))
    assert terminated.all() and not truncated.any() and info["final_obs"] is observations

    agreements = []
    for row, channel in enumerate(channels):
        own = {"snr_db": snr_db[row]} if "snr_range" in options else {}
        observation, _ = single.reset(options={"channel": channel} | own)
        _, paid, _, _, expected = single.step(actions[row])
        for name in ("codewords", "bits", "repaired", "active_chains"):
            np.testing.assert_array_equal(info["final_info"][name][row], expected[name])
        margin = 1e-3 if "reward" in options else 0
        is_paid = rewards[row].item() == pytest.approx(paid, rel=1e-4, abs=margin)
        agreements.append((is_paid, np.allclose(observations[row], observation, atol=2e-3)))
    assert (np.mean(agreements, axis=0) >= 0.99).all()


@pytest.mark.parametrize(("env_id", "options"), CASES)
def test_a_step_reads_no_value_back(env_id, options):
    envs = on("meta", env_id, **options)
    envs.reset(seed=0)
    actions = torch.tensor(envs.action_space.sample(), device="meta")
    observations, rewards, *_ = envs.step(actions)
    assert observations.shape == envs.observation_space.shape and observations.is_meta
    assert rewards.shape == (8,) and observations.dtype == rewards.dtype == torch.float32


def test_seeds_and_modes_of_reset():
    first, second = on("cpu"), on("cpu", autoreset_mode="NextStep")
    actions = first.action_space.sample()
    with pytest.raises(gym.error.ResetNeeded):
        first.step(actions)
    assert torch.equal(shown := first.reset(seed=3)[0], second.reset(seed=3)[0])
    after, rewards, *_ = first.step(actions)
    same, paid, ended, _, info = second.step(actions)
    assert torch.equal(same, shown) and torch.equal(paid, rewards) and ended.all()
    assert torch.equal(info["ee"], paid) and not torch.equal(after, shown)
    fresh, nothing, ended, _, _ = second.step(actions)
    assert torch.equal(fresh, after) and not (nothing.any() or ended.any())
    assert not torch.equal(on("cpu").reset()[0], on("cpu").reset()[0])
    problem = second.unwrapped.problem(5)
    np.testing.assert_array_equal(problem.channel, second.unwrapped.channels[5])


def test_its_channels_have_the_models_statistics():
    envs = on("cpu", count=2000, snr_range=(0, 20))
    envs.reset(seed=0)
    theirs = jbqa.open_source().rows(0, range(2000))[0]
    levels = [np.log10(np.abs(h[:, 0]) ** 2) for h in (envs.unwrapped.channels.numpy(), theirs)]
    np.testing.assert_allclose(*(np.percentile(x, [10, 50, 90]) for x in levels), atol=0.05)
    np.testing.assert_allclose(np.percentile(envs.unwrapped.snr_db, [0, 50]), [0, 10], atol=0.7)


def test_users_are_drawn_from_a_file_without_repeats_or_silent_ones():
    pool = np.ones((1, 16, 1)) * np.array([1, 2, 0, 3, 4, 5], complex)
    envs = on("cpu", count=3000, channels=pool, axes="sample,antenna,user", n_users=3, n_chains=3)
    envs.reset(seed=0)
    users = envs.unwrapped.channels[:, 0].real.long()
    orders, counts = users.unique(dim=0, return_counts=True)
    assert len(orders) == 5 * 4 * 3 and counts.min() > 25 and users.min() == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"device": "cuda:99"}, "Cannot use device 'cuda:99'"),
        ({"fairness": 1}, "does not support fairness"),
        ({"csi_error_db": -5}, "does not support csi_error_db"),
        ({"receiver": "bit-true"}, "does not support receiver"),
        ({"candidates": 9}, "does not support candidates"),
        ({"channels": lambda config, rng: random_channels(64, 12)}, "a function"),
        ({"channels": 1e-20 * random_channels(2, 64, 12)}, "single precision"),
        ({"channels": 1e8 * random_channels(2, 64, 12), "snr_db": None}, "200 dB"),
        ({"count": 10**9}, "GB of memory.*num_envs"),
        ({"env_id": "JBQA-Tracking-v1"}, "Only JBQA-v0"),
        ({"env_id": "JBQA-Sequential-v0"}, "Only JBQA-v0"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        on(**{"device": "cpu"} | options)


def test_bad_actions(monkeypatch):
    envs = on("cpu", count=3)
    envs.reset(seed=0)
    actions = torch.tensor(envs.action_space.sample()).float()
    actions[1, 0], actions[2, 9] = 12, torch.nan
    with pytest.raises(ValueError, match="whole numbers"):
        envs.step(actions)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)  # as on a GPU
    assert envs.step(actions)[1].isnan().tolist() == [False, True, True]
    with pytest.raises(ValueError, match=r"shape \(3, 16\)"):
        envs.step(actions[:2])


@pytest.mark.parametrize("settings", [{}, {"min_bits": 0}, {"fairness": 1}, {"n_subcarriers": 2}])
def test_the_models_power_control_is_the_environments(settings, monkeypatch):
    model = jbqa.TorchModel(jbqa.SystemConfig(**settings)).double()
    batch, stream = next(model.batches(6, seed=0)), torch.Generator().manual_seed(0)
    scores, bits = torch.rand(2, 6, 12, generator=stream).double()
    selection, bits = model.round(scores, 5 * bits)
    expected = [
        model.allocation(*row).powers for row in zip(batch.problems, selection, bits, strict=True)
    ]
    for is_cpu in (True, False):
        monkeypatch.setattr(torch.Tensor, "is_cpu", is_cpu)
        powers = model.optimize_power(batch.gains, selection, bits)
        np.testing.assert_allclose(powers, expected, atol=1e-8)


def test_training_draws_and_scores_on_the_device():
    model = jbqa.TorchModel(jbqa.SystemConfig(min_bits=0)).to("meta")
    batch, stream = next(model.batches(5, seed=0)), np.random.default_rng(0)
    assert batch.features.is_meta and batch.errors is None and len(batch.problems) == 5
    per_beam = batch.features[..., 0]
    assert model.optimize_power(batch.gains, per_beam, per_beam).shape == (5, 12)
    network = jbqa.EquivariantNetwork(jbqa.Architecture(informed=True, starts_powers=True)).to(
        "meta"
    )
    for config in (model.config, jbqa.SystemConfig()):
        drawn = Batches(jbqa.open_source(), torch.device("meta")).draw(5, config, stream)
        reward._loss(network, *drawn, stream)[0].backward()


def test_training_on_tensors_learns(workdir, monkeypatch):
    def on_tensors(source, device):
        batches = Batches(source, device)
        batches.on_device = DeviceSource(source, device)
        return batches

    monkeypatch.setattr(reward, "Batches", on_tensors)
    config = jbqa.SystemConfig(**SMALL)
    policies = [
        jbqa.train_on_reward(f"{steps}", steps=steps, width=16, learning_rate=0.01, config=config)
        for steps in (1, 30_000)
    ]
    test = jbqa.open_source(config).problems(60, seed=1)
    before, after = (
        np.mean([jbqa.evaluate(p, each.allocate(p)).ee for p in test]) for each in policies
    )
    assert after > 1.1 * before


@pytest.mark.parametrize("min_bits", [0, 1])
def test_both_samplers_draw_from_one_distribution(min_bits):
    config, stream = jbqa.SystemConfig(**SMALL, min_bits=min_bits), np.random.default_rng(0)
    logits = stream.normal(size=(2, config.n_codewords, config.n_resolutions))
    theirs = options_of(sample_picks(logits, config, 5000, stream), config)
    ours = sample_options(torch.tensor(logits), config, 5000, torch.Generator().manual_seed(0))
    parts = [(x[..., None] == np.arange(9)).mean(axis=1) for x in (theirs, ours.numpy())]
    np.testing.assert_allclose(*parts, atol=0.035)
