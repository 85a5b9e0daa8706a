"""Networks that are told the objective and the receiver, and that start the powers."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch

from jbqa_agents import (
    Architecture,
    EquivariantNetwork,
    Policy,
    UntrainedWarning,
    load_policy,
    save_policy,
    train_on_reward,
)
from jbqa_agents.policy.compiled_network import CompiledNetwork
from jbqa_agents.policy.network import inform
from jbqa_agents.policy.quick import QuickDecider
from jbqa_env import SystemConfig, evaluate, open_source, optimize_power
from jbqa_env.interface.actions import ASLEEP
from jbqa_env.interface.observations import encode, with_picks
from support import DATA, SMALL, UNEQUAL, problems

GOALS = [
    {},
    dict(fairness=2, kappa=0.5),
    dict(min_rate=[0.5, 0, 1, 2], admission_control=True),
    dict(min_bits=0, sleep_power=0.02, detector="zf"),
    dict(csi_error_db=-5, detector_csi="estimate", oversampling=2),
]


def network_of(seed=0, **abilities):
    """A fresh one, in which no layer is silent."""
    torch.manual_seed(seed)
    network = EquivariantNetwork(Architecture(width=9, informed=True, **abilities))
    for parameter in network.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return network


def observations_of(cases):
    return encode(np.stack([problem.gains for problem in cases]))


@pytest.mark.parametrize("settings", GOALS, ids=str)
@pytest.mark.parametrize(("versatile", "starts"), [(True, False), (False, True), (True, True)])
def test_the_kernels_give_torchs_logits_and_powers(versatile, starts, settings):
    network = network_of(versatile=versatile, starts_powers=starts)
    cases, picks = problems(4, **SMALL, **settings), np.zeros((4, 6), int)
    config, encoded = cases[0].config, observations_of(cases)
    picks[:, 2], picks[:2, 0] = 2, ASLEEP if config.n_sleepers else 0
    for observations in (encoded, with_picks(encoded, picks, config)):
        output, log_powers = network.decide(torch.tensor(observations), config)
        found = CompiledNetwork(network).decide(observations, config)
        np.testing.assert_allclose(found[0], output.logits.detach(), atol=1e-3)
        if starts:
            np.testing.assert_allclose(found[1], log_powers.detach(), atol=1e-3)


@pytest.mark.parametrize(
    "change",
    [dict(fairness=1), dict(min_rate=1), dict(csi_error_db=-5)]
    + [dict(detector=name) for name in ("zf", "mrc", "sic")],
    ids=str,
)
@pytest.mark.parametrize("versatile", [True, False])
def test_only_a_versatile_network_is_told(change, versatile):
    cases, network = problems(2, **SMALL), network_of(versatile=versatile)
    plain, changed = (
        Policy(network, config).logits(observations_of(cases), config)
        for config in (cases[0].config, cases[0].config.replace(**change))
    )
    assert (np.abs(plain - changed).max() > 1e-3) == versatile


def test_a_network_that_is_made_versatile_begins_as_it_was():
    network, cases = network_of(), problems(2, **SMALL, fairness=1)
    before, after = (
        each(torch.tensor(observations_of(cases)), cases[0].config).logits.detach()
        for each in (network, inform(network, None, 0, versatile=True, starts_powers=True))
    )
    np.testing.assert_allclose(after, before, atol=1e-5)


def assert_alike(ours, theirs):
    assert (ours.codewords == theirs.codewords).all() and (ours.bits == theirs.bits).all()
    assert ours.powers == pytest.approx(theirs.powers, rel=1e-3, abs=1e-9)
    assert ours.beams == theirs.beams


@pytest.mark.parametrize(
    "settings",
    [
        {},
        SMALL | dict(kappa=0.5, max_power_dbm=[0, 5, 10, 20]),
        dict(csi_error_db=-5, detector_csi="true"),
    ],
)
def test_the_quick_path_equals_the_general_one(settings, monkeypatch):
    cases = problems(8, **settings)
    policy = Policy(network_of(starts_powers=True), cases[0].config)
    quick = list(map(policy.allocate, cases))
    assert policy._quick is not None and policy.allocate_many(cases) == quick
    twin = pickle.loads(pickle.dumps(policy))
    monkeypatch.setattr(QuickDecider, "suits", lambda config: False)
    for problem, allocation in zip(cases, quick, strict=True):
        assert_alike(allocation, twin.allocate(problem))
        usual = optimize_power(problem, allocation.codewords, allocation.bits)
        assert evaluate(problem, allocation).objective > 0.8 * evaluate(problem, usual).objective
    assert twin._quick is None


def test_the_quick_path_follows_a_network_that_is_replaced_or_converted():
    (problem,) = problems(1)
    policy = Policy(network_of(starts_powers=True), problem.config)
    before = policy.allocate(problem)
    policy.network = network_of(1, starts_powers=True)
    expected = Policy(copy.deepcopy(policy.network), problem.config).allocate(problem)
    assert policy.allocate(problem) == expected != before
    policy.network.to(torch.float64)
    assert not policy._quick.serves(problem, policy.network)


def test_unlike_chains_get_feasible_powers_from_the_network():
    cases = problems(4, **UNEQUAL)
    found = Policy(network_of(starts_powers=True), cases[0].config).allocate_many(cases)
    assert min(score.ee for score in map(evaluate, cases, found)) > 0


@pytest.mark.parametrize(
    "settings",
    [dict(fairness=1), dict(min_rate=0.1), dict(detector="mrc"), dict(min_bits=0)],
    ids=str,
)
def test_an_untrained_policy_says_so_once_and_names_another(settings):
    policy = load_policy("pretrained-2")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(2):
            policy.allocate(*problems(1, seed, **SMALL))
            policy.allocate(*problems(1, seed, **SMALL, **settings))
            policy.allocate_many(problems(2, seed, **SMALL, **settings), 4)
    (warning,) = caught
    assert warning.category is UntrainedWarning and warning.filename == __file__
    assert next(iter(settings)) in str(warning.message) and '"pretrained"' in str(warning.message)


@pytest.mark.filterwarnings("error::jbqa_agents.UntrainedWarning")
def test_a_file_remembers_what_the_policy_was_trained_for(tmp_path, monkeypatch):
    monkeypatch.setattr("jbqa_agents.training.run.Run._plot", lambda run: None)
    sizes = SMALL | dict(steps=64, batch_size=2, width=4, detector="mmse")
    train_on_reward(tmp_path / "a", versatile=True, starts_powers=True, **sizes)
    load_policy(tmp_path / "a").allocate(*problems(1, **SMALL, fairness=1, min_bits=0))
    with pytest.raises(UntrainedWarning, match="detector=zf"):
        load_policy(tmp_path / "a").allocate(*problems(1, **SMALL, detector="zf"))

    save_policy(load_policy("pretrained-2", SystemConfig(fairness=1)), tmp_path / "b")
    with pytest.raises(UntrainedWarning, match="fairness=1"):
        load_policy(tmp_path / "b").allocate(*problems(1, fairness=1))


@pytest.mark.parametrize("name", ["pretrained-2", "policy1", "policy2-informed", "policy3"])
def test_earlier_policies_decide_as_in_the_last_release(name):
    policy = load_policy(name if name == "pretrained-2" else DATA / name)
    cases = open_source(policy.config).problems(8, seed=5)
    with np.load(DATA / "088e023" / "decisions.npz") as known:
        for samples in (1, 8):
            found = policy.allocate_many(cases, samples, seed=2)
            chains, powers = known[f"{name}_{samples}_chains"], known[f"{name}_{samples}_powers"]
            np.testing.assert_array_equal([[a.codewords, a.bits] for a in found], chains)
            np.testing.assert_allclose([a.powers for a in found], powers, rtol=1e-6, atol=1e-12)
