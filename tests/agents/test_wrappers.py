"""Behind any wrapper, an agent is right or names the wrapper."""

import functools
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    SubprocVecEnv,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from jbqa_agents import AsTrained, JBQAVecEnv, compare, compare_trackers, load_policy
from jbqa_oracle import Expert, TrackingRule

ONE_STEP, TRACKING = "JBQA-Continuous-v0", "JBQA-Tracking-Continuous-v1"
AGENTS = {
    "expert": (ONE_STEP, lambda env: Expert(env, "leverage")),
    "policy": (ONE_STEP, lambda env: load_policy("pretrained", env)),
    "rule": (TRACKING, lambda env: TrackingRule(env, "random")),
    "genie": (TRACKING, lambda env: TrackingRule(env, "genie", effort=0.01)),
    "tracker": (TRACKING, lambda env: load_policy("pretrained-tracker", env)),
}
ZERO, ONE = np.float32(0), np.float32(1)
rescaled = functools.partial(wrappers.RescaleAction, min_action=ZERO, max_action=ONE)


class Logged(gym.Wrapper):
    pass


class Halved(gym.Wrapper):
    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        return observation / 2, info


def first_action(make, env):
    agent = make(env)
    if hasattr(env, "seed"):
        env.unwrapped._seeds = list(range(env.num_envs))  # as `reset(seed=0)` has them
    observation = env.reset() if hasattr(env, "seed") else env.reset(seed=0)[0]
    return np.ravel(agent.predict(observation)[0])


@pytest.mark.parametrize("agent", AGENTS)
def test_harmless_wrappers_change_no_action(agent):
    env_id, make = AGENTS[agent]
    expected = first_action(make, gym.make(env_id))
    for env in (
        Logged(Monitor(wrappers.NormalizeReward(wrappers.ClipAction(gym.make(env_id))))),
        wrappers.RescaleAction(wrappers.FlattenObservation(gym.make(env_id)), -ONE, ONE),
        wrappers.vector.RecordEpisodeStatistics(gym.make_vec(env_id, 1)),
        VecNormalize(VecMonitor(JBQAVecEnv(env_id, 1)), norm_obs=False),
    ):
        np.testing.assert_array_equal(first_action(make, env), expected)


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize(
    ("name", "wrap"),
    [
        ("NormalizeObservation", lambda i: Monitor(wrappers.NormalizeObservation(gym.make(i)))),
        ("FrameStackObservation", lambda i: wrappers.FrameStackObservation(gym.make(i), 2)),
        ("Halved", lambda i: Halved(gym.make(i))),
        ("RescaleAction", lambda i: rescaled(gym.make(i))),
        ("TransformAction", lambda i: wrappers.TransformAction(gym.make(i), np.negative, None)),
        ("RescaleAction", lambda i: wrappers.vector.RescaleAction(gym.make_vec(i, 2), ZERO, ONE)),
        ("Halved", lambda i: gym.make_vec(i, 2, "sync", wrappers=[Halved])),
        ("RescaleAction", lambda i: make_vec_env(i, 2, wrapper_class=rescaled)),
        ("VecNormalize", lambda i: VecNormalize(JBQAVecEnv(i, 2))),
        ("VecFrameStack", lambda i: VecFrameStack(JBQAVecEnv(i, 2), 3)),
    ],
)
def test_a_wrapper_that_changes_meaning_is_named(agent, name, wrap):
    env_id, make = AGENTS[agent]
    with pytest.raises(ValueError, match=name):
        first_action(make, wrap(env_id))


@pytest.mark.posix
@pytest.mark.parametrize("wrapper", [wrappers.NormalizeObservation, rescaled])
def test_a_wrapper_in_another_process_is_named(wrapper):
    for env in (
        gym.make_vec(ONE_STEP, 1, "async", {"context": "fork"}, [wrapper]),
        SubprocVecEnv([lambda: wrapper(gym.make(ONE_STEP))], "fork"),
    ):
        with pytest.raises(ValueError, match="NormalizeObservation|RescaleAction"):
            first_action(AGENTS["expert"][1], env)
        env.close()


