"""Sweeps, their cache and files, and users' own solvers and contestants."""

import csv
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

from jbqa_agents import AsTrained, JBQAVecEnv, compare, compare_trackers, sweep
from jbqa_datasets import generate, open_dataset, verify
from jbqa_env import Allocation, Problem, SystemConfig, open_source, optimize_power
from jbqa_oracle import METHODS, MethodError, register_solver, solve, solve_many
from jbqa_oracle.runner import jobs
from support import numbers_of

SMALL = dict(n_antennas=16, n_users=4, n_codewords=6, n_chains=3)
FLAGS = "--n-antennas 16 --n-users 4 --n-codewords 6 --n-chains 3"
GRID = {"snr_db": [10, -5]}
MODULE = """
from jbqa_env import optimize_power

def rule(problem):
    return optimize_power(problem, [0, 1, 2], [3, 3, 3])

def solver(problem, rng, bits=2):
    return optimize_power(problem, rng.permutation(6)[:3], [bits] * 3)
"""


def strongest(problem):
    return optimize_power(problem, [0, 1, 2], [3, 3, 3])


@pytest.fixture(autouse=True)
def own_module_is_forgotten():
    yield
    sys.modules.pop("my_method", None)


@pytest.fixture
def solved(monkeypatch):
    """The sizes of the parts that are solved."""
    sizes = []

    def counted(task, *args):
        sizes.extend([len(task.block.rows)] * task.is_kept)
        return perform(task, *args)

    perform = jobs._perform
    monkeypatch.setattr(jobs, "_perform", counted)
    return sizes


def test_the_numbers_are_those_of_a_loop():
    result = sweep(
        GRID | {"fairness": [0, 1]},
        {"mine": strongest},
        solvers="search,fdc",
        samples=5,
        seed=3,
        **SMALL,
    )
    lines = result.summary()
    assert len(lines) == 12
    source = open_source(**SMALL, snr_db=-5, fairness=1)
    problems = [Problem(p.channel.astype("c8"), p.config) for p in source.problems(5, seed=3)]
    search = np.array([s.objective for s in solve_many(problems, "search", 3)])
    register_solver("loop", lambda problem, rng: strongest(problem))
    mine = np.array([s.objective for s in solve_many(problems, "loop")])
    (line,) = (x for x in lines if (x["snr_db"], x["fairness"], x["method"]) == (-5, 1, "mine"))
    assert line["objective"] == pytest.approx(mine.mean())
    assert line["share"] == pytest.approx(np.mean(mine / search))
    assert line["objective_ci95"] == pytest.approx(2.776445 * mine.std(ddof=1) / 5**0.5)
    axes = Figure().subplots(2)
    result.plot(axes, "objective")
    assert axes[1].lines[0].get_xydata()[0] == pytest.approx([-5, mine.mean()])


def test_a_rerun_solves_only_what_is_new(tmp_path, solved, caplog):
    def run(**changes):
        solved.clear()
        options = dict(solvers="search", samples=70, cache=tmp_path, **SMALL) | changes
        return numbers_of(sweep(GRID, options.pop("policies", None), **options))

    first = run()
    assert solved == [64, 6] * 2
    assert run() == first and not solved
    assert run(policies={"mine": strongest}, samples=33) and solved == [33] * 2
    assert run(solvers="search,rhc") and solved == [64, 6] * 2
    for change in (dict(seed=1), dict(kappa=0.5), dict(solvers={"search": {"effort": 0.5}})):
        assert run(**change) != first and solved == [64, 6] * 2
    parts = sorted(tmp_path.glob("*/rows-000000000000-*.npy"))
    for path, content in zip(parts, [b"PK", *map(Path.read_bytes, parts[:-1])], strict=True):
        path.write_bytes(content)
    assert run() == first and solved == [64, 64] and "is damaged" in caplog.text


def test_an_interrupted_sweep_resumes(tmp_path, solved):
    def interrupt(done, total):
        if done > 70:
            raise KeyboardInterrupt

    options = dict(solvers="search", samples=70, **SMALL)
    with pytest.raises(KeyboardInterrupt):
        sweep(GRID, cache=tmp_path, progress=interrupt, **options)
    resumed = numbers_of(sweep(GRID, cache=tmp_path, **options))
    assert solved == [64, 6] * 2 and resumed == numbers_of(sweep(GRID, **options))


