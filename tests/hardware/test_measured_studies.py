"""Datasets, reports, sweeps, batches and training through a receiver."""

import json
import runpy
import sys

import gymnasium as gym
import h5py
import numpy as np
import pytest

import jbqa
from jbqa import sweep
from jbqa.hardware import BitTrueReceiver, DeviceError, Impairments, Link
from support import ROOT, SMALL, SMALL_FLAGS, assert_lockstep, device

CONFIG = jbqa.SystemConfig(**SMALL, quantizer="uniform")
SHORT = {"n_pilots": 256, "n_data": 512}
FAULTY = SHORT | {"impairments": {"noise": [0, 0.2, 0]}}

pytestmark = pytest.mark.usefixtures("workdir")


def make(path, rows=5, source=CONFIG, receiver="bit-true", options=FAULTY, **more):
    more = {"solvers": "search,rhc", "seed": 4, "alternatives": 3} | more
    return jbqa.generate(path, source, rows, receiver=receiver, receiver_options=options, **more)


def test_a_dataset_holds_what_a_link_measures_beside_the_models_columns(caplog):
    data, plain = (
        make("d.h5", source=jbqa.SystemConfig(**SMALL)),
        make("p.h5", 5, CONFIG, "model", None),
    )
    assert "25 bursts through bit-true" in caplog.text and data.config == CONFIG
    for name in plain.columns:
        np.testing.assert_array_equal(data[name], plain[name])
    link, problem, row = Link("bit-true", CONFIG, **FAULTY), data.problem(3), data[3]
    heard = link.measure(problem, data.allocation(3, "rhc"), problem.random_stream(4))
    assert row["rhc/measured_ee"] == heard.ee < 0.97 * row["rhc/ee"]
    np.testing.assert_array_equal(row["rhc/measured_rates"], heard.rates)
    last = jbqa.optimize_power(
        problem, row["alternatives/codewords"][2], row["alternatives/bits"][2]
    )
    assert row["alternatives/measured_objective"][2] == pytest.approx(
        link.measure(problem, last, problem.random_stream(4)).objective, rel=1e-9
    )
    assert data.receiver == {"receiver": "bit-true", "receiver_options": FAULTY}
    assert "noise" in jbqa.dataset_card(data) and not list(jbqa.verify(data))
    data.close()
    with h5py.File("d.h5", "r+") as file:
        file["search/measured_ee"][1] *= 2
    assert [fault.row for fault in jbqa.verify("d.h5")] == [1]


def test_measured_files_are_extended_and_joined():
    whole = make("whole.h5", 7, workers=1).path.read_bytes()
    fewer = make("fewer.h5", solvers="search")
    assert jbqa.generate("a.h5", fewer, 7, solvers="search,rhc").path.read_bytes() == whole
    for index, old in enumerate([("model", None), ("bit-true", SHORT)]):
        other = make(f"old{index}.h5", 5, CONFIG, *old, solvers="search")
        assert make(f"new{index}.h5", 7, other).path.read_bytes() == whole
        with pytest.raises(ValueError, match="differ in their receivers"):
            jbqa.concatenate_datasets([fewer, other], "both.h5")
    both = jbqa.concatenate_datasets([fewer, make("b.h5", solvers="search", seed=5)], "both.h5")
    assert both.receiver == fewer.receiver and not list(jbqa.verify(both))
    with pytest.raises(ValueError, match="through a BitTrueReceiver.* Give it again"):
        jbqa.generate("c.h5", make("own.h5", 2, CONFIG, BitTrueReceiver(), SHORT), 3)
    with pytest.raises(ValueError, match="phc has no codebook"):
        make("e.h5", solvers="phc")


def test_a_device_that_is_killed_halfway(jbqa, workdir, monkeypatch):
    flags = f"--samples 150 --seed 1 --solvers rhc --timeout 1 {' '.join(SMALL_FLAGS)} --receiver"
    measure, bursts = Link.measure, []

    def counted(*arguments):
        bursts.append(None)
        if len(bursts) == 80:
            process.kill(), process.wait()
        return measure(*arguments)

    monkeypatch.setattr(Link, "measure", counted)
    with device("--noise", "0,0.1,0") as (process, address):
        assert "same command resumes" in jbqa(f"generate d.h5 {flags} {address}", 2)
    assert not (workdir / "d.h5").exists()
    with device("--noise", "0,0.1,0", listen=address):
        jbqa(f"generate d.h5 {flags} {address}")
        assert len(bursts) == 80 + 150 - 64
        jbqa(f"generate calm.h5 {flags} {address}")
    assert (workdir / "d.h5").read_bytes() == (workdir / "calm.h5").read_bytes()
    assert "measured EE" in jbqa("info d.h5") and jbqa("verify d.h5")


