"""Every part under every variation: it refuses as the table says, or agrees with `evaluate`."""

import dataclasses
import functools
import json
import re
import tempfile
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
import torch

from jbqa_agents import (
    Architecture,
    EquivariantNetwork,
    Policy,
    TorchModel,
    export_onnx,
    train_imitation,
    train_on_reward,
    train_rl,
)
from jbqa_agents.onnx.agent import OnnxAgent
from jbqa_datasets import generate
from jbqa_env import (
    Allocation,
    CombinerAllocation,
    Problem,
    SystemConfig,
    evaluate,
    open_source,
    optimize_power,
    simulate_link,
)
from jbqa_env.base.checks import number_field
from jbqa_env.control.power import control
from jbqa_env.hardware import Link
from jbqa_env.system.config import FIELDS
from jbqa_env.system.scoring import seen_by
from jbqa_env.system.variations import (
    PARTS,
    SOLVERS,
    Role,
    roles_of,
    settings_that_affect,
    variations_of,
)
from jbqa_oracle import METHODS, solve
from receiver.textbook import TINY, rates_of
from support import DATA

pytestmark = pytest.mark.filterwarnings(
    "ignore::jbqa_agents.UntrainedWarning",
    "ignore:Solution may be inaccurate",
    "ignore::jbqa_env.NoEffectWarning",
)

FORMAT_1 = """
    n_antennas n_users n_codewords n_chains avg_bits min_bits max_bits snr_db kappa quantizer
    codebook n_paths cell_radius min_distance shadowing_db max_power_dbm noise_dbm baseband_power
    rf_chain_power switch_power lna_power phase_shifter_power adc_step_energy sample_rate
"""


def root_sum(rates, watts):
    return (rates**0.5).sum(-1) / watts


BASE = TINY | dict(avg_bits=2, snr_db=0, detector_csi="true", admission_control=False)
EXAMPLES = {
    "unequal limits": dict(max_power_dbm=[5, 10, 15], max_bits=[2, 3]),
    "power model": dict(amplifier_efficiency=0.3, user_circuit_power=0.05, adc_power=[0.1, 0.2, 1]),
    "channel model": dict(carrier_frequency=6e10),
    "fairness": dict(fairness=0.5),
    "minimum rates": dict(min_rate=0.2),
    "own objective": dict(objective=root_sum),
    "codebook": dict(oversampling=2),
    "estimate": dict(csi_error_db=-10),
    "wideband": dict(n_subcarriers=2),
    "user antennas": dict(n_user_antennas=2),
    "receiver constants": dict(snr_db=None, noise_figure_db=3, sample_rate=3e7, sleep_power=0.01),
    "sleeping chains": dict(min_bits=0),
    "other detectors": dict(detector="zf"),
    "estimated detector": dict(detector_csi="estimate"),
    "admission control": dict(admission_control=True),
    "user weights": dict(user_weights=[0.5, 2, 1]),
}
PARTNERS = {"estimated detector": "estimate", "admission control": "minimum rates"}
SEVERAL_ANTENNAS, TRAINING = "A user with several antennas", "Training or exporting a policy"
OPTIONS = {
    **{name: {"effort": 0.05} for name, method in METHODS.items() if "effort" in method.options},
    "fmp": {"starts": 1},
    "shc": {"starts": 1},
    "fmp-reference": {"settings": {"max_outer": 1, "max_inner": 1}},
    "exact": {"max_nodes": 100},
}
CHAINS = [2, 0], [2, 2]


def settings_for(names, **changes):
    return BASE | {k: v for name in names for k, v in EXAMPLES[name].items()} | changes


def draw_systems():
    """Each variation alone and with what gives it an effect, and then random combinations."""
    yield from (([name], {}) for name in EXAMPLES)
    yield from ((list(pair), {}) for pair in PARTNERS.items())
    stream = np.random.default_rng(0)
    for index in range(12):
        # Half are within what one part takes, or else the narrow parts would refuse them all.
        narrow = [SEVERAL_ANTENNAS, "Tracking", "A hardware receiver"][index % 3]
        offered = sorted(PARTS[narrow] if index % 2 else set(EXAMPLES) - {"user antennas"})
        names = stream.choice(offered, 4, replace=False).tolist()
        names += [PARTNERS[name] for name in names if name in PARTNERS]
        detectors = ["zf", "mrc"] if "estimated detector" in names else ["mrc", "sic"]
        changes = {"detector": str(stream.choice(detectors))} if "other detectors" in names else {}
        yield sorted(set(names)), changes
    yield [name for name in EXAMPLES if name not in ("user antennas", "own objective")], {}


