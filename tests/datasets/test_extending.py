"""New files from old ones equal single runs, and compute only what is missing."""

import shutil
import signal
import subprocess

import h5py
import numpy as np
import pytest

import jbqa
from jbqa import concatenate_datasets, generate, open_dataset
from support import DATA, JBQA, SMALL, SMALL_FLAGS, random_channels, running, wait_until

SOURCE = jbqa.open_source(**SMALL, snr_range=(-10, 20), csi_error_db=-5)

pytestmark = pytest.mark.usefixtures("workdir")


def make(path, rows=5, source=SOURCE, **options):
    return generate(path, source, rows, **{"solvers": "search", "seed": 1} | options)


def assert_same_rows(ours, theirs):
    assert ours.columns.keys() >= theirs.columns.keys()
    for name in theirs.columns:
        np.testing.assert_array_equal(ours[name], theirs[name], name)


@pytest.mark.parametrize(
    ("before", "rows", "after"),
    [
        ({}, 70, {}),
        ({}, 5, {"solvers": "rhc,search,phc"}),
        ({}, 9, {"solvers": "search,qafas", "alternatives": 4}),
        ({"alternatives": 4}, 9, {}),
        ({"alternatives": 4, "solvers": "rhc"}, 5, {"solvers": "rhc,search"}),
        ({"alternatives": 4}, 5, {"alternatives": 0}),
        ({"solvers": {"search": {"effort": 0.2}}}, 7, {}),
        ({}, 7, {"solvers": "search", "policies": {"mine": "pretrained-small"}}),
    ],
)
@pytest.mark.filterwarnings("ignore::jbqa.UntrainedWarning")
def test_an_extended_file_is_a_single_runs_byte_for_byte(before, rows, after):
    old = make("old.h5", **before)
    content = old.path.read_bytes()
    new = generate("new.h5", old, rows, **after)
    assert new.path.read_bytes() == make("one.h5", rows, **before | after).path.read_bytes()
    assert old.path.read_bytes() == content and not list(jbqa.verify(new))


def test_no_stored_label_is_computed_again():
    calls = {"a": [], "b": []}

    def register(name, version):
        def solver(problem, rng):
            calls[name].append(problem.config.snr_db)
            return jbqa.optimize_power(problem, rng.permutation(6)[:3], [3] * 3)

        jbqa.register_solver(
            name, lambda problem, rng: SOLVERS[name](problem, rng), version=version
        )
        SOLVERS[name] = solver

    register("a", "1"), register("b", "1")
    old = make("old.h5", solvers="a")
    new = generate("new.h5", "old.h5", 8, solvers="b")
    assert sorted(calls["a"]) == sorted(calls["b"]) == sorted(new["snr_db"])
    register("a", "2")
    with pytest.raises(ValueError, match="version 1.* of the solver a, not 2"):
        generate("newer.h5", old, 8)
    del jbqa.METHODS["a"]
    with pytest.raises(ValueError, match="labels from a, which the new rows need"):
        generate("newer.h5", old, 8)
    assert generate("newer.h5", old, solvers="rhc").methods == ("a", "rhc")


SOLVERS = {}


def rayleigh(config, rng):
    return rng.normal(size=(*config.channel_shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("kind", ["munich", "pool.npy", "ready.npy", "array", "function"])
def test_more_rows_of_other_channels(kind):
    np.save("pool.npy", random_channels(16, 200))
    np.save("ready.npy", random_channels(9, 16, 4))
    given = {"array": random_channels(9, 16, 4, seed=1), "function": rayleigh}.get(kind)
    sizes = {
        name: value for name, value in SMALL.items() if name != "n_antennas" or kind != "munich"
    }
    source = jbqa.open_source(channels=kind if given is None else given, **sizes)
    old = make("old.h5", 5, source, solvers="rhc")
    with pytest.raises(ValueError, match="need the channels that old.h5 was drawn from"):
        other = random_channels(9, old.config.n_antennas, 4, seed=2)
        generate("new.h5", old, 8, channels=other if given is None else None)
    new = generate("new.h5", old, 8, channels=given)
    assert new.path.read_bytes() == make("one.h5", 8, source, solvers="rhc").path.read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 4}, "has 5 already"),
        ({"seed": 2}, "seed 1, not 2"),
        ({"solvers": {"search": {"effort": 2}}}, "holds search with options"),
        ({"path": "old.h5", "samples": 6}, "already exists"),
        ({"alternatives": -1}, "alternatives"),
    ],
)
def test_what_does_not_fit_is_refused(options, message, workdir):
    old = make("old.h5")
    with pytest.raises(ValueError, match=message):
        generate(**{"path": "new.h5", "source": old} | options)
    assert [path.name for path in workdir.iterdir()] == ["old.h5"]


def test_a_split_is_saved_but_gets_no_new_rows():
    train, _ = make("old.h5").split(2)
    saved = generate("train.h5", train)
    assert_same_rows(saved, train)
    for data in (train, saved):
        with pytest.raises(ValueError, match="only some rows of seed 1"):
            generate("more.h5", data, 9)


