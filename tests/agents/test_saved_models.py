"""A saved Stable-Baselines3 model acts as the model did in its own environment."""

import sys

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from jbqa_agents import AsTrained
from jbqa_agents.sb3.as_trained import as_trained
from jbqa_agents.sb3.normalization import was_normalized
from support import SMALL, loaded_agent

CONTINUOUS, SEQUENTIAL = "JBQA-Continuous-v0", "JBQA-Sequential-v0"
ON_POLICY = {"n_steps": 8, "batch_size": 8}
OFF_POLICY = {"buffer_size": 50, "learning_starts": 6, "batch_size": 4}
SETTINGS = {
    **dict.fromkeys([PPO, MaskablePPO, RecurrentPPO, TRPO], ON_POLICY),
    **dict.fromkeys([SAC, TD3, DDPG, TQC, CrossQ, DQN, QRDQN], OFF_POLICY),
    A2C: {},
    ARS: {"n_delta": 2},
}


def make_env(env_id=CONTINUOUS, **options):
    sizes = {"n_antennas": 8, "n_users": 4, "n_chains": 3} if "Tracking" in env_id else SMALL
    return DummyVecEnv([lambda: gym.make(env_id, **sizes | options)])


def trained(algorithm, env, policy="MlpPolicy", seed=0):
    sizes = {"net_arch": [8]} | ({"lstm_hidden_size": 4} if algorithm is RecurrentPPO else {})
    return algorithm(policy, env, policy_kwargs=sizes, seed=seed, **SETTINGS[algorithm]).learn(8)


def assert_acts_alike(loaded, model):
    env = model.get_env()
    seen = env.reset() if not isinstance(env, VecNormalize) else env.venv.reset()
    given = env.normalize_obs(seen) if isinstance(env, VecNormalize) else seen
    np.testing.assert_array_equal(
        loaded.predict(seen, deterministic=True)[0], model.predict(given, deterministic=True)[0]
    )


@pytest.mark.parametrize("algorithm", SETTINGS, ids=lambda each: each.__name__)
def test_each_algorithm_is_loaded_with_a_users_policy_class(algorithm, tmp_path, caplog):
    class Mine(next(iter(algorithm.policy_aliases.values()))):
        pass

    env_id = SEQUENTIAL if algorithm in (MaskablePPO, DQN, QRDQN) else CONTINUOUS
    bare, behind = (
        trained(algorithm, wrap(make_env(env_id)), Mine) for wrap in (lambda e: e, VecNormalize)
    )
    bare.save(tmp_path / "bare.zip")
    behind.get_env().save(tmp_path / "vecnormalize.pkl")  # another run's
    with pytest.raises(ValueError, match="pass trust=True"):
        loaded_agent(tmp_path / "bare.zip")
    loaded = loaded_agent(tmp_path / "bare.zip", trust=True)
    assert type(loaded) is algorithm
    assert_acts_alike(as_trained(loaded), bare)

    behind.save(tmp_path / "behind.zip")
    behind.get_env().save(tmp_path / "behind_vecnormalize.pkl")
    loaded = loaded_agent(tmp_path / "behind.zip", trust=True)
    assert loaded.normalize is not None
    assert_acts_alike(loaded, behind)
    assert not caplog.text


@pytest.mark.parametrize("algorithm", SETTINGS, ids=lambda each: each.__name__)
def test_each_algorithm_is_loaded_without_trust_if_its_classes_are_stock(algorithm, tmp_path):
    env = VecNormalize(
        make_env(SEQUENTIAL if algorithm in (MaskablePPO, DQN, QRDQN) else CONTINUOUS)
    )
    env.action_space.sample()  # Its random generator is then stored too.
    model = trained(algorithm, env, next(iter(algorithm.policy_aliases)))
    model.learning_rate = lambda remaining: remaining
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "model_vecnormalize.pkl")
    assert_acts_alike(loaded_agent(tmp_path / "model.zip"), model)


