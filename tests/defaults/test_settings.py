"""Settings that are left out follow those that are given: in Python, in flags and in files."""

import copy
import json
import pickle

import gymnasium as gym
import h5py
import minari
import numpy as np
import pytest

from jbqa_agents import TorchModel, compare_trackers, export_episodes, sweep
from jbqa_datasets import export_minari, generate, open_dataset, verify
from jbqa_env import Problem, SystemConfig, draw_channel, evaluate, open_source, optimize_power
from jbqa_env.hardware import BitTrueReceiver
from jbqa_oracle import solve, solve_many
from support import DATA, SMALL, SMALL_FLAGS, problems

pytestmark = pytest.mark.filterwarnings("error::jbqa_env.NoEffectWarning")

FOLLOWING = [
    ({"csi_error_db": -5}, {"detector_csi": "estimate"}),
    ({"min_rate": 2}, {"admission_control": True}),
    ({"min_rate": 1, "csi_error_db": -20}, {"rate_margin": 2}),
    ({"noise_dbm": -100}, {"snr_db": None}),
    ({"noise_figure_db": 7}, {"snr_db": None}),
]


def labeled(path, **settings):
    return generate(path, open_source(**SMALL | settings), 3, solvers="rhc", seed=0)


def as_flags(settings):
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in settings.items())


@pytest.mark.parametrize(("given", "followed"), FOLLOWING, ids=str)
def test_every_way_to_give_a_setting_resolves_alike(given, followed, jbqa, workdir):
    plain, data = SystemConfig(**SMALL), labeled("plain.h5")
    (workdir / "c.toml").write_text("".join(f"{k} = {v}\n" for k, v in (SMALL | given).items()))
    line = "--samples 1 --solvers rhc"
    jbqa(f"generate flags.h5 {line} {' '.join(SMALL_FLAGS)} {as_flags(given)}")
    jbqa(f"generate toml.h5 {line} --config c.toml")
    jbqa(f"generate both.h5 {line} --config plain.h5 {as_flags(given)}")
    bases = [plain, plain.at_snr(10), data.config, SystemConfig.from_json(plain.to_json())]
    bases += [copy.copy(plain), pickle.loads(pickle.dumps(plain))]
    found = [
        SystemConfig(**SMALL, **given),
        *(base.replace(**given) for base in bases),
        *(open_source(base, **given).config for base in (plain, plain.to_dict(), "plain.h5")),
        open_source("c.toml").config,
        open_source(channels="plain.h5", **given).config,
        data.make_env(**given).unwrapped.config,
        gym.make_vec("JBQA-v0", 2, config=plain, **given).unwrapped.config,
        *(open_dataset(f"{name}.h5").config for name in ("flags", "toml", "both")),
    ]
    assert found == [SystemConfig(**SMALL, **given, **followed)] * len(found)
    assert {name: getattr(found[0], name) for name in followed} == followed


def test_what_is_given_stays_and_what_followed_goes_on_following(tmp_path):
    chosen = {"admission_control": False, "detector_csi": "true", "rate_margin": 0}
    leaders = {"min_rate": 1, "csi_error_db": -9}
    stored = labeled(tmp_path / "d.h5", **leaders, **chosen).config
    for config in (SystemConfig(**chosen).replace(**leaders), stored.replace(min_rate=2)):
        assert {name: getattr(config, name) for name in chosen} == chosen
    assert SystemConfig(**leaders).replace(min_rate=0, csi_error_db=None) == SystemConfig()
    assert SystemConfig(snr_db=3).at_snr(-4).replace(n_users=5).snr_db == -4
    assert SystemConfig(snr_db=3).replace(noise_dbm=-90).snr_db is None


def test_a_file_that_leaves_a_setting_out_has_the_old_default():
    with h5py.File(DATA / "format3.h5") as file:
        stored = json.loads(file.attrs["config"])
    assert {"csi_error_db", "min_rate"} <= stored.keys() and "detector_csi" not in stored
    data = open_dataset(DATA / "format3.h5")
    configs = [data.config, data.problem(0).config, data.make_env().unwrapped.config]
    configs += [open_source(data.path).config, open_source(channels=data.path).config]
    for config in configs:
        assert (config.detector_csi, config.admits, config.rate_margin) == ("true", False, 0)
    assert not list(verify(data))


def test_an_estimate_of_ones_own_is_all_that_the_detector_knows():
    truth, error = (draw_channel(SystemConfig(), seed) for seed in (0, 1))

    def ee(**settings):
        problem = Problem(truth, SystemConfig(**settings), estimate=truth + 0.5 * error)
        return evaluate(problem, optimize_power(problem, range(8), [3] * 8)).ee

    assert ee() < 0.9 * ee(detector_csi="true")
    with pytest.raises(ValueError, match="csi_error_db, or .* rate_margin=0"):
        ee(min_rate=1)
    assert ee(min_rate=1, rate_margin=0) > 0