def test_a_report_is_about_what_was_measured(workdir):
    data = make("d.h5", 6, alternatives=0)
    report = jbqa.compare(data, solvers=(), receiver="bit-true", receiver_options=FAULTY)
    search, rhc = data["search/measured_ee"], data["rhc/measured_ee"]
    np.testing.assert_allclose(report.shares("rhc"), rhc / np.maximum(search, rhc))
    assert report.lead("search", "rhc")[0] == pytest.approx((search - rhc).mean())
    line = report.summary()["rhc"]
    assert line["ee"] == line["measured_ee"] == pytest.approx(rhc.mean())
    assert line["model_ee"] == pytest.approx(data["rhc/ee"].mean()) and not line["own_powers"]

    broken = SHORT | {"impairments": {"stuck_bit": 2}}
    with_phc = jbqa.generate("phc.h5", CONFIG, 3, solvers="rhc,phc")
    report = jbqa.compare(with_phc, solvers=(), receiver="bit-true", receiver_options=broken)
    report.save("out")
    saved = json.loads((workdir / "out" / "report.json").read_text())
    assert saved["receiver_options"] == broken and "below the model's" in saved["warnings"][-1]
    assert saved["methods"]["phc"]["share"] is None and (workdir / "out" / "rates.pdf").exists()


def test_a_sweep_is_measured(jbqa):
    hardware = {"receiver": "bit-true", "receiver_options": FAULTY}
    result = sweep({"snr_db": [10]}, solvers="rhc", samples=5, seed=4, **SMALL, **hardware)
    (row,), data = result.rows("measured_ee"), make("d.h5", solvers="rhc", alternatives=0)
    assert row["measured_ee"] == row["ee"] == pytest.approx(data["rhc/measured_ee"].mean())
    assert row["model_ee"] == pytest.approx(data["rhc/ee"].mean())
    command = "sweep --vary snr_db=0,10 --solvers rhc --samples 2 --metric"
    assert "needs hardware" in jbqa(f"{command} measured_ee", 2)
    assert "ideal converters" in jbqa(f"{command} ber --receiver bit-true", 2)
    assert "model EE" in jbqa(f"{command} measured_ee --receiver bit-true --stuck-bit 0")


@pytest.mark.parametrize("env_id", ["JBQA-v0", "JBQA-Sequential-v0", "JBQA-Tracking-v1"])
def test_a_batch_equals_single_environments(env_id):
    sizes = {n: v for n, v in SMALL.items() if n != "n_codewords" or "Tracking" not in env_id}
    options = sizes | {"receiver": "bit-true", "receiver_options": FAULTY}
    ours, theirs = (gym.make_vec(env_id, 3, m, **options) for m in ("vector_entry_point", "sync"))
    assert_lockstep(ours, theirs, 4)


class Metered(BitTrueReceiver):
    def __init__(self, watts, **faults):
        super().__init__(Impairments(**faults))
        self.watts, self.bursts = watts, 0

    def configure(self, settings):
        super().configure(settings)
        self.bursts += 1
        return self.watts


def test_devices_work_side_by_side():
    devices = [Metered(10.0), Metered(20.0)]
    envs = gym.make_vec("JBQA-v0", 5, receiver=devices, receiver_options=SHORT, **SMALL)
    envs.reset(seed=0)
    info = envs.step(envs.action_space.sample())[-1]
    assert info["total_power"].round().tolist() == [10, 20, 10, 20, 10]
    assert (info["model_power"] < 2).all() and [each.bursts for each in devices] == [3, 2]
    devices[1].watts = -1
    envs.reset()
    with pytest.raises(DeviceError, match="power of -1"):
        envs.step(envs.action_space.sample())
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(envs.action_space.sample())
    with pytest.raises(ValueError, match="no object twice"):
        gym.make_vec("JBQA-v0", 2, receiver=[devices[0]] * 2)


@pytest.mark.parametrize(
    "train",
    [
        lambda **options: jbqa.train_on_reward("run", steps=64, batch_size=2, **options),
        lambda **options: jbqa.train_rl("ppo", "run", steps=64, num_envs=4, **options),
    ],
)
def test_training_spends_the_bursts_that_it_announces(train, caplog):
    board = Metered(3.0, noise=0.1)
    policy = train(receiver=board, receiver_options=SHORT, width=8, rounds=1, **SMALL)
    assert board.bursts == 64 and "64 bursts through a Metered" in caplog.text
    assert policy.config.quantizer == "uniform" and policy.training["receiver"] == "a Metered"


def test_the_examples_policy_learns_the_bad_chain(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["adapt", "400", "20"])
    made = runpy.run_path(str(ROOT / "examples" / "adapt_to_hardware.py"))
    assert made["adapted"] > 1.03 * made["by_model"] and made["weights"][1].argmin() == 2
