"""The environments in the hands of Stable-Baselines3's and Gymnasium's own tools."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor, VecNormalize

from jbqa_agents import (
    Architecture,
    EquivariantNetwork,
    EquivariantPolicy,
    JBQAVecEnv,
    MaskableEquivariantPolicy,
    load_policy,
)
from jbqa_oracle import Expert
from support import SMALL

IDS = ["JBQA-v0", "JBQA-Sequential-v0"]


@pytest.mark.parametrize(
    ("env_id", "options"),
    [*((env_id, SMALL) for env_id in IDS), ("JBQA-Tracking-v1", {"n_steps": 3, "n_antennas": 8})],
)
def test_the_adapter_matches_sb3s_own_vec_env(env_id, options):
    ours, theirs = (
        JBQAVecEnv(env_id, 3, seed=7, **options),
        make_vec_env(env_id, 3, 7, env_kwargs=options),
    )
    theirs._seeds = list(ours._seeds)  # Ours are not 7, 8 and 9, which other seeds would share.
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    assert ours.get_attr("action_space") == theirs.get_attr("action_space")
    for _ in range(7):
        actions = np.array([ours.action_space.sample() for _ in range(3)])
        (*mine, infos), (*other, expected) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine, other)
        np.testing.assert_equal(
            infos, [{k: v for k, v in i.items() if k != "episode"} for i in expected]
        )


def test_stock_ppo_improves():
    env = VecMonitor(JBQAVecEnv("JBQA-v0", 64, **SMALL))
    model = PPO(
        "MlpPolicy",
        VecNormalize(env, norm_obs=False),
        n_steps=16,
        batch_size=256,
        learning_rate=3e-3,
        seed=0,
    )
    before, _ = evaluate_policy(model, env, 1024, deterministic=False)
    after, _ = evaluate_policy(model.learn(12_000), env, 1024, deterministic=False)
    assert after > 1.1 * before


@pytest.mark.parametrize(("env_id", "algorithm"), [(IDS[0], PPO), (IDS[1], MaskablePPO)])
def test_training_in_spawned_workers(env_id, algorithm):
    spawn = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "spawn"}}
    env = VecNormalize(make_vec_env(f"jbqa_env:{env_id}", 2, 0, env_kwargs=SMALL, **spawn))
    repairs = []

    def watch(local, _):
        repairs.extend(info["repaired"] for info in local["infos"])
        return True

    model = algorithm("MlpPolicy", env, n_steps=30, batch_size=30).learn(60, callback=watch)
    env.close()
    assert len(repairs) == 60 and any(repairs) == (algorithm is PPO)
    assert min(episode["r"] for episode in model.ep_info_buffer) > 0


@pytest.mark.parametrize("env_id", IDS)
def test_evaluate_policy_takes_experts_and_policies_and_video_is_recorded(tmp_path, env_id):
    env = gym.make(env_id, render_mode="rgb_array", **SMALL)
    env = Monitor(
        gym.wrappers.RecordVideo(env, tmp_path / "video", episode_trigger=lambda n: n == 0)
    )
    means = []
    for agent in (
        Expert(env, "search"),
        load_policy(config=env.unwrapped.config),
        Expert(env, "rhc"),
    ):
        env.reset(seed=0)
        means.append(evaluate_policy(agent, env, 12)[0])
    env.close()
    assert means[0] > 0.995 * means[1] > means[2]
    assert next((tmp_path / "video").glob("*.mp4")).stat().st_size > 1000


@pytest.mark.parametrize(
    ("env_id", "algorithm", "kind"),
    [(IDS[0], PPO, EquivariantPolicy), (IDS[1], MaskablePPO, MaskableEquivariantPolicy)],
)
def test_equivariant_policies_are_saved_and_loaded(tmp_path, env_id, algorithm, kind):
    env = JBQAVecEnv(env_id, 8, **SMALL)
    parts = {"network": EquivariantNetwork(Architecture(8, 1)), "config": env.batch.config}
    model = algorithm(kind, env, n_steps=3, batch_size=24, policy_kwargs=parts).learn(24)
    model.policy.save(tmp_path / "policy"), model.save(tmp_path / "model")
    observations = env.reset()
    for loaded in (kind.load(tmp_path / "policy"), algorithm.load(tmp_path / "model")):
        np.testing.assert_array_equal(
            *(each.predict(observations, deterministic=True)[0] for each in (loaded, model))
        )
