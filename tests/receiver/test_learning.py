"""Sleeping chains in datasets, policies and their training, and the files of format 4."""

import json

import gymnasium as gym
import minari
import numpy as np
import onnxruntime
import pytest
import torch

from jbqa_agents import (
    Architecture,
    EquivariantNetwork,
    Policy,
    compare,
    export_onnx,
    load_policy,
    save_policy,
    train_imitation,
    train_rl,
)
from jbqa_agents.policy.decoding import best_picks, sample_picks
from jbqa_agents.policy.torch_decoding import best_action, log_partition
from jbqa_datasets import export_minari, generate, open_dataset, verify
from jbqa_env import SystemConfig, evaluate
from jbqa_env.hardware import replay
from jbqa_env.interface.actions import from_chains, to_action, to_chains
from jbqa_env.version import FORMAT_VERSION
from jbqa_oracle import solve
from receiver.test_sleep import ONE_CHANNEL, SLEEP, SOME_SLEEP, each_system, play
from receiver.textbook import TINY, every_choice, rates_of
from support import DATA, loaded_agent, problems


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("sleep") / "d.h5"
    return generate(path, SystemConfig(**SLEEP), 48, solvers="search,qafas", seed=0)


@pytest.fixture(autouse=True)
def no_learning_curve(monkeypatch):
    monkeypatch.setattr("jbqa_agents.training.run.Run._plot", lambda run: None)


def drowsy(config, **options):
    """An untrained policy that lets some chains sleep."""
    torch.manual_seed(0)
    network = EquivariantNetwork(Architecture(width=8, rounds=1, min_bits=0))
    with torch.no_grad():
        network.head[2].weight *= 8
        network.head[2].bias -= 2
    return Policy(network, config, **options)


def test_decoding_against_enumeration():
    config = SystemConfig(**TINY, min_bits=0)
    logits = np.random.default_rng(0).normal(-1, size=(20, 4, 4))
    options = np.unique(from_chains(*np.array(every_choice(config)).swapaxes(0, 1), config), axis=0)
    scores = (logits[:, range(4), options] * (options > 0)).sum(axis=-1)
    best, totals = options[scores.argmax(axis=1)], np.exp(scores).sum(axis=1)
    assert set(np.count_nonzero(best, axis=1)) == {0, 1, 2}
    np.testing.assert_array_equal(best_picks(logits, config), best)
    np.testing.assert_allclose(log_partition(torch.tensor(logits), config), np.log(totals))
    draws = sample_picks(logits[:1], config, 20_000, np.random.default_rng(0))[0]
    frequencies = (draws[:, None] == options).all(axis=-1).mean(axis=0)
    np.testing.assert_allclose(frequencies, np.exp(scores[0]) / totals[0], atol=0.01)


@each_system
def test_the_exported_decoding_is_the_compiled_one(settings):
    config = SystemConfig(**settings)
    logits = np.random.default_rng(0).normal(-1.7, size=(200, 6, config.n_resolutions))
    expected = to_action(*to_chains(best_picks(logits, config), config), config)
    np.testing.assert_array_equal(best_action(torch.tensor(logits), config), expected)


@each_system
@pytest.mark.parametrize("env_id", ONE_CHANNEL)
@pytest.mark.parametrize("sequential", [False, True])
def test_a_policy_acts_as_it_allocates(env_id, settings, sequential):
    env, counts = gym.make(env_id, **settings), []
    policy = drowsy(env, sequential=sequential)
    for seed in range(8):
        reward, info = play(env, lambda seen: policy.predict(seen)[0], seed)
        problem = env.unwrapped.problem
        assert reward == pytest.approx(evaluate(problem, policy.allocate(problem)).ee)
        assert not info["repaired"]
        counts.append(info["active_chains"])
        drawn = play(env, lambda seen: policy.predict(seen, deterministic=False)[0], seed)[1]
        assert not drawn["repaired"]
    assert min(counts) < 3 and max(counts) > 0


@pytest.mark.filterwarnings("ignore::jbqa_agents.UntrainedWarning")
def test_a_policy_that_knows_no_sleep_keeps_its_chains_awake():
    policy = load_policy("pretrained-2")
    assert all(each.bits.all() for each in policy.allocate_many(problems(8, **SLEEP), 4))


def test_a_dataset_replays_and_counts_the_awake_chains(data):
    assert not list(verify(data))
    assert data.config == SystemConfig(**SLEEP)
    assert data.replay(1, "search")[0] == pytest.approx(data[1]["search/reward"])
    awake = np.count_nonzero(data.column("search/bits")[:8], axis=1).mean()
    line = compare(data, {}, solvers="search", rows=8).summary()["search"]
    assert line["active_chains"] == awake < 3


@pytest.mark.parametrize("form", [{}, {"sequential": True}, {"continuous": True}], ids=str)
def test_minari_episodes_earn_the_labels_rewards(workdir, monkeypatch, form):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir))
    data = generate("d.h5", SystemConfig(**SOME_SLEEP), 3, solvers="search", seed=0)
    export_minari(data, "sleep-v0", **form)
    episodes = minari.load_dataset("sleep-v0")
    assert not data.column("search/bits").all()
    assert [each.rewards.sum() for each in episodes] == pytest.approx(data.column("search/reward"))
    assert episodes.recover_environment().unwrapped.config == data.config