@pytest.mark.parametrize("error_db", [-40, -20])
@pytest.mark.parametrize("method", ["search", "qafas"])
def test_minimum_rates_keep_a_margin_for_the_estimate(method, error_db):
    def outage(**settings):
        cases = problems(8, n_codewords=64, min_rate=0.5, **settings)
        return np.mean([each.outage for each in solve_many(cases, method)])

    known = outage()
    assert (
        outage(csi_error_db=error_db) < known + 0.5 < outage(csi_error_db=error_db, rate_margin=0)
    )


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: gym.make("JBQA-Tracking-v1", min_rate=1), "admission_control=False"),
        (lambda: gym.make("JBQA-v0", receiver="bit-true", csi_error_db=0), 'detector_csi="true"'),
        (lambda: SystemConfig(detector="sic", csi_error_db=0), 'detector_csi="true"'),
        (lambda: solve(*problems(1, min_rate=1), "fmp-reference"), "min_rate"),
    ],
)
def test_a_part_that_cannot_follow_says_what_to_pass(make, advice):
    with pytest.raises(ValueError, match=advice):
        make()


def test_a_receiver_meets_a_model_of_its_own_converters(tmp_path):
    def quantizer(**settings):
        return gym.make("JBQA-v0", receiver="bit-true", **settings).unwrapped.config.quantizer

    labeled(path := tmp_path / "d.h5").close()
    assert quantizer() == quantizer(config=SystemConfig()) == quantizer(config=path) == "uniform"
    assert (
        quantizer(quantizer="paper") == quantizer(config=SystemConfig(quantizer="paper")) == "paper"
    )
    env = gym.make("JBQA-v0", receiver="bit-true", avg_bits=1)
    env.reset(seed=0)
    info = env.step(env.unwrapped.interface.to_action(range(8), [1] * 8))[-1]
    assert info["ee"] == pytest.approx(info["model_ee"], rel=0.08)


@pytest.mark.parametrize("role", ["channels", "config"])
def test_a_dataset_brings_its_settings(role, jbqa):
    data = labeled("d.h5", min_bits=0, n_subcarriers=2, kappa=0.5, snr_range=(-20, 0))
    source = open_source(**{role: "d.h5"})
    assert (source.config, source.snr_range) == (data.config, (-20, 0))
    for change in ({"snr_db": 5}, {"noise_dbm": -90}):
        changed = open_source(**{role: "d.h5"}, **change)
        assert (changed.config, changed.snr_range) == (data.config.replace(**change), None)
    jbqa(f"generate again.h5 --{role} d.h5 --samples 3 --solvers rhc")
    again = open_dataset("again.h5")
    assert (again.config, again.settings["snr_range"]) == (data.config, [-20, 0])
    for grid in ("snr_db=0,5", "noise_dbm=-90,-80"):
        jbqa(f"sweep --vary {grid} --{role} d.h5 --samples 1 --solvers rhc --out {grid}")
    assert open_source(data).snr_range == (-20, 0)
    env = data.make_env(snr_db=5)
    env.reset(seed=0)
    assert env.unwrapped.problem.config.snr_db == 5


def test_a_config_changes_a_datasets_settings_and_another_dataset_replaces_them(tmp_path):
    low, usual = labeled(tmp_path / "a.h5", snr_db=-10, kappa=0.5), labeled(tmp_path / "b.h5")
    some = SystemConfig(**SMALL, kappa=0.2)
    assert open_source(some, channels=low.path).config == some.replace(snr_db=-10)
    for whole in (usual.path, usual.config):
        assert open_source(whole, channels=low.path).config == usual.config
    with pytest.raises(ValueError, match="kappa=0.5, but this model has 1"):
        next(TorchModel(SystemConfig(**SMALL)).batches(2, channels=low.path))
    with pytest.raises(ValueError, match="snr_db"):
        sweep({"max_power_dbm": [0, 9]}, channels=usual.path, samples=1)


def test_power_control_in_tracking_knows_the_pilots_alone():
    env = gym.make("JBQA-Tracking-v1", n_pilots=1, snr_db=-10).unwrapped
    env.reset(seed=0)
    _, reward, _, _, info = env.step(env.interface.to_action(range(8), [3] * 8))
    measured = Problem.from_gains(env.shown_gains, env.config)
    planned = optimize_power(measured, info["codewords"], info["bits"])
    assert info["powers"] == pytest.approx(planned.powers)
    assert reward == pytest.approx(evaluate(env.problem, planned).ee)


@pytest.mark.filterwarnings("ignore:.*out of date")
def test_a_stored_spec_of_tracking_v0_keeps_the_true_gains():
    spec = copy.deepcopy(gym.spec("JBQA-Tracking-v0"))
    spec.kwargs = {}  # as releases before power_csi stored it
    assert gym.make(spec).unwrapped.settings.power_csi == "true"


def test_an_export_recovers_every_setting_and_asks_for_its_receiver(workdir, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir))
    data = labeled("d.h5", csi_error_db=-5, detector_csi="true", snr_range=(0, 5))
    export_minari(data, "labels-v0")
    source = minari.load_dataset("labels-v0").recover_environment().unwrapped.source
    assert (source.config, source.snr_range) == (data.config, (0, 5))

    tiny = {"n_antennas": 8, "n_users": 2, "n_chains": 2, "n_steps": 2}
    report = compare_trackers(rules="hold", episodes=1, seed=0, receiver=BitTrueReceiver(), **tiny)
    export_episodes(report, "hold", "board-v0")
    stored = minari.load_dataset("board-v0")
    with pytest.raises(ValueError, match="measured through a BitTrueReceiver"):
        stored.recover_environment()
    env = stored.recover_environment(receiver=BitTrueReceiver())
    env.reset(seed=0)
    assert [env.step(each)[1] for each in stored[0].actions] == list(stored[0].rewards)
