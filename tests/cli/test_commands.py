import json
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from rich.cells import cell_len

from jbqa_cli.app import COMMANDS
from jbqa_datasets import open_dataset
from jbqa_env import Problem, SystemConfig, __version__
from jbqa_oracle import METHODS, register_solver, solve
from support import JBQA, SMALL, SMALL_FLAGS, UNEQUAL, device, random_channels

SYSTEM = " ".join(SMALL_FLAGS)
H = random_channels(3, 16, 4)


@pytest.fixture(autouse=True)
def channel_file(workdir):
    np.save("h.npy", H)


@pytest.mark.parametrize("command", COMMANDS)
def test_help(jbqa, command):
    assert f"jbqa {command}" in jbqa(f"{command} --help") == jbqa(f"{command} -h")


def test_habits_of_the_command_line(jbqa):
    assert jbqa("--version") == f"jbqa {__version__}\n" and "--version" in jbqa("-h")
    jbqa(f"generate d.h5 {SYSTEM} --samples 2 --solvers rhc --solvers leverage,phc --sleep-power 1")
    assert "Warning: sleep_power has no effect" in jbqa.errors
    assert open_dataset("d.h5").methods == ("rhc", "leverage", "phc")
    table = jbqa("evaluate d.h5 --solvers fdc --solvers mmsqe-ba")
    assert "fdc" in table and "mmsqe-ba" in table and "no effect" not in jbqa.errors


def test_a_legacy_code_page_takes_all_output(workdir):
    for words in (["solve", "-h"], ["solve", "h.npy", "--key", "ϑ"]):
        variables = os.environ | {"PYTHONIOENCODING": "cp1252"}
        ended = subprocess.run([*JBQA, *words], capture_output=True, env=variables)
        assert b"Traceback" not in ended.stderr and ended.returncode == 2 * ("--key" in words)


def test_solve_with_flags_over_a_config_file(jbqa, workdir):
    (workdir / "c.toml").write_text("kappa = 0.5\nsnr_db = 20\n")
    line = f"solve h.npy {SYSTEM} --config c.toml --snr-db -5 --option starts=1 --samples 2"
    results = json.loads(jbqa(f"{line} --json"))
    expected = solve(Problem(H[1], SystemConfig(**SMALL, kappa=0.5, snr_db=-5)), "fmp", starts=1)
    assert results[1]["objective"] == expected.objective
    assert results[1]["bits"] == expected.allocation.bits.tolist()
    assert f"{expected.ee:.4f}" in jbqa(line)


def test_every_method_from_generate_to_evaluate(jbqa, workdir):
    methods = [method for method in METHODS if method != "fmp-reference"]
    for method in methods:
        assert json.loads(jbqa(f"solve h.npy {SYSTEM} --method {method} --json"))[0]["ee"] > 0
    solvers = f"--solvers {','.join(methods)} --option exact.gap=0.1"
    jbqa(f"generate d.h5 --channels h.npy {SYSTEM} {solvers}")
    assert open_dataset("d.h5").settings["solvers"]["exact"] == {"gap": 0.1}
    assert "All 3 rows" in jbqa("verify d.h5")
    assert f"{open_dataset('d.h5').column('phc/ee').mean():.3f}" in jbqa("info d.h5")
    jbqa("train d.h5 --algo imitation --epochs 1 --out first")
    jbqa("train d.h5 --algo maskable-ppo --steps 1 --num-envs 4 --init first --out second")
    for name in ("first", "second"):
        assert "trained on 3 of these 3" in jbqa(f"evaluate d.h5 --policy {name}", status=2)
    jbqa(f"generate new.h5 --samples 2 {SYSTEM} {solvers}")
    table = jbqa("evaluate new.h5 --policy first --policy second --policy pretrained --out report")
    assert all(name in table for name in [*methods, "first", "second", "pretrained"])
    assert json.loads((workdir / "report/report.json").read_text())["warnings"] == []
    assert "3 episodes" in jbqa("export d.h5 expert-v0 --format minari")

    with h5py.File("d.h5", "r+") as file:
        file["fmp/ee"][1:] = 0
    assert "2 of 3 rows are wrong: 1-2" in jbqa("verify d.h5", status=1)


def test_lists_as_flags_from_solve_to_a_polished_policy(jbqa):
    flags = f"{SYSTEM} --max-power-dbm 23,0,10,10 --min-bits '[1, 4, 2]' --max-bits '2 6 4'"
    flags += " --avg-bits 3.4"
    (result,) = json.loads(jbqa(f"solve h.npy {flags} --method search --json"))
    assert result["ee"] == solve(Problem(H[0], SystemConfig(**UNEQUAL)), "search").ee
    jbqa(f"generate d.h5 --samples 2 {flags} --solvers search")
    jbqa(f"train --algo reward --steps 1 {flags} --out mine")
    assert "mine, polish 0.5" in jbqa("evaluate d.h5 --policy mine --polish 0.5 --solvers search")
    assert "n_users=12. Give one value" in jbqa("generate e.h5 --max-power-dbm 10,23", status=2)


def test_solve_says_which_users_it_drew(jbqa):
    (result,) = json.loads(
        jbqa(f"solve h.npy {SYSTEM} --n-users 2 --axes sample,antenna,user --json")
    )
    problem = Problem(
        H[result["sample"]][:, result["users"]], SystemConfig(**SMALL | {"n_users": 2})
    )
    assert result["ee"] == solve(problem).ee


