"""Sleeping chains in the model, and in every environment."""

import gymnasium as gym
import numpy as np
import pytest

from jbqa_env import Allocation, InfeasibleError, Problem, evaluate, optimize_power
from jbqa_env.hardware import replay
from jbqa_env.interface.actions import to_pick
from jbqa_oracle import METHODS, Expert, solve
from receiver.textbook import TINY, every_choice, rates_of, watts_of
from support import SMALL, problems, textbook_rates

SLEEP = SMALL | dict(min_bits=0, sleep_power=0.01, snr_db=-5)
SOME_SLEEP = SLEEP | dict(min_bits=[0, 2, 0], max_bits=[2, 4, 6], avg_bits=2)
each_system = pytest.mark.parametrize("settings", [SLEEP, SOME_SLEEP], ids=["all", "some"])
ONE_CHANNEL = ["JBQA-v0", "JBQA-Sequential-v0", "JBQA-Continuous-v0"]


def play(env, act, seed=0):
    """The last reward and info of an episode. `act` takes the observation."""
    (observation, _), is_over = env.reset(seed=seed), False
    while not is_over:
        observation, reward, is_over, _, info = env.step(act(observation))
        assert observation in env.observation_space
    return reward, info


def allocation_in(info):
    return Allocation(info["codewords"], info["bits"], info["powers"], info.get("precoders"))


@pytest.mark.parametrize(
    "settings",
    [{}, dict(oversampling=2, n_subcarriers=2, fairness=1), dict(n_user_antennas=2)]
    + [dict(detector=name) for name in ("zf", "mrc", "sic")],
    ids=str,
)
def test_it_is_a_system_with_fewer_chains_whatever_their_codewords(settings):
    (problem,) = problems(1, **SLEEP, **settings)
    fewer = dict(n_chains=2, min_bits=1, sleep_power=0, baseband_power=0.21, avg_bits=4)
    smaller = Problem(problem.channel, problem.config.replace(**fewer))
    expected = optimize_power(smaller, [3, 1], [4, 2])
    for codewords, bits in (([3, 0, 1], [4, 0, 2]), ([5, 3, 1], [0, 4, 2])):
        found = optimize_power(problem, codewords, bits)
        assert found.powers == pytest.approx(expected.powers, rel=1e-5, abs=1e-12)
        for name, value in vars(evaluate(smaller, expected)).items():
            assert getattr(evaluate(problem, found), name) == pytest.approx(value, 1e-6, 1e-9)


def test_users_with_several_antennas():
    counts = []
    for problem in problems(
        4, **TINY | dict(min_bits=0, sleep_power=0.01, snr_db=-15, n_users=1), n_user_antennas=2
    ):
        solution = solve(problem, "search")
        found, awake = solution.allocation, solution.allocation.bits > 0
        combiner = problem.beams[:, found.codewords[awake]]
        rates = textbook_rates(problem, combiner, found.bits[awake], found.precoders)
        assert solution.ee == pytest.approx(rates.sum() / watts_of(found.bits, found.powers, 0.01))
        powered = (optimize_power(problem, *chains) for chains in every_choice(problem.config))
        assert solution.ee > 0.999 * max(evaluate(problem, each).ee for each in powered)
        counts.append(awake.sum())
    assert min(counts) < 2


def test_only_chains_that_may_sleep_do():
    with pytest.raises(InfeasibleError, match="from 2 to 4 on chain 1"):
        evaluate(*problems(1, **SOME_SLEEP), Allocation([0, 1, 2], [2, 0, 2], [0.01] * 4))
    with pytest.raises(InfeasibleError, match="from 1 to 8"):
        evaluate(*problems(1, **SMALL), Allocation([0, 1, 2], [2, 0, 2], [0.01] * 4))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("baseband_power", [0.2, 0])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        dict(fairness=1),
        dict(detector="zf"),
        dict(detector="sic"),
        dict(n_user_antennas=2),
        dict(min_rate=1, admission_control=True),
        dict(csi_error_db=0, detector_csi="estimate"),
    ],
    ids=str,
)
def test_all_asleep(settings, baseband_power):
    settings = SMALL | settings | dict(min_bits=0, baseband_power=baseband_power)
    env = gym.make("JBQA-Sequential-v0", **settings)
    reward, info = play(env, lambda _: 0)
    score = evaluate(env.unwrapped.problem, allocation_in(info))
    assert reward == info["ee"] == info["active_chains"] == score.objective == score.ee == 0
    assert not info["rates"].any() and score.total_power == pytest.approx(baseband_power)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("avg_bits", [3, 0])
def test_all_asleep_with_every_aid_and_no_watts(avg_bits):
    aids = dict(observation="features", reward="relative", powers="agent", bit_actions="centered")
    system = SMALL | dict(min_bits=0, baseband_power=0, avg_bits=avg_bits)
    env = gym.make("JBQA-Continuous-v0", **aids, **system)
    reward, info = play(env, lambda _: env.action_space.low)
    assert np.isfinite(reward) and info["ee"] == info["active_chains"] == 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", sorted(METHODS))
