"""Environments, agents, files and hardware under the variations."""

import json
import pickle

import gymnasium as gym
import h5py
import numpy as np
import pytest

from benchmarks import variations
from jbqa_agents import (
    compare,
    load_policy,
    save_policy,
    train_imitation,
    train_on_reward,
    train_trust,
)
from jbqa_datasets import generate, open_dataset, verify
from jbqa_env import Allocation, Problem, SystemConfig, draw_channel, evaluate, open_source
from jbqa_env.base import memory
from jbqa_env.hardware import replay
from jbqa_env.system.objective import outage
from jbqa_oracle import METHODS, Expert, solve, solve_many
from support import ROOT
from variations.test_model import BEAMS, SMALL, VARIATIONS, by_the_formula, problem_of, root_sum

DATA = ROOT / "tests" / "data"
CASES = VARIATIONS | {
    "estimate": dict(csi_error_db=-5),
    "all, estimated": VARIATIONS["all"] | dict(csi_error_db=-10),
}
each_case = pytest.mark.parametrize(
    "settings", [SMALL | each for each in CASES.values()], ids=CASES
)
ONE_CHANNEL = ("JBQA-v0", "JBQA-Sequential-v0", "JBQA-Continuous-v0")


@each_case
@pytest.mark.parametrize("env_id", ONE_CHANNEL)
def test_rewards_are_evaluates_in_single_and_batched_envs(env_id, settings):
    batch, env = gym.make_vec(env_id, 3, **settings), gym.make(env_id, **settings)
    observations, _ = batch.reset(seed=4)
    batch.action_space.seed(0)
    assert (
        env.reset(seed=6)[0] == observations[2]
    ).all() and observations in batch.observation_space
    env = pickle.loads(pickle.dumps(env))
    for _ in range(env.unwrapped.horizon):
        _, rewards, _, _, infos = batch.step(actions := batch.action_space.sample())
        _, reward, _, _, info = env.step(actions[2])
    allocation = Allocation(info["codewords"], info["bits"], info["powers"])
    score = evaluate(env.unwrapped.problem, allocation)
    assert [reward, rewards[2], info["ee"]] == pytest.approx([score.objective] * 2 + [score.ee])
    assert info["rates"] == pytest.approx(score.rates) == infos["rates"][2]
    assert info["outage"] == score.outage == infos["outage"][2]


@each_case
@pytest.mark.parametrize("view", ["gains", "features"])
def test_an_expert_earns_its_solutions_reward(settings, view):
    reward = "objective" if "objective" in settings else "relative"
    env = gym.make("JBQA-v0", observation=view, reward=reward, **settings)
    observation, _ = env.reset(seed=1)
    _, paid, *_ = env.step(Expert(env, "leverage").predict(observation)[0])
    own = solve(env.unwrapped.problem, "leverage").objective
    assert paid == pytest.approx(0 if reward == "relative" else own, abs=1e-4)


@each_case
def test_an_agent_sets_powers(settings):
    env = gym.make("JBQA-Continuous-v0", powers="agent", **settings)
    observation, _ = env.reset(seed=1)
    action = load_policy("pretrained", env).predict(observation)[0]
    action[-1] = -1
    _, reward, _, _, info = env.step(action)
    score = evaluate(
        env.unwrapped.problem, Allocation(info["codewords"], info["bits"], info["powers"])
    )
    assert reward == pytest.approx(score.objective, abs=1e-6) and info["rates"][-1] == 0


@pytest.mark.parametrize("view", ["features", "magnitudes"])
def test_views_keep_their_size_at_any_bandwidth(view):
    still = dict(n_subcarriers=5, delay_spread=0, carrier_frequency=1e30)
    flat, wide = (gym.make("JBQA-v0", observation=view, **s).reset(seed=0)[0] for s in ({}, still))
    assert wide == pytest.approx(flat, abs=1e-4)


def test_the_truth_does_not_leak():
    config = SystemConfig(snr_db=None, csi_error_db=-5)
    estimate = draw_channel(config, 0)
    truths = [estimate + 0.5 * draw_channel(config, seed) for seed in (1, 2)]
    first, second = pair = [Problem(truth, config, estimate=estimate) for truth in truths]
    methods = [name for name in METHODS if name not in ("exact", "fmp-reference", "eigenbeam")]
    deciders = [lambda p, name=name: solve(p, name).allocation for name in methods]
    deciders += [
        lambda p, n=n: load_policy(n).allocate(p, polish=1)
        for n in ("pretrained", "pretrained-trust")
    ]
    for decide in deciders:
        one, other = map(decide, pair)
        assert (one.bits == other.bits).all() and (one.powers == other.powers).all()
        assert np.array_equal(getattr(one, "codewords", 0), getattr(other, "codewords", 0))
        assert evaluate(first, one).ee != evaluate(second, other).ee
    env, seen = gym.make("JBQA-v0", config=config), []
    for problem in pair:
        observation, _ = env.reset(options={"problem": problem})
        seen.append([*observation, *env.step(np.zeros(16, int))[4]["powers"]])
    assert seen[0] == seen[1]
    with pytest.raises(ValueError, match=r"The estimate has shape \(12, 64\)"):
        Problem(estimate, config, estimate=estimate.T)