def test_solve_takes_a_datasets_own_settings(jbqa):
    jbqa(f"generate d.h5 --samples 2 {SYSTEM} --snr-range -10 0 --avg-bits 2 --solvers rhc")
    results = json.loads(jbqa("solve d.h5 --method rhc --samples 2 --json"))
    assert [result["ee"] for result in results] == pytest.approx(
        open_dataset("d.h5")["rhc/ee"], 1e-12
    )


def test_hardware_commands(jbqa):
    jbqa(f"generate d.h5 --samples 2 {SYSTEM} --snr-db none --solvers rhc --quantizer uniform")
    with device() as (_, address):
        assert "The device conforms" in jbqa(f"conform {address}")
        assert "measured" in jbqa(f"evaluate d.h5 --receiver {address}")
        assert "Cannot listen" in jbqa(f"device --listen {address}", status=2)
    assert "Start or restart it" in jbqa(f"conform {address} --timeout 0.2", status=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("generate d.h5 --n-chains 13", "exceeds n_codewords"),
        ("generate d.h5 --avg-bits 0.5", "below the minimum"),
        ("generate d.h5 --avg-bits 2.5 --solvers rhc", "whole number"),
        ("generate d.h5 --snr-db loud", "snr_db must be a number"),
        ("generate d.h5 --snr-db 0 --snr-range 0 5", "not both"),
        ("generate d.h5 --solvers fpm", "Did you mean 'fmp'"),
        ("generate d.h5 --option effort=2", "METHOD.NAME=VALUE"),
        ("generate d.h5 --sampels 3", "No such option"),
        ("generate d.h5 --channels h.npy", "Name the axes"),
        ("generate d.h5 --channels absent.mat", "does not exist"),
        ("generate h.npy", "already exists"),
        ("info h.npy", "not an HDF5 file"),
        ("train --out p", "needs a dataset"),
        ("train --out p --algo ppo --epochs 3", "does not apply"),
        ("train --out p --algo ppo --num-envs 2 --batch-size 5", "batch of one"),
        ("evaluate d.h5 --out h.npy", "already exists"),
        ("export pretrained p.onnx --format onx", "Did you mean 'onnx'"),
        ("reproduce --avg-bits 2.5", "whole number"),
        ("compile --n-chains 13", "exceeds n_codewords"),
        ("sweep --vary snr_db=0 --metric outage_probability", "needs --rate-threshold"),
        ("demo --out .", "already exists"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(jbqa, workdir, line, message):
    assert message in jbqa(line, status=2)
    assert [path.name for path in workdir.iterdir()] == ["h.npy"]


def test_a_missing_extra_names_the_install_command(jbqa, monkeypatch):
    monkeypatch.setitem(sys.modules, "zmq", None)
    assert (
        jbqa("device --listen tcp://127.0.0.1:0", status=2)
        .strip()
        .endswith('pip install ".[hardware]"')
    )


def test_demo(jbqa, workdir):
    printed = jbqa("demo --train-rows 1000 --test-rows 20")
    lines = json.loads((workdir / "jbqa-demo/report/report.json").read_text())
    assert (
        lines["methods"]["policy"]["ee"] > lines["methods"]["rhc"]["ee"] and not lines["warnings"]
    )
    assert "pretrained-tracker" in printed and "best-action" in printed
    assert "munich.h5: 20 channels" in printed and "distribution.png" in printed


def test_solve_takes_fixed_picks_and_says_what_it_left(jbqa):
    line = f"""solve h.npy {SYSTEM} --method search --option 'fixed={{"5": 1}}'"""
    (result,) = json.loads(jbqa(f"{line} --json"))
    assert (result["codewords"][-1], result["bits"][-1]) == (5, 1)
    assert f"Solved 1 of the file's {len(H)} samples" in jbqa(line)


def test_solve_counts_the_draws_from_one_set_of_users(jbqa):
    results = json.loads(jbqa("solve munich --samples 3 --method leverage --json"))
    assert [result["sample"] for result in results] == [0, 1, 2]
    assert len({tuple(result["users"]) for result in results}) == 3
    assert all(r["total_power"] == pytest.approx(r["sum_rate"] / r["ee"]) for r in results)


def test_tables_fit_80_columns_and_cut_no_number(jbqa, workdir):
    name, system = "波束选择_" + "long_" * 8, f"{SYSTEM} --kappa 0.5"
    register_solver(name, lambda problem, rng: solve(problem, "rhc"), version="1")
    solvers = f"--samples 3 --seed 0 --solvers leverage,{name}"
    jbqa(f"generate d.h5 {system} {solvers}")
    ee = open_dataset("d.h5").column(f"{name}/ee").mean()
    for line, number in {
        "info d.h5": ee,
        "evaluate d.h5 --solvers leverage": ee,
        f"sweep --vary snr_db=0,10 --vary sample_rate=1e9,2e9 {system} {solvers} --out t": None,
        f"sweep --vary snr_db=0,10 {system} {solvers} --out s --name ee": ee,
        f"solve h.npy {system} --method exact --option max_nodes=9 --samples 2": None,
        "track --rules greedy,first-candidates --episodes 2 --n-steps 3": None,
    }.items():
        printed = jbqa(line)
        assert max(map(cell_len, printed.splitlines())) <= 80 and "…" not in printed
        assert number is None or f" {number:.3f} " in printed