SYSTEMS = list(draw_systems())


def problem_in(config):
    return open_source(config).problems(1, seed=3)[0]


def policy_in(config):
    torch.manual_seed(0)
    return Policy(EquivariantNetwork(Architecture(4, 1, min_bits=0)), config)


def assert_agrees(problem, allocation, objective):
    """The objective is `evaluate`'s, whose rates are the textbook's."""
    score, config = evaluate(problem, allocation), problem.config
    assert objective == pytest.approx(score.objective, rel=1e-6, abs=1e-6)
    if config.n_user_antennas == 1:
        assert score.rates == pytest.approx(rates_of(problem, allocation), rel=1e-6, abs=1e-9)


def solve_with(name, config):
    problem = problem_in(config)
    solution = solve(problem, name, **OPTIONS.get(name, {}))
    assert_agrees(problem, found := solution.allocation, solution.objective)
    assert solution.ee > 0 or config.admits
    # What the solver has planned with is the kernel's score on all that it knows.
    stack, codewords = seen_by(known := problem.as_known(), found)
    sent = found.powers if config.n_user_antennas == 1 else found.precoders
    start = dict(start=sent[None], iterations=1, front_end=found.front_end)
    planned = control(stack, codewords[None], found.bits[None], **start).objective[0]
    assert planned == pytest.approx(evaluate(known, found).objective, rel=1e-5, abs=1e-6)


def step(env, predict=None):
    observation, _ = env.reset(seed=0)
    env.action_space.seed(1)
    action = predict(observation)[0] if predict else env.action_space.sample()
    _, reward, _, _, info = env.step(action)
    allocation = Allocation(info["codewords"], info["bits"], info["powers"], info.get("precoders"))
    assert_agrees(env.unwrapped.problem, allocation, reward)


def play(env_id, config, **options):
    step(gym.make(env_id, config=config, disable_env_checker=True, **options))


def act(policy, config):
    policy.config = env = gym.make("JBQA-v0", config=config, disable_env_checker=True)
    step(env, policy.predict)


def measure(config):
    """Through a link that was opened for the paper's system."""
    problem = problem_in(config.replace(quantizer="uniform"))
    link = Link("bit-true", SystemConfig(**BASE), n_pilots=4096, n_data=16384)
    allocation = optimize_power(problem, *CHAINS)
    measured = link.measure(problem, allocation, np.random.default_rng(0))
    score = evaluate(problem, allocation)
    assert measured.total_power == pytest.approx(score.total_power)
    assert measured.rates == pytest.approx(score.rates, abs=0.08)
    assert measured.objective == pytest.approx(score.objective, rel=0.2, abs=0.01)


def simulate(config):
    """One user's QPSK has about the errors that its rate predicts."""
    problem, size = problem_in(config.replace(quantizer="uniform")), config.n_user_antennas
    precoders = np.sqrt([0, 0.003, 0])[:, None, None] * np.eye(size) / size
    allocation = Allocation([0, 1], [2, 2], precoders=precoders)
    ber = simulate_link(problem, allocation, symbols=4000).ber[1]
    sinr = 2 ** evaluate(problem, allocation).rates[1] - 1
    assert ber == pytest.approx(torch.special.ndtr(-torch.tensor(sinr**0.5)).item(), abs=0.04)


def combine(config):
    combiner = np.exp(1j * np.outer(range(8), [0.3, 1])) / np.sqrt(8)
    allocation = CombinerAllocation(combiner, [2, 2], [0.003, 0, 0.001])
    assert_agrees(
        problem := problem_in(config), allocation, evaluate(problem, allocation).objective
    )


def differentiate(config):
    model, powers = TorchModel(config).double(), [0.003, 0.002, 0.001]
    batch, rows = next(model.batches(1, seed=0)), ([1, 0, 1, 0], [2] * 4, powers)
    inputs = (torch.tensor([row], dtype=torch.float64) for row in rows)
    value = model(batch.true_gains, *inputs, batch.noise, estimate=batch.gains, errors=batch.errors)
    assert_agrees(batch.problems[0], Allocation(*CHAINS, powers), value.item())


