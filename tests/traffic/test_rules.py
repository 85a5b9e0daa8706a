"""The rules, the learned controller, and their comparison."""

import csv

import gymnasium as gym
import numpy as np
import pytest

import jbqa
from jbqa_oracle.runner.predictors import play_episode
from jbqa_oracle.traffic.control import Deviation, Scheme, Station, simulate
from jbqa_oracle.traffic.modes import Menu

ID = "JBQA-Traffic-v0"
SMALL = {"n_antennas": 16, "n_users": 4, "n_chains": 3, "n_steps": 40, "arrival_rate": 200}


@pytest.fixture(scope="module")
def report():
    policies = {"learned": "pretrained-traffic"}
    return jbqa.compare_episodes(ID, policies, episodes=4, n_steps=300, seed=7)


def test_the_rules_and_the_controller_keep_their_order(report):
    costs = {name: row["cost"] for name, row in report.summary().items()}
    order = "foresight learned shortest-first max-weight always-on"
    assert sorted(costs, key=costs.get) == order.split()
    assert costs["always-on"] > 1.3 * costs["shortest-first"]
    assert report.summary()["always-on"]["active_chains"] == 8


def test_a_share_is_the_references_cost_over_the_methods(report):
    own, reference = (report.results[name]["cost"] for name in ("max-weight", "foresight"))
    assert report.share("max-weight")[0] == pytest.approx((reference / own).mean())
    assert report.lead("max-weight", "foresight", "cost")[0] > 0
    assert own[0] == pytest.approx(-report.plays["max-weight"].objective.mean(axis=1))


def test_the_rules_simulation_has_the_environments_costs():
    """It leaves out only the last fitting of a mode, which makes a decision a little better."""
    env = gym.make(ID, n_steps=300)
    rule, played, simulated = jbqa.TrafficRule(env), [], []
    for seed in range(4):
        env.reset(seed=seed)
        inner = env.unwrapped
        start = Menu.of(inner.shown_gains, inner.config), inner.settings.flow_in(inner.config)
        state = Scheme(**rule.options), Station.of(inner.config), inner.arrival_key
        simulated.append(simulate(*start, *state, 300, Deviation()))
        inner.np_random = np.random.default_rng(seed)
        played.append(-sum(step.reward for step in play_episode(rule, env)))
    assert played == pytest.approx(simulated, rel=0.06)


def test_a_rule_plays_a_batch_as_it_plays_single_environments():
    envs, env = gym.make_vec(ID, 2, n_steps=30), gym.make(ID, n_steps=30)
    rule, (observations, _) = jbqa.TrafficRule(envs, "foresight"), envs.reset(seed=3)
    rewards = []
    for _ in range(30):
        observations, reward, *_ = envs.step(rule.predict(observations)[0])
        rewards.append(reward[1])
    env.unwrapped.np_random = np.random.default_rng(4)
    alone = play_episode(jbqa.TrafficRule(env, "foresight"), env)
    assert [step.reward for step in alone] == pytest.approx(rewards)


def test_a_timer_runs_out_without_any_state_from_the_caller():
    env = gym.make(ID, arrival_rate=150)
    rule, (observation, _), counts = jbqa.TrafficRule(env), env.reset(seed=0), []
    for _ in range(300):
        observation, *_, info = env.step(rule.predict(observation)[0])
        counts.append(info["active_chains"])
    assert rule.options["timer"] > 1 and (np.diff(counts) < 0).any()


def test_a_rule_uses_the_bits_of_sleeping_chains_within_the_budget():
    env = gym.make(ID, avg_bits=1, n_steps=200)
    env.unwrapped.np_random = np.random.default_rng(0)
    options = jbqa.TrafficRule(gym.make(ID, arrival_rate=150)).options
    bits = np.array([s.info["bits"] for s in play_episode(jbqa.TrafficRule(env, **options), env)])
    assert bits.max() >= 3 and bits.sum(axis=1).max() == 8


def test_a_controller_gets_no_score_on_the_users_that_it_was_trained_on(workdir):
    short = {"n_steps": 5, "channels": "munich-train"}
    jbqa.train_traffic("first", steps=1, batch_size=1, **short)
    jbqa.train_traffic("second", steps=1, batch_size=1, n_steps=5, init="first")
    with pytest.raises(ValueError, match="trained on these channels"):
        jbqa.compare_episodes(ID, {"mine": "second"}, rules="always-on", episodes=1, **short)


def test_a_higher_price_of_delay_buys_less_delay_with_more_power(workdir):
    def strongest(problem):
        return np.argsort(-(np.abs(problem.gains) ** 2) @ problem.config.weights)[:3], [3] * 3

    options = {"rules": "shortest-first", "episodes": 3, "delay_prices": [3], "speeds": [20]}
    policies = {"mine": strongest, "solver": "leverage"}
    jbqa.compare_episodes(ID, policies, **options, **SMALL, delay_price=0.02).save("out")
    with (workdir / "out" / "power-against-delay.csv").open() as file:
        cheap, dear = (row for row in csv.DictReader(file) if row["method"] == "shortest-first")
    assert float(dear["delay"]) < float(cheap["delay"])
    assert float(dear["total_power"]) > float(cheap["total_power"])
    assert len(list(workdir.glob("out/*.png"))) == 3


def test_without_traffic_there_is_no_delay(workdir):
    report = jbqa.compare_episodes(ID, rules="always-on", episodes=2, **SMALL | {"arrival_rate": 0})
    report.save("out")
    assert report.summary()["always-on"]["delay"] is None
    assert report.summary()["foresight"]["active_chains"] == 0


@pytest.mark.parametrize(
    ("env_id", "method", "cause"),
    [
        (ID, "pretrained", "pretrained-traffic"),
        (ID, "pretrained-tracker", "Tracking"),
        (ID, "hold", "Tracking"),
        ("JBQA-Tracking-v1", "max-weight", "JBQA-Traffic-v0"),
        ("JBQA-v0", "pretrained-traffic", "JBQA-Traffic-v0"),
    ],
)
def test_a_method_of_another_kind_is_refused(env_id, method, cause):
    with pytest.raises(ValueError, match=cause):
        jbqa.compare_episodes(env_id, {"mine": method}, episodes=1)


def test_training_lowers_the_cost_and_its_result_loads(workdir):
    env = gym.make(ID, **SMALL)

    def cost_after(steps):
        jbqa.train_traffic(f"run{steps}", steps=steps, batch_size=2, delay_price=0.2, **SMALL)
        controller = jbqa.load_policy(f"run{steps}", env)
        env.unwrapped.np_random = np.random.default_rng(0)
        return -sum(step.reward for _ in range(16) for step in play_episode(controller, env))

    assert cost_after(200_000) < 0.98 * cost_after(1)


def test_the_suite_scores_a_stored_episode_as_it_was_played(workdir):
    result = jbqa.run_suite("shortest-first", "traffic-v1", quick=True)
    result.save("mine.npz")
    task = jbqa.load_task("traffic-v1")
    env = task.make_env()
    env.unwrapped.np_random = task.stream(2)
    cost = -np.mean([step.reward for step in play_episode(jbqa.TrafficRule(env), env)])
    share = jbqa.check_result("mine.npz").shares("traffic-v1")[0, 2]
    assert share == pytest.approx(-task.reference[2] / cost) and 0.7 < share < 1