def test_an_agent_that_was_not_told_of_the_wrapper_notices_it():
    with pytest.raises(ValueError, match="not in order of energy"):
        first_action(lambda _: load_policy(config={}), VecNormalize(JBQAVecEnv("JBQA-v0", 8)))


@pytest.mark.parametrize("rule", ["genie", "delayed"])
def test_a_rule_that_reads_the_truth_refuses_another_environments_observation(rule):
    own, other = gym.make(TRACKING), gym.make(TRACKING)
    for _ in ("before its own is reset", "and after"):
        with pytest.raises(ValueError, match="the very one that it plays"):
            TrackingRule(own, rule).predict(other.reset(seed=1)[0])
        own.reset(seed=0)


def trained(env):
    model = PPO("MlpPolicy", env, n_steps=4, batch_size=4, n_epochs=1, seed=0).learn(32)
    model.policy.action_net.weight.data *= 100  # so that its actions follow what it observes
    return model


def test_a_model_is_scored_with_its_own_normalization(labeled, tmp_path):
    env = VecNormalize(JBQAVecEnv(ONE_STEP, 4, seed=0))
    model = trained(env)
    model.save(tmp_path / "m.zip")
    env.save(tmp_path / "n.pkl")
    loaded = PPO.load(tmp_path / "m.zip")

    class ByHand:
        action_space = model.action_space

        def predict(self, observation):
            return model.predict(env.normalize_obs(observation), deterministic=True)

    agents = {
        "live": model,
        "hand": ByHand(),
        "told": AsTrained(loaded, normalize=tmp_path / "n.pkl"),
    }
    lines = compare(labeled, agents, solvers=(), rows=8).summary()
    with pytest.raises(ValueError, match=r"AsTrained\(model, normalize=FILE\)"):
        compare(labeled, {"lost": loaded}, solvers=())
    agents = {"bare": AsTrained(loaded, normalize=False)}
    bare = compare(labeled, agents, solvers=(), rows=8).summary()["bare"]
    assert lines["live"]["ee"] == lines["hand"]["ee"] == lines["told"]["ee"] != bare["ee"]


@pytest.mark.parametrize("wrapper", [wrappers.NormalizeObservation, rescaled])
def test_a_model_behind_a_wrapper_that_cannot_be_repeated_is_refused(labeled, tmp_path, wrapper):
    model = trained(wrapper(gym.make(ONE_STEP)))
    model.save(tmp_path / "m.zip")
    for agent in (model, PPO.load(tmp_path / "m.zip")):
        with pytest.raises(ValueError, match="NormalizeObservation|RescaleAction"):
            compare(labeled, {"mine": agent}, solvers=())


@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: VecFrameStack(make(), 3),
        lambda make: VecNormalize(VecFrameStack(make(), 3)),
        lambda make: VecFrameStack(VecNormalize(make()), 3),
        lambda make: make(wrapper_class=lambda env: wrappers.FrameStackObservation(env, 3)),
    ],
)
def test_a_model_that_stacks_frames_plays_as_in_its_own_environment(tmp_path, wrap):
    options = {"n_antennas": 16, "n_users": 3, "n_chains": 2, "n_steps": 5}
    env = wrap(
        functools.partial(make_vec_env, TRACKING, env_kwargs=options | {"observation": "features"})
    )
    model, expected = trained(env), []
    if normalize := model.get_vec_normalize_env():
        normalize.training = False
    env.seed(0)
    observation = env.reset()
    for _ in range(5):
        observation, _, _, (info,) = env.step(model.predict(observation, deterministic=True)[0])
        expected.append(info["ee"])

    model.save(tmp_path / "m.zip")
    play = functools.partial(compare_trackers, rules=(), episodes=1, seed=0, **options)
    with pytest.raises(ValueError, match="stacks 3 frames of features") as refusal:
        play({"mine": AsTrained(PPO.load(tmp_path / "m.zip"), normalize=False)})
    n_stack = int(re.search(r"n_stack=(\d+)", str(refusal.value))[1])
    told = AsTrained(PPO.load(tmp_path / "m.zip"), normalize=normalize, n_stack=n_stack)
    for plays in list(play({"live": model, "told": told}).plays.values())[:2]:
        np.testing.assert_allclose(plays.ee[0], expected)