def test_a_drawn_estimate_has_its_error():
    problem = problem_of(0, n_antennas=2048, csi_error_db=-7)
    error = np.abs(problem.estimate - problem.channel) ** 2
    assert error.mean(axis=0) / (np.abs(problem.channel) ** 2).mean(axis=0) == pytest.approx(
        0.2, rel=0.1
    )
    assert problem.noise_power == pytest.approx(problem_of(0, n_antennas=2048).noise_power)


def test_trusting_an_estimate_less_pays():
    problems = open_source(csi_error_db=-5, detector_csi="true").problems(48, seed=31)
    plain, shrunk = (
        np.mean([s.ee for s in solve_many(problems, m)]) for m in ("search", "shrinkage")
    )
    allocations = load_policy("pretrained-trust").allocate_many(problems, 8)
    learned = np.mean([evaluate(*pair).ee for pair in zip(problems, allocations, strict=True)])
    assert plain < shrunk < learned and learned > 1.02 * plain


def test_trust_is_trained_saved_and_loaded(tmp_path):
    policy = train_trust(tmp_path, steps=240, init="pretrained-2", csi_error_db=0, n_antennas=32)
    problem = problem_of(0, csi_error_db=0, n_antennas=32)
    better = load_policy(tmp_path).trust.applied_to(problem, 0).gains
    assert (better == policy.trust.applied_to(problem, 0).gains).all()
    assert np.linalg.norm(better - problem.true_gains) < 0.9 * np.linalg.norm(
        problem.gains - problem.true_gains
    )


@each_case
def test_datasets_store_replay_and_compare(settings, tmp_path):
    if "min_rate" in settings:  # One that cannot be met puts a user in outage.
        settings = settings | {"min_rate": [9, 0.1, 0.2]}
    settings = settings | {"detector_csi": "true"}  # as in the formula
    source = open_source(**settings)
    data = generate(tmp_path / "d.h5", source, 3, solvers="search,mmsqe-ba", seed=0)
    assert data.config == source.config
    assert not list(verify(data)) and data[0]["channel"].shape == source.config.channel_shape
    assert ("estimate" in data.columns) == ("csi_error_db" in settings)
    assert data.replay(1)[0] == pytest.approx(data[1]["search/reward"])
    assert data.make_env(channels=str(data.path)).reset(seed=0)[0].any()
    contestants = {
        "net": load_policy(),
        "expert": Expert(gym.make("JBQA-v0", **settings), "leverage"),
    }
    lines = compare(data, contestants, solvers="leverage,mmsqe-ba", polish=1).summary()
    assert lines["expert"]["ee"] == pytest.approx(lines["leverage"]["ee"], rel=1e-4)
    rates = np.array(
        [by_the_formula(data.problem(i), data.allocation(i, "mmsqe-ba")) for i in range(3)]
    )
    jain = rates.sum(axis=1) ** 2 / (3 * (rates**2).sum(axis=1))
    assert lines["mmsqe-ba"]["jain"] == pytest.approx(jain.mean())
    is_short = rates < 0.999 * np.array(data.config.min_rate) - 1e-12
    assert lines["mmsqe-ba"]["outage"] == pytest.approx(is_short.sum() / 3)
    assert is_short.any() == bool(data.config.min_rate)


def test_a_file_records_an_objective_but_holds_no_code(tmp_path):
    generate(
        path := tmp_path / "d.h5",
        SystemConfig(**SMALL, objective=root_sum),
        2,
        solvers="search",
        seed=0,
    ).close()
    with h5py.File(path) as file:
        assert json.loads(file.attrs["config"])["objective"]["name"] == "root_sum"
    assert open_dataset(path)[0]["search/ee"] > 0
    with pytest.raises(ValueError, match="root_sum is a Python function"):
        list(verify(path))
    with pytest.raises(ValueError, match="is not root_sum"):
        open_dataset(path, objective=lambda rates, watts: watts)
    assert not list(verify(open_dataset(path, objective="variations.test_model:root_sum")))


@pytest.mark.parametrize(
    "term",
    [lambda rates, watts, k: rates[..., k], lambda rates, watts, k: -np.maximum(watts - 4 - k, 0)],
)
def test_a_record_tells_users_and_limits_apart(term):
    systems = (SystemConfig(objective=lambda r, w, k=k: term(r, w, k)) for k in range(12))
    assert len({tuple(system.to_dict()["objective"]["samples"]) for system in systems}) == 12