def test_a_budget_of_no_bits(method):
    solution = solve(*problems(1, **TINY | dict(min_bits=0, avg_bits=0)), method)
    assert solution.ee == 0 and not solution.allocation.bits.any()


@each_system
@pytest.mark.parametrize("env_id", ONE_CHANNEL)
@pytest.mark.parametrize("options", [{}, {"candidates": 4, "observation": "features"}], ids=str)
def test_any_action_is_repaired_and_paid_by_the_equations(env_id, settings, options):
    env, counts = gym.make(env_id, **settings, **options), set()
    env.action_space.seed(1)
    for seed in range(30):
        reward, info = play(env, lambda _: env.action_space.sample(), seed)
        problem, found = env.unwrapped.problem, allocation_in(info)
        watts = watts_of(found.bits, found.powers, 0.01)
        assert reward == pytest.approx(rates_of(problem, found).sum() / watts)
        assert reward == pytest.approx(evaluate(problem, found).ee)  # which checks the limits
        assert info["active_chains"] == np.count_nonzero(found.bits)
        counts.add(int(info["active_chains"]))
    assert len(counts) > 1


def test_repair_does_not_move_an_awake_chain_for_a_sleeping_one():
    _, info = play(gym.make("JBQA-v0", **SLEEP), lambda _: np.array([4, 4, 0, 0, 3, 2]))
    assert info["codewords"].tolist()[1:] == [4, 0] and info["bits"].tolist() == [0, 3, 2]


@pytest.mark.parametrize("min_bits", [0, [0, 1], [1, 0]], ids=str)
def test_the_masks_allow_exactly_the_feasible_allocations(min_bits):
    env = gym.make("JBQA-Sequential-v0", **TINY | dict(min_bits=min_bits, avg_bits=1.5)).unwrapped
    env.reset(seed=0)
    reached = set()
    for first in np.flatnonzero(env.action_masks()):
        env.reset(seed=0)
        env.step(first)
        for second in np.flatnonzero(env.action_masks()):
            env.reset(seed=0)
            _, info = env.step(first), env.step(second)[4]
            assert not info["repaired"]
            reached.add((tuple(info["codewords"]), tuple(info["bits"])))
    feasible = set(every_choice(env.config))
    if env.config.chains_are_alike:
        feasible |= {(codewords[::-1], bits[::-1]) for codewords, bits in feasible}
    assert reached == feasible


@each_system
@pytest.mark.parametrize("env_id", ONE_CHANNEL)
@pytest.mark.parametrize("method", ["search", "qafas"])
def test_an_expert_plays_its_solution(env_id, settings, method):
    env, counts = gym.make(env_id, **settings), []
    expert = Expert(env, method)
    for seed in range(4):
        reward, info = play(env, lambda seen: expert.predict(seen)[0], seed)
        assert reward == pytest.approx(solve(env.unwrapped.problem, method).ee, rel=0.005)
        assert not info["repaired"]
        counts.append(info["active_chains"])
    assert min(counts) < 3


@each_system
def test_an_expert_goes_on_from_a_chain_that_was_put_to_sleep(settings):
    env = gym.make("JBQA-Sequential-v0", **settings)
    config, expert = env.unwrapped.config, Expert(env, "search")
    env.reset(seed=0)
    observation = env.step(to_pick(0, 0, config))[0]
    for _ in range(2):
        observation, reward, _, _, info = env.step(expert.predict(observation)[0])
    rest = [c for c in every_choice(config) if c[0][0] == c[1][0] == 0]
    problem = env.unwrapped.problem
    best = max(evaluate(problem, optimize_power(problem, *chains)).ee for chains in rest)
    assert not info["repaired"] and reward == pytest.approx(best, rel=0.005)


def test_hardware_measures_and_replays(tmp_path):
    options = dict(record=tmp_path / "run", n_pilots=8192, n_data=16384)
    system = SLEEP | dict(quantizer="uniform")
    env, rewards = gym.make("JBQA-v0", receiver="bit-true", receiver_options=options, **system), []
    for bits in ([4, 0, 4], [0, 0, 0], [0, 4, 0]):
        reward, info = play(env, lambda _, bits=bits: np.array([0, 1, 2, *bits]))
        assert reward == pytest.approx(info["model_ee"], rel=0.04)
        assert info["sum_rate"] == pytest.approx(reward * watts_of(bits, info["powers"], 0.01))
        rewards.append(reward)
    for receiver in (None, "bit-true"):
        replayed = replay(tmp_path / "run", receiver)
        assert [score.objective for score in replayed] == pytest.approx(rewards, rel=1e-4)