@pytest.mark.parametrize("observation", ["gains", "magnitudes", "features"])
@pytest.mark.parametrize(
    ("algorithm", "env_id", "options", "n_stack"),
    [
        (TD3, CONTINUOUS, {}, 1),
        (TD3, CONTINUOUS, {"powers": "agent", "bit_actions": "centered"}, 2),
        (DQN, SEQUENTIAL, {}, 1),
        (TD3, "JBQA-Tracking-Continuous-v1", {"n_steps": 4}, 1),
    ],
)
def test_an_off_policy_model_shows_whether_it_was_normalized(
    algorithm, env_id, options, n_stack, observation
):
    for norm_obs in (None, False, True):
        env = make_env(env_id, observation=observation, **options)
        env = VecFrameStack(env, n_stack)
        env = env if norm_obs is None else VecNormalize(env, norm_obs=norm_obs)
        model = algorithm("MlpPolicy", env, buffer_size=50, policy_kwargs={"net_arch": []}, seed=0)
        model.learn(20)
        for _ in range(4):  # at every place in an episode
            assert was_normalized(model.learn(1, reset_num_timesteps=False)) is bool(norm_obs)


def test_a_policy_class_is_found_in_the_working_folder_or_named(workdir, monkeypatch):
    source = "from stable_baselines3.sac import MlpPolicy\nclass Mine(MlpPolicy): pass\n"
    (workdir / "lab_policy.py").write_text(source)
    elsewhere = [each for each in sys.path if each]
    monkeypatch.setattr(sys, "path", [*elsewhere, str(workdir)])
    trained(SAC, make_env(), __import__("lab_policy").Mine).save("m.zip")
    del sys.modules["lab_policy"]
    monkeypatch.setattr(sys, "path", elsewhere)
    assert type(loaded_agent("m.zip", trust=True)) is SAC
    del sys.modules["lab_policy"]
    (workdir / "lab_policy.py").unlink()
    with pytest.raises(ValueError, match="needs the module lab_policy"):
        loaded_agent("m.zip", trust=True)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_the_models_of_an_rl_zoo_run_share_its_statistics(algorithm, tmp_path, caplog):
    model = trained(algorithm, env := VecNormalize(make_env()))
    model.save(tmp_path / "best_model.zip")
    model.learn(8, reset_num_timesteps=False)
    for name in (CONTINUOUS, "rl_model_16_steps", "stranger"):
        model.save(tmp_path / f"{name}.zip")
    (tmp_path / CONTINUOUS).mkdir()
    env.save(tmp_path / CONTINUOUS / "vecnormalize.pkl")
    for name in (CONTINUOUS, "rl_model_16_steps"):
        assert_acts_alike(loaded_agent(tmp_path / f"{name}.zip"), model)
    assert not caplog.text
    best = loaded_agent(tmp_path / "best_model.zip")
    np.testing.assert_array_equal(best.normalize.obs_rms.mean, env.obs_rms.mean)
    with pytest.raises(ValueError, match="0 files beside it"):
        loaded_agent(tmp_path / "stranger.zip")


def test_among_several_runs_a_file_goes_to_the_model_that_it_was_saved_with(workdir):
    one, other = (trained(PPO, VecNormalize(make_env()), seed=seed) for seed in (0, 1))
    one.save("one.zip"), other.save("other.zip"), one.get_env().save("vecnormalize.pkl")
    assert_acts_alike(loaded_agent("one.zip"), one)
    with pytest.raises(ValueError, match=r"other.zip\+none"):
        loaded_agent("other.zip")
    assert as_trained(loaded_agent("other.zip+none")).normalize is None
    (workdir / "torn.pkl").write_bytes((workdir / "vecnormalize.pkl").read_bytes()[:99])
    with pytest.raises(ValueError, match="not a file that VecNormalize.save wrote"):
        loaded_agent("one.zip+torn.pkl")
    with pytest.raises(ValueError, match="for observations of shape"):
        AsTrained(one, normalize=VecNormalize(make_env(observation="features")))


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_model_that_is_loaded_with_the_wrong_environment_is_refused(algorithm, workdir):
    model = trained(algorithm, own := VecNormalize(make_env()))
    model.save("behind.zip")
    assert_acts_alike(as_trained(algorithm.load("behind.zip", env=own)), model)
    for env, message in (
        (None, "trained behind VecNormalize"),
        (make_env(), "trained behind VecNormalize"),
        (VecNormalize(make_env(), norm_obs=False), "trained behind VecNormalize"),
        (VecNormalize(make_env()), "seen only 0 observations"),
    ):
        for use in (as_trained, AsTrained):
            with pytest.raises(ValueError, match=message):
                use(algorithm.load("behind.zip", env=env))
    assert AsTrained(algorithm.load("behind.zip"), normalize=False).normalize is None
    trained(algorithm, make_env()).save("bare.zip")
    with pytest.raises(ValueError, match="trained without VecNormalize"):
        AsTrained(algorithm.load("bare.zip"), normalize=own)