def test_joined_files_keep_their_rows_seeds_and_sources():
    munich = jbqa.open_source(channels="munich", n_users=4)
    a = make("a.h5", 3, munich.config, solvers="rhc", alternatives=3)
    b = make("b.h5", 4, munich, solvers="rhc", alternatives=3, seed=2)
    both = concatenate_datasets([a, "b.h5"], "both.h5")
    assert_same_rows(both.select(slice(3)), a), assert_same_rows(both.select(slice(3, 7)), b)
    assert both.describe_channels() == "model, seed 1; munich, seed 2"
    assert [part["rows"] for part in both.parts] == [3, 4] and not list(jbqa.verify(both))

    wanted = {"solvers": "rhc,search", "alternatives": 3}
    more = generate("more.h5", both, 9, **wanted)
    assert_same_rows(more.select(slice(3)), make("a1.h5", 3, munich.config, **wanted))
    assert_same_rows(more.select(slice(3, 9)), make("b1.h5", 6, munich, seed=2, **wanted))
    mixed = [5, 0, 6, 1]
    assert_same_rows(generate("mixed.h5", both.select(mixed), **wanted), more.select(mixed))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": jbqa.open_source(SOURCE.config, snr_range=(0, 20))}, "differ in snr_range"),
        ({"source": jbqa.open_source(SOURCE.config, snr_range=(-10, 20), kappa=0.5)}, "in kappa"),
        ({"solvers": "search,rhc"}, "their solvers: .*rhc"),
        ({"solvers": {"search": {"effort": 0.5}}}, "options of search: .*effort"),
        ({"alternatives": 2}, "their alternatives"),
        ({"seed": 1, "rows": 2}, "Row 0 of b.h5 has the same channel as a row of a.h5"),
    ],
)
def test_files_that_do_not_fit_together(options, message, workdir):
    a, b = make("a.h5"), make("b.h5", **{"seed": 2} | options)
    with pytest.raises(ValueError, match=message):
        concatenate_datasets([a, b], "both.h5")
    assert sorted(path.name for path in workdir.iterdir()) == ["a.h5", "b.h5"]


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_files_of_every_format_are_extended_and_joined(version):
    old = open_dataset(DATA / f"format{version}.h5")
    count, solvers = len(old), {name: {} for name in old.methods}
    new = generate("new.h5", old, count + 1, solvers="leverage", alternatives=2)
    assert_same_rows(new.select(slice(count)), old)
    assert not list(jbqa.verify(new)) and new.config == old.config
    assert new.parts[0]["labeled_by"]["search"].startswith(old.settings["jbqa_version"])
    assert new.parts[1]["labeled_by"]["search"] == new.settings["jbqa_build"]

    source = jbqa.ProblemSource(old.config, snr_range=old.snr_range and tuple(old.snr_range))
    both = concatenate_datasets([old, make("b.h5", 1, source, solvers=solvers, seed=77)], "both.h5")
    assert_same_rows(both.select(slice(count)), old)
    assert not list(jbqa.verify(both))
    envs = old.make_vec(count)
    rows = envs.reset(seed=0)[1]["row"]
    rewards = envs.step([old.action(row) for row in rows])[1]
    np.testing.assert_allclose(rewards, old.best_labels()[2][rows], rtol=1e-7)


def test_outdated_rewards_are_not_passed_on():
    sound = make("zf.h5", 3, jbqa.SystemConfig(**SMALL, detector="zf"))
    with h5py.File(shutil.copy(sound.path, "old.h5"), "r+") as file:
        file.attrs["format_version"], file["search/reward"][:] = 4, 0
    assert_same_rows(generate("new.h5", "old.h5"), sound)


@pytest.mark.posix
def test_a_killed_extension_resumes(workdir, caplog):
    make("old.h5", 300, solvers="rhc")
    command = [*JBQA, "generate", "new.h5", "--from", "old.h5", "--samples=900", "--solvers=search"]
    with running(command, stderr=subprocess.DEVNULL) as writer:
        wait_until(lambda: list(workdir.glob("new.h5.parts/rows-1-*.npy")))
        writer.send_signal(signal.SIGKILL)
    with pytest.raises(ValueError, match="unfinished run"):
        generate("new.h5", make("other.h5", 300, solvers="rhc,qafas"), 900, solvers="search")
    new = generate("new.h5", "old.h5", 900, solvers="search")
    assert "Reusing" in caplog.text and not (workdir / "new.h5.parts").exists()
    assert new.path.read_bytes() == make("one.h5", 900, solvers="rhc,search").path.read_bytes()


def test_the_commands(jbqa):
    flags = " ".join(SMALL_FLAGS)
    for seed, name in enumerate(["a.h5", "'b|*.h5'"]):
        jbqa(f"generate {name} --samples 3 --solvers rhc --seed {seed} {flags}")
    assert "6 rows" in jbqa("merge a.h5 'b|*.h5' --out c.h5")
    assert "7 rows to d.h5, labeled by rhc, search" in jbqa(
        f"generate d.h5 --from c.h5 --samples 7 --solvers search --alternatives 3 {flags}"
    )
    assert "model, seed 0; model, seed 1" in jbqa("info d.h5")
    assert "--kappa differs" in jbqa("generate e.h5 --from c.h5 --kappa 0.5", 2)
    assert "same channel" in jbqa("merge a.h5 c.h5 --out e.h5", 2)
    assert "already exists" in jbqa("merge a.h5 'b|*.h5' --out a.h5", 2)
