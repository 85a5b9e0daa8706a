"""The compiled decision, `polish`, and what the bundled policies earn."""

import copy
import pickle

import numpy as np
import pytest
import torch

from jbqa_agents import Architecture, EquivariantNetwork, Policy, load_policy
from jbqa_agents.policy.decoding import best_picks, distinct_candidates
from jbqa_env import SystemConfig, evaluate
from jbqa_env.interface.observations import encode, with_picks
from jbqa_oracle import solve_many
from support import DATA, SMALL, UNEQUAL, problems, reference, share


@pytest.fixture(scope="module")
def pretrained():
    return load_policy("pretrained")


def torch_logits(policy, observations, config):
    return policy.network(torch.tensor(observations), config).logits.detach()


@pytest.mark.parametrize("name", ["pretrained", "pretrained-1"])
@pytest.mark.parametrize(
    "settings",
    [{}, UNEQUAL, {"n_codewords": 33, "n_users": 17, "kappa": 0.3, "avg_bits": 6}, {"n_users": 1}],
)
def test_the_kernels_give_torchs_logits(name, settings):
    policy, cases = load_policy(name), problems(4, **settings)
    config, encoded = cases[0].config, encode(np.stack([p.gains for p in cases]))
    picks = np.zeros((4, config.n_codewords), int)
    picks[:, 2] = 2
    for observations in (encoded, with_picks(encoded, picks, config)):
        expected = torch_logits(policy, observations, config)
        np.testing.assert_allclose(policy.logits(observations, config), expected, atol=0.01)


def test_the_kernels_follow_a_network_that_is_trained_copied_or_replaced():
    torch.manual_seed(0)
    (problem,), architecture = problems(1, **SMALL), Architecture(width=7, rounds=1)
    config, observations = problem.config, encode(problem.gains[None])
    policy, seen = Policy(EquivariantNetwork(architecture), config), []

    def check(policy):
        seen.append(policy.logits(observations, config))
        np.testing.assert_allclose(seen[-1], torch_logits(policy, observations, config), atol=1e-4)

    check(policy)
    for twin in (copy.deepcopy(policy), pickle.loads(pickle.dumps(policy)), policy):
        twin.network.head[2].bias.data += 1
        check(twin)
    policy.network.load_state_dict(EquivariantNetwork(architecture).state_dict(), assign=True)
    check(policy)
    assert np.abs(seen[-1] - seen[-2]).max() > 0.5


def test_deciding_runs_no_torch_module(pretrained, monkeypatch):
    (problem,) = problems(1)
    expected = pretrained.allocate(problem, polish=1)
    monkeypatch.setattr(torch.nn.Module, "__call__", None)
    assert pretrained.allocate(problem, polish=1) == expected


def test_the_released_weights_decide_as_they_did():
    policy, recorded = load_policy("pretrained-1"), np.load(DATA / "pretrained1_actions.npy")
    for samples, actions in zip((1, 16), recorded, strict=True):
        found = policy.allocate_many(problems(len(actions), seed=5), samples, seed=2)
        np.testing.assert_array_equal([[a.codewords, a.bits] for a in found], actions)


def test_the_format_2_policy_decides_as_recorded():
    policy = load_policy(DATA / "policy2-informed")
    observation = np.sin(np.arange(48, dtype=np.float32))[None]
    assert policy.config == SystemConfig(**UNEQUAL)
    assert policy.logits(observation, policy.config)[0, 0] == pytest.approx(
        [-3.51208, -0.76237, -0.55688, 1.36705, 0.06639, -0.59069], abs=1e-4
    )


def test_candidates_differ_and_begin_with_the_likeliest():
    config, logits = SystemConfig(), np.random.default_rng(0).normal(size=(3, 12, 8))
    picks = distinct_candidates(logits, config, 8, seed=0).reshape(3, 8, 12)
    np.testing.assert_array_equal(picks[:, 0], best_picks(logits, config))
    assert [len(np.unique(own, axis=0)) for own in picks] == [8] * 3
    only = SystemConfig(n_chains=12, min_bits=3, max_bits=3)
    assert (distinct_candidates(logits[..., :1], only, 8, seed=0) == 3).all()


@pytest.mark.parametrize("options", [{}, {"samples": 8, "seed": 3}, {"polish": 0.3}])
def test_many_are_decided_as_each_is_alone(pretrained, options):
    cases = [*problems(40, snr_range=(-10, 20)), *problems(3, **UNEQUAL), *problems(2)]
    alone = [pretrained.allocate(problem, **options) for problem in cases]
    assert pretrained.allocate_many(iter(cases), workers=2, **options) == alone
    assert pretrained.allocate_many([]) == []


def test_polish_never_loses_and_nears_the_best_known(pretrained):
    cases, _, best = reference("snr10")
    sampled, polished = (pretrained.allocate_many(cases, 8, polish=p) for p in (0, 1))
    for problem, before, after in zip(cases, sampled, polished, strict=True):
        assert evaluate(problem, after).ee >= evaluate(problem, before).ee * (1 - 1e-12)
    assert share(cases, polished, best) >= 0.993
    with pytest.raises(ValueError, match="polish must be a number from 0"):
        pretrained.allocate(cases[0], polish=-1)


@pytest.mark.parametrize(
    "settings",
    [
        {"kappa": 0.5, "avg_bits": 5},
        {"kappa": 0.25, "avg_bits": 2.5, "adc_step_energy": 3e-11, "quantizer": "lloyd-max"},
        {"avg_bits": 6, "adc_step_energy": 5e-13},
        {"max_power_dbm": [0, 10, 23] * 4, "max_bits": [2] * 4 + [8] * 4},
        {"channels": "munich"},
    ],
)
def test_the_policy_serves_other_hardware(pretrained, settings):
    cases = problems(24, **settings)
    found = zip(cases, pretrained.allocate_many(cases, 8), solve_many(cases, "search"), strict=True)
    assert np.mean([evaluate(p, a).objective / best.objective for p, a, best in found]) >= 0.97