def train(config):
    with tempfile.TemporaryDirectory() as out:
        sizes = dict(steps=1, batch_size=1, width=2, rounds=1)
        policy = train_on_reward(out, config=config, **sizes)
    act(policy, config)


def imitate(config):
    """The first dataset is of the paper's system."""
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "a.h5"), Path(folder, "b.h5")
        for path, system in zip(paths, (SystemConfig(**BASE), config), strict=True):
            generate(path, system, 1, solvers="rhc", workers=1, seed=0).close()
        policy = train_imitation(paths, Path(folder, "run"), epochs=1, width=2, rounds=1)
    act(policy, config)


def reinforce(config):
    with tempfile.TemporaryDirectory() as out:
        sizes = dict(steps=1, num_envs=2, batch_size=64, width=2, rounds=1)
        policy = train_rl("ppo", out, config=config, **sizes)
    act(policy, config)


def export(config):
    with tempfile.TemporaryDirectory() as folder:
        export_onnx(policy_in(config), path := Path(folder, "policy.onnx"))
        agent = OnnxAgent(path)
    step(gym.make("JBQA-v0", config=config, disable_env_checker=True), agent.predict)


def track(config):
    settings = {k: v for k, v in vars(config).items() if k != "n_codewords"}
    env = gym.make("JBQA-Tracking-v1", disable_env_checker=True, **settings)
    step(env)


def serve_traffic(config):
    settings = {k: v for k, v in vars(config).items() if k != "n_codewords"}
    settings |= {"arrival_rate": 1e5, "wake_time": 0, "delay_price": 0, "max_bits": 3}
    env = gym.make("JBQA-Traffic-v0", disable_env_checker=True, **settings)
    env.reset(seed=0)
    env.step([2, 0, 1, 1])
    _, reward, _, _, info = env.step([2, 0, 1, 1])
    allocation = Allocation(info["codewords"], info["bits"], info["powers"])
    score = evaluate(env.unwrapped.problem, allocation)
    assert [-reward, *info["rates"]] == pytest.approx([score.total_power, *score.rates])


def on_a_device(config):
    envs = gym.make_vec("JBQA-v0", 1, device="cpu", config=config).unwrapped
    envs.reset(seed=0)
    _, rewards, _, _, info = envs.step([[2, 0, 1, 1]])
    expected = evaluate(
        problem := envs.problem(0), optimize_power(problem, [2, 0], info["bits"][0])
    )
    assert rewards.item() == pytest.approx(expected.objective, rel=1e-4)


# Each way into a part, after the parts whose rules it has to keep.
ENTRANCES = {
    **{name: ([name], functools.partial(solve_with, name)) for name in SOLVERS},
    "env": (["An environment"], functools.partial(play, "JBQA-v0")),
    "powers": (["powers='agent'"], functools.partial(play, "JBQA-Continuous-v0", powers="agent")),
    "device": (["A batch on a device"], on_a_device),
    "tracking": (["Tracking"], track),
    "traffic": (["Traffic"], serve_traffic),
    "opening a link": (["A hardware receiver"], lambda config: Link("bit-true", config).close()),
    "measuring": (["A hardware receiver"], measure),
    "simulate_link": (["simulate_link"], simulate),
    "combiner": (["A receiver without a codebook"], combine),
    "policy": (["A policy"], lambda config: act(policy_in(config), config)),
    "TorchModel": (["TorchModel"], differentiate),
    "train_on_reward": (["train_on_reward", "A policy"], train),
    "imitation": ([TRAINING, "A policy"], imitate),
    "ppo": ([TRAINING, "A policy"], reinforce),
    "export": ([TRAINING, "A policy"], export),
}


@pytest.fixture(autouse=True)
def no_learning_curve(monkeypatch):
    monkeypatch.setattr("jbqa_agents.training.run.Run._plot", lambda run: None)


