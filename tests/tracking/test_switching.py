"""Agents where new beams have a cost, and where chains may sleep."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from jbqa_agents import compare_trackers, load_policy, save_policy
from jbqa_agents.tracker.tracker import Switching
from jbqa_env.base.checks import NoEffectWarning
from jbqa_oracle import TRACKING_RULES, TrackingRule
from jbqa_oracle.tracking.schedule import Rewards, best_path, best_through
from support import DATA, random_channels

ID = "JBQA-Tracking-v1"
SMALL = {"n_antennas": 16, "n_users": 4, "n_chains": 3, "n_steps": 12}
TINY = {"n_antennas": 4, "n_users": 3, "n_chains": 2, "max_bits": 3, "avg_bits": 2, "n_steps": 5}


def play(env, agent, first_actions=(), **start):
    (observation, _), state, steps = env.reset(**start or {"seed": 0}), None, []
    for step in range(env.unwrapped.horizon):
        if step < len(first_actions):
            action = first_actions[step]
        else:
            action, state = agent.predict(observation, state)
        observation, reward, *_, info = env.step(action)
        assert not info["repaired"]
        steps.append((reward, info["codewords"], info["bits"]))
    return tuple(map(np.array, zip(*steps, strict=True)))


def best_return(switch_time, first=None, **options):
    """By trying every action in the environment: after one that has the same beams, or not."""
    env = gym.make(ID, **options).unwrapped
    bits = range(env.config.fewest_bits, 4)
    chains = [
        (beams, levels)
        for beams in itertools.combinations(range(4), 2)
        for levels in itertools.product(bits, bits)
        if sum(levels) <= 4
    ]
    actions = np.array([env.interface.to_action(*map(np.array, each)) for each in chains])
    envs = gym.make_vec(ID, len(chains), **options)
    envs.reset(seed=[0] * len(chains))
    rewards = [envs.step(actions)[1] for _ in range(5)]
    awake = [{beam for beam, level in zip(*each, strict=True) if level} for each in chains]
    kept = np.array([[1 if new <= old else 1 - switch_time for new in awake] for old in awake])
    totals = rewards[0]
    if first is not None:
        totals = np.where((actions == first).all(axis=1), totals, -np.inf)
    for reward in rewards[1:]:
        totals = (totals[:, None] + kept * reward).max(axis=0)
    return totals.max()


@pytest.mark.parametrize(
    ("switch_time", "options"),
    [(0.05, {}), (0.3, {}), (1, {}), (0.1, {"min_bits": 0}), (0.1, {"fairness": 1})],
)
def test_the_genie_earns_what_trying_everything_does(switch_time, options):
    options = TINY | {"speed": 200} | options
    env = gym.make(ID, switch_time=switch_time, **options)
    earned = play(env, TrackingRule(env, "genie"))[0].sum()
    best = best_return(switch_time, **options)
    assert 0.995 * best < earned < best * (1 + 1e-9)


def test_the_genie_takes_over_from_another_agent_after_it_has_planned_the_episode():
    options, first = TINY | {"speed": 200}, [0, 3, 0, 0]
    env = gym.make(ID, switch_time=0.3, **options)
    genie = TrackingRule(env, "genie")
    alone, after = play(env, genie)[0].sum(), play(env, genie, [first])[0].sum()
    assert alone > after == pytest.approx(best_return(0.3, first, **options), rel=5e-3)


def test_the_genie_plans_anew_for_frames_that_only_begin_alike():
    env, frames = gym.make(ID, switch_time=1, **TINY), random_channels(12, 4, 3)
    other, genie = np.concatenate([frames[:2], frames[8:]]), TrackingRule(env, "genie")
    play(env, genie, seed=0, options={"channels": frames[:6]})
    used, fresh = (
        play(env, agent, seed=0, options={"channels": other})[0]
        for agent in (genie, TrackingRule(env, "genie"))
    )
    np.testing.assert_array_equal(used, fresh)


def test_the_genie_plays_a_batch_as_it_does_one_episode_and_on_through_a_reset():
    options = SMALL | {"n_steps": 4, "switch_time": 0.1}
    envs, env = gym.make_vec(ID, 2, **options), gym.make(ID, **options)
    genie, (observations, _), rewards = TrackingRule(envs, "genie"), envs.reset(seed=0), []
    for _ in range(9):
        observations, reward, *_ = envs.step(genie.predict(observations)[0])
        rewards.append(reward[1])
    first = play(env, TrackingRule(env, "genie"), seed=1)[0]
    second = play(env, TrackingRule(env, "genie"), seed=None)[0]
    np.testing.assert_allclose(rewards, [*first, 0, *second])


def test_the_genie_plans_again_where_its_foresight_ends(monkeypatch):
    monkeypatch.setattr("jbqa_env.tracking.world.FORESIGHT", 5)
    env = gym.make(ID, switch_time=0.3, **SMALL)
    genie, hold = (play(env, TrackingRule(env, name))[0].sum() for name in ("genie", "hold"))
    env.reset(seed=0)
    assert len(env.unwrapped.future_gains) == 5 and genie > hold


def test_the_schedule_is_the_best_of_all_paths():
    stream = np.random.default_rng(0)
    kept, first = stream.random((5, 3)), np.array([False, True, False])
    rewards, steps = Rewards(kept, 0.7 * kept), np.arange(5)
    sums = {}
    for path in itertools.product(range(3), repeat=5):
        is_free = [first[path[0]], *(np.diff(path) == 0)]
        sums[path] = (kept[steps, path] * np.where(is_free, 1, 0.7)).sum()
    assert tuple(best_path(rewards, np.eye(3, dtype=bool), first)) == max(sums, key=sums.get)
    held = {
        path: sums[path] for path in sums if path[0] != path[1] == path[2] == path[3] != path[4]
    }
    through = best_through(rewards, first)[0]
    assert through.max() == pytest.approx(max(sums.values()))
    assert max(held.values()) <= through[1, 3] + 1e-12


@pytest.mark.parametrize(
    "options",
    [
        {"blockage_rate": 9, "observation": "features"},
        {"min_bits": 0},
        {"channels": random_channels(20, 16, 4), "axes": "time,antenna,user"},
    ],
)
def test_the_future_gains_come_whatever_the_actions_are(options):
    env = gym.make(ID, **SMALL | options).unwrapped
    env.reset(seed=0)
    env.action_space.seed(0)
    future = env.future_gains
    for step, gains in enumerate(future):
        assert env.steps_left == 12 - step
        np.testing.assert_array_equal(env.future_gains, future[step:])
        env.step(env.action_space.sample())
        np.testing.assert_array_equal(env.true_gains, gains)
    assert len(future) == 12 and len(env.future_gains) == 0


@pytest.mark.parametrize("name", ["delayed", "planner", "thompson", "greedy", "first-candidates"])
def test_a_rule_gains_by_weighing_the_cost_and_ignores_its_margin_without_one(name):
    def earned(switch_time, **options):
        env = gym.make(ID, switch_time=switch_time, **SMALL)
        return play(env, TrackingRule(env, name, **options))[0].sum()

    assert earned(0.6) > earned(0.6, margin=0) and earned(0) == earned(0, margin=9)


def test_the_tracker_beats_hold_under_a_cost_and_the_genie_beats_it():
    policies = {"tracker": load_policy("pretrained-tracker")}
    options = {"n_antennas": 32, "n_users": 6, "n_chains": 4, "n_steps": 50, "speed": 20}
    report = compare_trackers(policies, rules="hold", episodes=3, switch_time=0.3, **options)
    genie, tracker, hold = (report.plays[n].objective.mean() for n in ("genie", "tracker", "hold"))
    assert genie > 1.03 * tracker and tracker > 1.03 * hold


def test_earlier_trackers_decide_as_without_a_cost_and_say_so():
    free, costly = gym.make(ID, **SMALL), gym.make(ID, switch_time=0.3, **SMALL)
    for source in (DATA / "policy2", "pretrained-tracker-1"):
        with pytest.warns(NoEffectWarning, match="pretrained-tracker weighs"):
            tracker = load_policy(source, costly)
        chains = play(free, load_policy(source, free))[1:]
        np.testing.assert_array_equal(play(costly, tracker)[1:], chains)
    np.testing.assert_array_equal(play(free, load_policy("pretrained-tracker", free))[1:], chains)


def test_a_trackers_file_keeps_its_switching(tmp_path):
    tracker = load_policy("pretrained-tracker")
    assert tracker.switching == Switching()  # as `train_tracker` writes it
    for number, tracker.switching in enumerate([Switching(0.2, 3), None]):
        save_policy(tracker, folder := tmp_path / str(number))
        assert load_policy(folder).switching == tracker.switching


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"switch_time": 0.3},
        {"switch_time": 0.3, "fairness": 1, "min_rate": 0.01, "min_bits": (0, 0, 0, 1)},
    ],
)
def test_agents_gain_by_letting_chains_sleep(options):
    system = SMALL | {"n_users": 2, "n_chains": 4, "admission_control": False}
    for name in [*TRACKING_RULES, "pretrained-tracker"]:
        plays = []
        for limits in ({"min_bits": 0} | options, options | {"min_bits": 1}):
            env = gym.make(ID, **system | limits)
            agent = TrackingRule(env, name) if name in TRACKING_RULES else load_policy(name, env)
            plays.append(play(env, agent))
        (rewards, _, bits), (all_awake, _, _) = plays
        if name in ("genie", "planner", "pretrained-tracker"):
            assert (bits == 0).any() and rewards.sum() > all_awake.sum(), name


@pytest.mark.parametrize("name", ["genie", "planner", "greedy", "pretrained-tracker"])
def test_agents_wake_a_receiver_whose_chains_all_sleep(name):
    env = gym.make(ID, min_bits=0, switch_time=0.3, **SMALL | {"n_steps": 3})
    agent = TrackingRule(env, name) if name in TRACKING_RULES else load_policy(name, env)
    rewards = play(env, agent, [[0, 1, 2, 0, 0, 0]])[0]
    assert rewards[0] == 0 < rewards[1:].min()
