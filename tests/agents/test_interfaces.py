"""Experts, policies, comparisons and exports under every view and kind of action."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from benchmarks.recipes import FOR_STOCK_RL, RECIPES
from jbqa_agents import JBQAVecEnv, compare, load_policy
from jbqa_datasets import export_minari, generate
from jbqa_env import MaskInObservation, SystemConfig
from jbqa_oracle import Expert, solve
from support import AIDED, SMALL

CONTINUOUS = "JBQA-Continuous-v0"
AGENTS = [lambda env: Expert(env, "best-action"), lambda env: load_policy("pretrained", env)]


def played(env, make_agent):
    agent, (observation, _), ended = make_agent(env), env.reset(seed=5), False
    while not ended:
        observation, _, ended, _, info = env.step(agent.predict(observation)[0])
    assert not info["repaired"]
    return info["ee"]


@pytest.mark.parametrize("make_agent", AGENTS)
@pytest.mark.parametrize("view", ["gains", "magnitudes", "features"])
def test_agents_earn_the_same_everywhere(make_agent, view):
    expected = played(gym.make("JBQA-v0", **SMALL), make_agent)
    for env in (
        gym.make(CONTINUOUS, observation=view, **SMALL),
        gym.make(CONTINUOUS, observation=view, powers="agent", **SMALL),
        MaskInObservation(gym.make("JBQA-Sequential-v0", observation=view, **SMALL)),
    ):
        assert played(env, make_agent) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: gym.make_vec(CONTINUOUS, 3, **options),
        lambda **options: gym.make_vec(CONTINUOUS, 3, "sync", **options),
        lambda **options: VecMonitor(JBQAVecEnv(CONTINUOUS, 3, **options)),
        lambda **options: make_vec_env(CONTINUOUS, 3, env_kwargs=options),
    ],
)
def test_the_expert_finds_the_gains_behind_any_batch(make):
    envs = make(**AIDED, **SMALL)
    observations = envs.reset()
    observations = observations[0] if isinstance(observations, tuple) else observations
    expert = Expert(envs, "leverage")
    actions, _ = expert.predict(observations)
    np.testing.assert_array_equal(expert.predict(observations[2])[0], actions[2])
    np.testing.assert_allclose(envs.step(actions)[1], 0, atol=1e-3)
    envs.reset()
    with pytest.raises(ValueError, match="not what the environment shows now"):
        expert.predict(observations)


def test_with_its_own_powers_the_expert_earns_searchs_score():
    env = gym.make(CONTINUOUS, powers="agent", **SMALL)
    ee = played(env, lambda env: Expert(env, "search"))
    assert ee == pytest.approx(solve(env.unwrapped.problem, "search").ee, rel=1e-4)


@pytest.mark.parametrize("view", ["gains", "magnitudes", "features"])
@pytest.mark.parametrize("powers", ["env", "agent"])
def test_compare_plays_a_model_in_its_own_environment(labeled, view, powers):
    env = labeled.make_env(CONTINUOUS, observation=view, powers=powers)
    model = PPO("MlpPolicy", env, seed=0)
    observation, _ = env.reset(options={"problem": labeled.problem(1)})
    report = compare(
        labeled, {"m": model, "e": Expert(env, "leverage")}, solvers=["best-action"], rows=2
    )
    expected = env.step(model.predict(observation, deterministic=True)[0])[1]
    assert report.scores["m"].ee[1] == pytest.approx(expected)
    assert (report.scores["e"].ee <= report.scores["best-action"].ee).all()


@pytest.mark.parametrize(("powers", "column"), [("env", "reward"), ("agent", "objective")])
def test_continuous_episodes_for_minari(tmp_path, monkeypatch, powers, column):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = generate(tmp_path / "d.h5", SystemConfig(**SMALL), 3, solvers="best-action", seed=0)
    export_minari(data, tmp_path / "c-v0", continuous=True, observation="features", powers=powers)
    episodes = minari.load_dataset("c-v0")
    rewards = [episode.rewards[0] for episode in episodes]
    np.testing.assert_allclose(rewards, data.column(f"best-action/{column}"), rtol=1e-4)
    assert episodes[0].actions[0] in episodes.recover_environment().action_space


def test_the_ppo_recipe_soon_leaves_random_beams_behind():
    model = RECIPES["PPO, centered"].model(CONTINUOUS, 0, **FOR_STOCK_RL).learn(60_000)
    env = VecMonitor(JBQAVecEnv(CONTINUOUS, 256, seed=10**6, **FOR_STOCK_RL))
    ours, random = (evaluate_policy(a, env, 256)[0] for a in (model, Expert(env, "rhc")))
    assert ours > random + 0.5