def assert_refuses(attempt, parts, variations):
    """In one line, that names one of these parts and a setting of one of these variations."""
    roles = roles_of(SystemConfig).items()
    settings = [name for name, role in roles if role.variation in variations]
    settings += ["min_bits"] * ("sleeping chains" in variations)
    settings = "|".join(settings + ["m.._bits|max_power_dbm"] * ("unequal limits" in variations))
    with pytest.raises(
        ValueError, match=rf"^({'|'.join(map(re.escape, parts))}) .*({settings})"
    ) as e:
        attempt()
    assert "\n" not in str(e.value)


def test_every_part_and_variation_is_tried():
    tried = {part for parts, _ in ENTRANCES.values() for part in parts}
    assert tried | {SEVERAL_ANTENNAS, "Scoring"} == {*PARTS}
    assert SOLVERS.keys() == METHODS.keys() and EXAMPLES.keys() == PARTS["Scoring"]
    for names, changes in SYSTEMS:
        assert variations_of(SystemConfig(**settings_for(names, **changes))).keys() == set(names)


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_a_part_refuses_as_the_table_says_or_agrees_with_evaluate(entrance):
    parts, attempt = ENTRANCES[entrance]
    for names, changes in SYSTEMS:
        print(names, changes)  # A failure then shows its system.
        run = functools.partial(attempt, SystemConfig(**settings_for(names, **changes)))
        if refusing := [part for part in parts if set(names) - PARTS[part]]:
            assert_refuses(run, refusing, set(names) - set.intersection(*map(PARTS.get, parts)))
        elif entrance != "export":  # That takes seconds, so it has a test of its own.
            run()


def test_an_export_agrees_with_evaluate_under_all_that_it_supports():
    names = sorted(PARTS[TRAINING] & PARTS["A policy"] - {"own objective"})
    export(SystemConfig(**settings_for(names)))


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_the_table_alone_decides(entrance, monkeypatch):
    """So a part that takes everything today will still refuse the next variation."""
    parts, attempt = ENTRANCES[entrance]
    config = SystemConfig(**settings_for(["power model"]))
    for part in parts:
        with monkeypatch.context() as patch:
            patch.setitem(PARTS, part, PARTS[part] - {"power model"})
            assert_refuses(functools.partial(attempt, config), [part], ["power model"])


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != "user antennas"])
def test_users_with_several_antennas(name):
    def run():
        play("JBQA-v0", SystemConfig(**settings_for([name, "user antennas"])))

    if name in PARTS[SEVERAL_ANTENNAS]:
        run()
    else:
        assert_refuses(run, [SEVERAL_ANTENNAS], [name])


def test_an_estimate_that_is_given_is_refused_like_one_that_is_drawn():
    channel = problem_in(config := SystemConfig(**BASE)).channel
    with pytest.raises(ValueError, match="^exact does not support the estimate"):
        solve(Problem(channel, config, estimate=channel), "exact")
    with pytest.raises(ValueError, match=f"^{SEVERAL_ANTENNAS} does not support the estimate"):
        Problem(both := np.tile(channel, 2), config.replace(n_user_antennas=2), estimate=both)


def test_tracking_refuses_subcarriers_before_it_asks_a_file_for_them():
    with pytest.raises(ValueError, match="^Tracking does not support n_subcarriers"):
        gym.make("JBQA-Tracking-v1", channels=np.ones((3, 5, 64, 12), complex), n_subcarriers=9)


def test_every_setting_that_format_1_lacks_belongs_to_a_variation():
    with h5py.File(DATA / "format1.h5") as file:
        assert list(json.loads(file.attrs["config"])) == FORMAT_1.split()
    later = {name for name, role in roles_of(SystemConfig).items() if role.variation}
    assert set(FIELDS) - set(FORMAT_1.split()) == later


def test_a_new_setting_is_refused_until_it_is_declared_and_scored():
    def system_with(**facts):
        field = "cell_weight", float, number_field(1.0, 0, 9, "", **facts)
        options = dict(bases=(SystemConfig,), frozen=True, kw_only=True)
        return dataclasses.make_dataclass("Weighted", [field], **options)

    with pytest.raises(TypeError, match="cell_weight must declare its role"):
        system_with()()
    weighted = system_with(role=Role("objective", "weights"))
    assert "cell_weight" in settings_that_affect(weighted(), "objective")
    with pytest.raises(ValueError, match="Scoring does not support cell_weight"):
        weighted(cell_weight=2)