def test_files_keep_names_as_text_and_replace_only_their_own(tmp_path):
    name = "=_a$b^{&%$"
    result = sweep(
        GRID, {name: [strongest] * 2, "_x": strongest}, solvers="rhc", samples=3, **SMALL
    )
    (tmp_path / "notes.txt").write_text("mine")
    result.save(tmp_path)
    result.save(tmp_path, "share")
    with (tmp_path / "sweep.csv").open(encoding="utf-8") as file:
        row = next(csv.DictReader(file))
    assert (row["method"], row["seeds"], float(row["ee"])) == (
        f"'{name}",
        "2",
        result.summary()[0]["ee"],
    )
    assert r"=\_a\$b\textasciicircum{}\{\&\%\$ & $" in (tmp_path / "sweep.tex").read_text("utf-8")
    pdf, figure = (tmp_path / "sweep.pdf").read_bytes(), result.plot()
    assert b"/Type3" not in pdf and b"/FontFile2" in pdf and b"/MediaBox [ 0 0 252 " in pdf
    assert [text.get_text().strip() for text in figure.legends[0].texts][1:] == [
        "_x",
        "Random beams (RHC)",
    ]
    assert len(figure.axes) == 2  # The first two curves overlap.
    (tmp_path / "sweep.tex").write_text("edited")
    with pytest.raises(ValueError, match="has been edited"):
        result.save(tmp_path)
    assert [(tmp_path / name).read_text() for name in ("notes.txt", "sweep.tex")] == [
        "mine",
        "edited",
    ]