def test_imitation_learns_to_let_chains_sleep(data, tmp_path):
    train_imitation(
        data, tmp_path, epochs=40, batch_size=16, width=16, rounds=1, learning_rate=0.01
    )
    policy, cases = load_policy(tmp_path), problems(24, seed=5, **SLEEP)
    found = policy.allocate_many(cases)
    random = np.mean([solve(problem, "rhc").ee for problem in cases])
    assert np.mean([np.count_nonzero(each.bits) for each in found]) < 2.5
    assert np.mean([score.ee for score in map(evaluate, cases, found)]) > random


def test_a_policy_that_doubts_every_beam_keeps_one_chain_awake():
    cases = problems(8, **SLEEP)
    (policy := drowsy(cases[0].config)).network.head[2].bias.data -= 20
    assert all(each.bits.any() and not each.bits.all() for each in policy.allocate_many(cases))


@each_system
@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo"])
def test_ppo_trains_the_equivariant_policy(algo, settings, tmp_path):
    policy = train_rl(algo, tmp_path, steps=32, num_envs=2, width=4, rounds=1, **settings)
    (problem,) = problems(1, **settings)
    assert np.isfinite(evaluate(problem, load_policy(tmp_path).allocate(problem)).ee)
    assert policy.config == problem.config


@pytest.mark.parametrize("sequential", [False, True])
def test_an_onnx_file_records_its_system_and_is_scored(sequential, jbqa):
    system = TINY | dict(min_bits=0, n_codewords=3, n_users=2)
    data = generate("d.h5", SystemConfig(**system), 6, solvers="qafas", seed=0)
    envs = gym.make_vec("JBQA-Sequential-v0" if sequential else "JBQA-v0", 21, **system)
    export_onnx(policy := drowsy(envs.config, sequential=sequential), "x.onnx")
    facts = onnxruntime.InferenceSession("x.onnx").get_modelmeta().custom_metadata_map
    assert SystemConfig.from_json(facts["jbqa_config"]) == envs.config
    assert facts["jbqa_env_id"] == envs.spec.id
    agent, (observations, _) = loaded_agent("x.onnx"), envs.reset(seed=0)
    for _ in range(envs.config.n_chains):
        actions, _ = agent.predict(observations)
        np.testing.assert_array_equal(actions, policy.predict(observations)[0])
        observations = envs.step(actions)[0]

    printed = jbqa(f"evaluate {data.path} --policy x.onnx --solvers qafas")
    ee = np.mean([evaluate(p, policy.allocate(p)).ee for p in map(data.problem, range(6))])
    assert f"{ee:.3f}" in next(line for line in printed.splitlines() if "x.onnx" in line)
    with pytest.raises(ValueError, match="x.onnx was exported for .*min_bits=0, not 1"):
        agent.check_fits(envs.config.replace(min_bits=1))
    with pytest.warns(UserWarning, match="kappa=1.0, not 0.5"):
        agent.check_fits(envs.config.replace(kappa=0.5))


def test_a_file_that_is_not_onnx_is_named(data, jbqa, workdir):
    (workdir / "x.onnx").write_text("weights")
    for name in ("x.onnx", "missing.onnx"):
        assert name in jbqa(f"evaluate {data.path} --policy {name}", status=2)


def test_files_of_format_4_open():
    data = open_dataset(DATA / "format4.h5")
    assert data.settings["format_version"] == 4 and not list(verify(data))
    assert (data.config.detector, data.config.detector_csi) == ("zf", "estimate")
    label = data.allocation(0, "search")
    assert data[0]["search/sum_rate"] == pytest.approx(rates_of(data.problem(0), label).sum())
    assert [s.objective for s in replay(DATA / "recording4")] == pytest.approx(
        [10.799084, 0.0], rel=1e-5
    )
    policy = load_policy(DATA / "policy4")
    observation = np.sin(np.arange(24, dtype=np.float32))[None]
    assert policy.network.architecture.versatile and policy.config.n_sleepers == 2
    logits = policy.network(torch.tensor(observation), policy.config).logits
    assert logits[0, 0].tolist() == pytest.approx([0.46374, -0.38243, -0.89862, -4.04347], abs=1e-4)


def test_files_hold_every_setting(tmp_path):
    config = SystemConfig(**TINY, quantizer="uniform")
    data = generate(tmp_path / "d.h5", config, 1, solvers="qafas", seed=0)
    save_policy(Policy(EquivariantNetwork(Architecture(4, 1)), config), tmp_path)
    options = dict(record=tmp_path / "run", n_pilots=16, n_data=256)
    env = gym.make("JBQA-v0", config=config, receiver="bit-true", receiver_options=options)
    play(env, lambda _: np.array([0, 1, 1, 1]))
    policy, recording = (
        json.loads((tmp_path / name).read_text()) for name in ("policy.json", "run.sigmf-meta")
    )
    recorded = {name.removeprefix("jbqa:"): value for name, value in recording["global"].items()}
    for stored in (data.settings, policy, recorded):
        assert (stored["format_version"], stored["config"]) == (FORMAT_VERSION, vars(config))
