"""The detectors, admission control and the noise figure, against their equations."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from jbqa_agents import TorchModel, load_policy
from jbqa_env import (
    Allocation,
    NoEffectWarning,
    Problem,
    SystemConfig,
    draw_channel,
    evaluate,
    optimize_power,
)
from jbqa_env.base.extras import require_alone
from jbqa_env.control.power import control_problems
from jbqa_oracle import METHODS, Expert, solve
from receiver.textbook import assumed_by, converted, filters_of, rates_of, watts_of
from support import SMALL, problems, random_channels

DETECTORS = ["mmse", "zf", "mrc", "sic"]
ESTIMATED = dict(csi_error_db=-5, detector_csi="estimate")
CHAINS = [4, 0, 2], [2, 4, 3]
POWERS = {
    "as many users as chains": [0.01, 0, 0.002, 0.005],
    "more": [0.01, 0.001, 0.002, 0.005],
    "one": [0, 0, 0.004, 0],
}
BAND = dict(n_subcarriers=3, oversampling=2, max_power_dbm=[10, 5, 20, 10])


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(
    "settings", [{}, BAND, {"csi_error_db": -5, "detector_csi": "true"}, {"min_bits": 0}], ids=str
)
def test_rates_follow_the_equations(detector, settings):
    (problem,) = problems(1, **SMALL, **settings, detector=detector)
    bits = [0, 4, 3] if "min_bits" in settings else CHAINS[1]
    for powers in POWERS.values():
        allocation = Allocation(CHAINS[0], bits, powers)
        score, expected = evaluate(problem, allocation), rates_of(problem, allocation)
        assert score.rates == pytest.approx(expected, rel=1e-9, abs=1e-14)
        assert score.ee == pytest.approx(expected.sum() / watts_of(bits, powers), rel=1e-9)
        if not problem.is_estimated:  # The kernel's first iteration scores its start.
            chains = allocation.codewords[None], allocation.bits[None]
            found = control_problems([problem], *chains, start=np.array([powers]), iterations=1)
            assert found.rates[0] == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("detector", DETECTORS[:3])
@pytest.mark.parametrize("settings", [{}, BAND], ids=["flat", "band"])
def test_a_detector_that_is_built_from_the_estimate(detector, settings):
    (problem,) = problems(1, **SMALL, **ESTIMATED, **settings, detector=detector)
    for powers in POWERS.values():
        allocation = Allocation(*CHAINS, powers)
        expected = rates_of(problem, allocation)
        assert evaluate(problem, allocation).rates == pytest.approx(expected, rel=1e-9, abs=1e-14)


def test_a_perfect_estimate_costs_nothing_and_a_given_one_adds_no_noise():
    (known,), allocation = problems(1, **SMALL), Allocation(*CHAINS, POWERS["more"])
    with pytest.warns(NoEffectWarning):
        config = known.config.replace(detector_csi="estimate")
    perfect = Problem(known.channel, config, estimate=known.channel)
    assert evaluate(perfect, allocation).rates == pytest.approx(evaluate(known, allocation).rates)
    rough = Problem(known.channel, config, estimate=known.channel + draw_channel(config, 3) / 4)
    assert evaluate(rough, allocation).rates == pytest.approx(rates_of(rough, allocation))


@pytest.mark.newest
@pytest.mark.parametrize(("detector", "name"), [("mmse", "lmmse"), ("zf", "zf"), ("mrc", "mf")])
def test_rates_are_those_of_sionnas_equalizers(detector, name):
    equalizer = getattr(require_alone("sionna", "phy", "channels").mimo, f"{name}_equalizer")
    allocation = Allocation(*CHAINS, POWERS["as many users as chains"])
    for problem in problems(3, **SMALL, detector=detector, oversampling=2):
        ((_, signals, rest),) = converted(problem, allocation, problem.channel)
        inputs = np.zeros(3, complex), signals[:, allocation.powers > 0], rest
        _, noise = equalizer(*map(torch.tensor, inputs), precision="double")
        rates = evaluate(problem, allocation).rates[allocation.powers > 0]
        assert rates == pytest.approx(np.log2(1 + 1 / noise.numpy()), rel=1e-8)


@pytest.mark.parametrize(
    "settings", [*({"detector": name} for name in DETECTORS), ESTIMATED], ids=str
)
def test_rates_against_a_monte_carlo_run(settings):
    (problem,), count = problems(1, **SMALL, **settings, oversampling=2), 100_000
    allocation = Allocation(*CHAINS, POWERS["as many users as chains"])
    beta, combiner = problem.config.distortion(allocation.bits), problem.beams[:, CHAINS[0]]
    symbols, noise, errors = np.split(random_channels(23, count) / np.sqrt(2), [4, 20])
    channel = problem.channel * np.sqrt(allocation.powers / problem.noise_power)
    inputs = combiner.conj().T @ (channel @ symbols + noise)
    spread = np.sqrt(beta * (1 - beta)) * inputs.std(axis=1)
    outputs = (1 - beta)[:, None] * inputs + spread[:, None] * errors
    (assumed,), measured = assumed_by(problem, allocation), np.zeros(4)
    for k, (u, _) in filters_of(problem.config.detector, *assumed).items():
        correlation = np.abs(np.corrcoef(u.conj() @ outputs, symbols[k])[0, 1])
        measured[k] = -np.log2(1 - correlation**2)
        if problem.config.detector == "sic":
            outputs = outputs - np.outer(assumed[1][:, k], symbols[k])
    assert evaluate(problem, allocation).rates == pytest.approx(measured, abs=0.025)


def test_zero_forcing_keeps_no_more_users_than_awake_chains():
    for problem in problems(6, **SMALL | {"n_users": 9}, detector="zf", min_bits=0):
        for bits in ([3, 3, 3], [3, 0, 3]):
            allocation = optimize_power(problem, [0, 1, 2], bits)
            assert 0 < np.count_nonzero(allocation.powers) <= np.count_nonzero(bits)
            crowded = evaluate(problem, Allocation([0, 1, 2], bits, [0.01] * 9))
            assert 0 < crowded.ee < evaluate(problem, allocation).ee


@pytest.mark.parametrize("settings", [{}, {"csi_error_db": -5}, ESTIMATED], ids=str)
@pytest.mark.parametrize("dials", [[1, 0.5, 0.8, 1], [1, -1, -0.99, 1], [-1] * 4], ids=str)
def test_zero_forcing_takes_an_agents_powers_as_they_are(dials, settings):
    env = gym.make("JBQA-Continuous-v0", powers="agent", detector="zf", **SMALL, **settings)
    env.reset(seed=0)
    action = np.array([1, 1, 1, -1, -1, -1, *[-0.4] * 6, *dials], np.float32)
    _, reward, _, _, info = env.step(action)
    watts = [0.01 * 1e3 ** (dial - 1) * (dial > -1) for dial in dials]
    assert info["powers"] == pytest.approx(watts, rel=1e-5, abs=0)
    rates = rates_of(env.unwrapped.problem, Allocation([0, 1, 2], [3] * 3, info["powers"]))
    assert info["rates"] == pytest.approx(rates, rel=1e-6, abs=1e-12)
    assert reward == pytest.approx(rates.sum() / watts_of([3] * 3, watts), rel=1e-6)


@pytest.mark.parametrize("fairness", [0, 1])
def test_a_user_in_outage_counts_for_nothing_and_halves_the_objective(fairness):
    (plain,), allocation = problems(1, **SMALL), Allocation(*CHAINS, POWERS["more"])
    rates, watts = rates_of(plain, allocation), watts_of(CHAINS[1], POWERS["more"])
    floors = rates * [0.5, 1.01, 1.0005, 2]  # The third is within the margin.
    config = plain.config.replace(min_rate=floors, admission_control=True, fairness=fairness)
    score, served = evaluate(Problem(plain.channel, config), allocation), rates[[0, 2]]
    utility = 2 * np.sqrt(served.prod()) if fairness else served.sum()
    assert (score.objective, score.outage) == (pytest.approx(utility / watts / 4), 2)


def test_admission_control_lowers_the_outage():
    def outage(**settings):
        return sum(solve(p, "qafas").outage for p in problems(6, n_codewords=64, **settings))

    assert outage(min_rate=2) < 0.7 * outage(min_rate=2, admission_control=False)


@pytest.mark.parametrize("fairness", [0, 1, 2])
def test_nobody_is_admitted(fairness):
    settings = SMALL | dict(min_rate=50, admission_control=True, fairness=fairness)
    for method in ("search", "fmp", "leverage"):
        solution = solve(*problems(1, **settings), method)
        assert (solution.objective, solution.outage) == (0, 4) and np.isfinite(solution.ee)
    env = gym.make("JBQA-v0", observation="features", reward="relative", **settings)
    env.reset(seed=0)
    observation, reward, _, _, info = env.step(np.array([0, 1, 2, 2, 2, 2]))
    assert np.isfinite([*observation, reward, info["ee"], *info["rates"], *info["powers"]]).all()


@pytest.mark.parametrize("bandwidth", [1e6, 4e8])
def test_the_noise_figure_sets_the_noise_of_the_link_budget(bandwidth):
    link = SMALL | dict(snr_db=None, sample_rate=bandwidth)
    dbm = -174 + 10 * np.log10(bandwidth) + 7
    (problem,) = problems(1, **link, noise_figure_db=7)
    assert problem.noise_power == pytest.approx(10 ** (dbm / 10) / 1000, rel=1e-12, abs=0)
    envs = (gym.make("JBQA-v0", **link, **s) for s in ({"noise_figure_db": 7}, {"noise_dbm": dbm}))
    ours, theirs = (env.reset(seed=0)[0] for env in envs)
    assert ours == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (dict(detector="lmmse"), "detector.*mmse"),
        (dict(detector_csi="known"), "detector_csi"),
        (dict(min_bits=0, sleep_power=-1), "sleep_power"),
        (dict(min_bits=-1), "min_bits"),
        (dict(snr_db=None, noise_figure_db=7, noise_dbm=-90), "noise_figure_db.*noise_dbm"),
        (dict(detector="sic", **ESTIMATED), "sic.*detector_csi"),
        (dict(admission_control="yes", min_rate=1), "admission_control"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SystemConfig(**settings)


@pytest.mark.parametrize(
    "settings",
    [
        dict(detector_csi="estimate"),
        dict(admission_control=True),
        dict(sleep_power=0.1),
        dict(rate_margin=2),
    ],
    ids=str,
)
def test_an_idle_setting_warns_and_changes_nothing(settings):
    (problem,), allocation = problems(1, **SMALL), Allocation(*CHAINS, POWERS["more"])
    with pytest.warns(NoEffectWarning, match=f"{next(iter(settings))} has no effect"):
        idle = Problem(problem.channel, SystemConfig(**SMALL, **settings))
    assert evaluate(idle, allocation).objective == evaluate(problem, allocation).objective
    assert solve(idle, "leverage").ee == pytest.approx(solve(problem, "leverage").ee, rel=0.01)


@pytest.mark.filterwarnings("ignore::jbqa_agents.UntrainedWarning")
@pytest.mark.parametrize("settings", [{}, {"detector": "zf", "min_bits": 0}], ids=str)
def test_the_truth_leaks_into_no_decision(settings):
    config = SystemConfig(**SMALL, **ESTIMATED, **settings, snr_db=None, noise_dbm=-120)
    estimate = draw_channel(config, 0)
    truths = [estimate + 0.5 * draw_channel(config, seed) for seed in (1, 2)]
    first, second = pair = [Problem(truth, config, estimate=estimate) for truth in truths]
    methods = [name for name in METHODS if name not in ("exact", "fmp-reference", "eigenbeam")]
    deciders = [lambda p, name=name: solve(p, name).allocation for name in methods]
    deciders += [
        lambda p: load_policy("pretrained-2").allocate(p, polish=1),
        lambda p: load_policy("pretrained-trust").allocate(p, 4),
        lambda p: TorchModel(config).allocation(p, torch.arange(6), torch.ones(6)),
    ]
    for decide in deciders:
        one, other = map(decide, pair)
        assert one == other and evaluate(first, one).ee != evaluate(second, other).ee
    for options in ({}, {"observation": "features", "powers": "agent"}):
        env, seen = gym.make("JBQA-Continuous-v0", config=config, **options), []
        for problem in pair:
            observation, _ = env.reset(options={"problem": problem})
            action, _ = Expert(env, "search").predict(observation)
            seen.append([*observation, *action, *env.step(action)[4]["powers"]])
        assert seen[0] == seen[1]


def test_search_plans_for_the_estimated_detector():
    pairs = zip(
        problems(32, 77, csi_error_db=-5, detector_csi="true"),
        problems(32, 77, **ESTIMATED),
        strict=True,
    )
    earned = [
        (evaluate(real, solve(ideal, "search").allocation).ee, solve(real, "search").ee)
        for ideal, real in pairs
    ]
    unplanned, planned = np.mean(earned, axis=0)
    assert planned > 1.06 * unplanned