@pytest.mark.parametrize(
    "objective",
    [lambda r, w: 1e-15 * r.sum(axis=-1) / w, lambda r, w: -w / (1e9 * r.sum(axis=-1))],
    ids=["tiny", "joules per bit"],
)
def test_an_objectives_unit_and_sign_do_not_matter(objective):
    own, usual = (
        sum(solve(problem, "search").ee for problem in source.problems(4, seed=0))
        for source in (open_source(objective=objective), open_source())
    )
    assert own > 0.985 * usual


def test_policies_train_and_keep_the_settings(tmp_path):
    settings = SMALL | dict(beam_matrix=BEAMS, fairness=1, csi_error_db=-10)
    data = generate(tmp_path / "d.h5", SystemConfig(**settings), 8, solvers="search", seed=0)
    train_imitation(data, tmp_path / "a", epochs=1, width=4)
    train_on_reward(tmp_path / "b", steps=64, batch_size=2, width=4, **settings)
    assert load_policy(tmp_path / "a").config == load_policy(tmp_path / "b").config == data.config
    save_policy(load_policy("pretrained", SystemConfig(objective=root_sum)), tmp_path / "c")
    assert load_policy(tmp_path / "c").config.objective.name == "root_sum"


@pytest.mark.parametrize("name", ["proportional", "oversampled", "estimate", "power model"])
def test_hardware_measures_and_replays(name, tmp_path):
    settings = dict(quantizer="uniform", fairness=0.5, snr_db=0) | CASES[name]
    settings.pop("adc_distortion", None)
    settings["detector_csi"] = "true"
    options = dict(record=tmp_path / "run", n_pilots=8192, n_data=16384)
    env = gym.make("JBQA-v0", receiver="bit-true", receiver_options=options, **SMALL | settings)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.array([0, 1, 1, 2]))
    assert info["ee"] == pytest.approx(info["model_ee"], rel=0.04)
    assert replay(tmp_path / "run")[0].objective == pytest.approx(reward, rel=1e-5)


def test_tracking_is_fair():
    env = gym.make(
        "JBQA-Tracking-v1",
        fairness=1,
        min_rate=0.01,
        admission_control=False,
        switch_time=0.2,
        n_users=3,
    )
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(2):
        _, reward, _, _, info = env.step(env.action_space.sample())
    score = evaluate(
        env.unwrapped.problem, Allocation(info["codewords"], info["bits"], info["powers"])
    )
    assert [reward, *info["rates"]] == pytest.approx(
        0.8 * np.array([score.objective, *score.rates])
    )


def test_what_cannot_fit_is_refused_first(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 4e9)
    with pytest.raises(ValueError, match="4,096 environments would take about"):
        gym.make_vec("JBQA-v0", 4096, n_subcarriers=1024)
    with pytest.raises(ValueError, match="Take fewer"):
        open_source(n_subcarriers=1024).problems(1000, seed=0)
    with pytest.raises(ValueError, match="GB of disk"):
        generate(tmp_path / "d.h5", SystemConfig(n_subcarriers=1024), 10**8, solvers="rhc", seed=0)
    assert not list(tmp_path.iterdir())


def test_large_rows_are_labeled_in_small_parts(tmp_path):
    parts = []
    generate(
        tmp_path / "d.h5",
        SystemConfig(n_subcarriers=256),
        12,
        solvers="rhc",
        workers=2,
        progress=parts.append,
        seed=0,
    )
    assert parts == [5, 5, 2] and not list(verify(tmp_path / "d.h5"))


def test_files_of_format_3_open():
    data = open_dataset(DATA / "format3.h5")
    assert not list(verify(data)) and data.problem(0).estimate.shape == (3, 8, 3)
    assert replay(DATA / "recording3")[0].objective == pytest.approx(6.1950033, rel=1e-5)
    policy = load_policy(DATA / "policy3")
    allocation = policy.allocate(open_source(policy.config).problems(1, seed=0)[0])
    assert (allocation.codewords.tolist(), allocation.bits.tolist()) == ([1, 3], [2, 2])
    assert allocation.powers == pytest.approx([0.01, 0.01, 0.000895162], rel=1e-3)


@pytest.mark.parametrize("name", variations.VARIATIONS)
def test_search_on_the_reference_set(name):
    problems, best, rates = variations.reference(name)
    found = solve_many(problems, "search")
    assert np.mean([solution.objective for solution in found] / best) > 0.99
    assert sum(s.outage > 0 for s in found) <= 1 + np.count_nonzero(
        outage(rates, problems[0].config)
    )