def test_everything_is_checked_before_any_work(solved):
    model = PPO("MlpPolicy", gym.make("JBQA-v0", **SMALL))
    sizes = {name: value for name, value in SMALL.items() if name != "n_chains"}
    for grid, policies, message in [
        ({"n_chains": [3, 2]}, {"PPO": model}, "PPO does not fit n_chains=2"),
        ({"n_chains": [3, 7]}, {}, "At n_chains=7: n_chains=7 exceeds"),
        ({"n_chain": [3]}, {}, "Did you mean 'n_chains'"),
        ({"n_chains": 3}, {}, "needs a list"),
        ({"n_users": [3]}, {}, "both varied and fixed"),
        ({"n_chains": [3]}, {"x": 5}, "needs a predict method"),
        ({"n_chains": [3]}, {"fmp": strongest}, "taken by a solver"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(grid, policies, **sizes)
    assert not solved


def test_a_failing_method_is_named_with_its_sample(tmp_path):
    unlucky = open_source(**SMALL).problems(35, seed=0)[34].channel

    def fragile(problem, rng=None):
        bits = 8 if np.allclose(problem.channel, unlucky, 1e-5, 0) else 3
        return Allocation([0, 1, 2], [bits] * 3, np.zeros(4))

    options = dict(samples=40, seed=0, cache=tmp_path, **SMALL)
    with pytest.raises(MethodError, match="mine failed on sample 34 at snr_db=10: Infeasible"):
        sweep(GRID, {"mine": fragile}, solvers="rhc", **options)
    register_solver("own", fragile)
    with pytest.raises(MethodError, match="own failed on sample 34 at snr_db=10"):
        sweep(GRID, solvers="own", **options)
    with pytest.raises(MethodError, match="own failed on sample 34"):
        generate(tmp_path / "d.h5", SystemConfig(**SMALL), 40, solvers="own", seed=0)
    with pytest.raises(MethodError, match="x failed on sample 0: ValueError: It returned int"):
        compare(
            generate(tmp_path / "e.h5", SystemConfig(**SMALL), 2, solvers="rhc", seed=0),
            {"x": lambda p: 1},
            solvers=(),
        )


def test_a_function_sees_only_the_estimate():
    seen = []
    sweep(
        {"csi_error_db": [0]},
        {"spy": lambda p: seen.append(p) or strongest(p)},
        solvers=(),
        samples=1,
        seed=0,
        **SMALL,
    )
    (drawn,) = open_source(**SMALL, csi_error_db=0).problems(1, seed=0)
    assert (seen[0].channel == Problem(drawn.channel.astype("c8"), drawn.config).estimate).all()


def test_names_that_a_solver_cannot_have():
    for name in ("fmp", "channel", "a/b", ""):
        with pytest.raises(ValueError, match="name"):
            register_solver(name, lambda problem, rng: None)
    with pytest.raises(ValueError, match="a problem and a random generator"):
        register_solver("mine", strongest)


def test_module_functions_on_the_command_line_and_on_dask(jbqa, workdir, caplog):
    import distributed

    (workdir / "my_method.py").write_text(MODULE)
    own = "--solvers my_method:solver,rhc --option my_method:solver.bits=3"
    line = f"sweep --vary snr_db=0,10 --policy Mine=my_method:rule {own} --samples 4 {FLAGS}"
    printed = jbqa(f"{line} --out a --workers 2")
    assert "Mine" in printed and jbqa(f"{line} --out a") == printed
    rows = f"--samples 4 --seed 0 {own} {FLAGS}"
    jbqa(f"generate here.h5 {rows}")
    (workdir / "my_method.py").rename("hidden")  # A worker need not have it.
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        jbqa(f"{line} --out b --scheduler {cluster.scheduler_address}")
        jbqa(f"generate there.h5 {rows} --scheduler {cluster.scheduler_address}")
    here, there = (
        [row | {"seconds": ""} for row in csv.DictReader(path.read_text("utf-8").splitlines())]
        for path in (workdir / "a/sweep.csv", workdir / "b/sweep.csv")
    )
    assert here == there
    assert (workdir / "here.h5").read_bytes() == (workdir / "there.h5").read_bytes()
    problem = open_dataset("here.h5").problem(0)
    assert (
        solve(problem, "my_method:solver", bits=3).ee
        == open_dataset("here.h5")[0]["my_method:solver/ee"]
    )

    del METHODS["my_method:solver"], sys.modules["my_method"]
    (workdir / "my_method.py").write_text("raise SystemExit")
    assert "my_method:solver" in jbqa("evaluate here.h5 --solvers rhc") and not list(
        verify("here.h5")
    )
    assert "labels of my_method:solver are those in the file" in caplog.text


def test_saved_models_are_found_with_their_statistics(jbqa, workdir):
    env = VecNormalize(JBQAVecEnv("JBQA-Continuous-v0", 2, **SMALL))
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=16, seed=0).learn(16)
    model.policy.action_net.weight.data.mul_(300)
    model.save("run.zip")
    SAC("MlpPolicy", gym.make("JBQA-Continuous-v0", **SMALL), buffer_size=1).save("sac.zip")
    data = generate("d.h5", SystemConfig(**SMALL), 6, solvers="rhc", seed=0)
    assert "run.zip+FILE.pkl" in jbqa("evaluate d.h5 --policy run.zip", status=2)
    env.save("run_vecnormalize.pkl")
    env.save("other.pkl")
    names = {
        "a": "run.zip",
        "b": "run.zip+other.pkl",
        "c": AsTrained(model, normalize=env),
        "d": "sac.zip",
    }
    lines = compare(data, names, solvers=()).summary()
    assert lines["a"]["ee"] == lines["b"]["ee"] == lines["c"]["ee"] != lines["d"]["ee"]
    assert "RL" in jbqa(
        f"sweep --vary snr_db=0,5 --policy RL=run.zip,sac.zip --samples 2 --solvers rhc {FLAGS}"
    )
    assert "not a model" in jbqa("evaluate d.h5 --policy absent.zip", status=2)


def test_a_function_tracks():
    report = compare_trackers(
        {"mine": lambda p: optimize_power(p, range(8), [3] * 8)},
        rules=(),
        episodes=1,
        n_steps=3,
        seed=0,
    )
    assert (report.plays["mine"].actions[0] == [*range(8), *[2] * 8]).all()


def test_values_that_are_no_numbers_get_labels():
    def total(rates, watts):
        return rates.sum(axis=-1)

    grid = {"objective": [total, lambda r, w: -w], "beam_matrix": {"DFT": None, "I": np.eye(16)}}
    lines = sweep(grid, solvers="rhc", samples=2, **SMALL).summary()
    assert [(line["objective"], line["beam_matrix"]) for line in lines[1:3]] == [
        ("total", "I"),
        ("#2", "DFT"),
    ]
    assert lines[0]["objective_value"] == pytest.approx(lines[0]["sum_rate"])
