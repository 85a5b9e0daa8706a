import itertools
import json
import pickle
import shutil

import gymnasium as gym
import h5py
import numpy as np
import pytest
from torch.utils.data import DataLoader

from jbqa_agents import compare
from jbqa_datasets import export_minari, generate, open_dataset, verify
from jbqa_env import Problem, SystemConfig, evaluate, open_source, read_channels
from jbqa_env.version import FORMAT_VERSION
from jbqa_oracle import METHODS, solve
from support import DATA, SMALL, UNEQUAL, is_open, random_channels


@pytest.fixture
def editable(labeled, tmp_path):
    return shutil.copy(labeled.path, tmp_path / "copy.h5")


def test_plain_h5py_sees_the_documented_layout(labeled):
    with h5py.File(labeled.path) as file:
        assert (file.attrs["format_version"], file.attrs["seed"]) == (FORMAT_VERSION, 11)
        assert SystemConfig(**json.loads(file.attrs["config"])) == SystemConfig()
        assert (file["channel"].shape, file["channel"].dtype) == ((70, 64, 12), np.complex64)
        assert set(file["search"]) == {
            "codewords",
            "bits",
            "powers",
            "objective",
            "ee",
            "sum_rate",
            "reward",
            "converged",
        }
        assert (
            set(file["phc"]) - set(file["search"]) == {"combiner"} and "reward" not in file["fdc"]
        )
        assert all(file[name].attrs["units"] for name in labeled.columns)
        expected = solve(Problem(file["channel"][69]), "search", seed=11)
        assert file["search/ee"][69] == expected.ee
        assert labeled.allocation(69, "search") == expected.allocation


@pytest.mark.parametrize(
    ("version", "methods"),
    [(1, "fmp search exact fdc mmsqe-ba rhc phc shc shc-search"), (2, "fmp search eigenbeam rhc")],
)
def test_a_file_of_each_format_opens_whole(version, methods):
    data = open_dataset(DATA / f"format{version}.h5")
    assert len(data) == 4 and set(data.methods) == set(methods.split())
    assert data.settings["format_version"] == version
    assert list(verify(data)) == []
    with h5py.File(data.path) as file:
        stored = []
        file.visititems(
            lambda name, node: stored.append(name) if isinstance(node, h5py.Dataset) else None
        )
        for name in stored:
            np.testing.assert_array_equal(data.column(name), file[name])
    assert data.replay(2, "fmp")[0] == pytest.approx(data[2]["fmp/reward"], rel=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        SMALL | {"kappa": 0.4, "max_bits": [8, 8, 8], "n_user_antennas": 1},
        UNEQUAL,
        UNEQUAL | {"n_user_antennas": 2},
    ],
)
def test_rows_are_what_solve_gives(tmp_path, settings):
    source = open_source(**settings, snr_range=(-5, 15))
    data = generate(tmp_path / "d.h5", source, 9, solvers="search,rhc,mmsqe-ba,leverage", seed=4)
    assert list(verify(data)) == []
    for row, method in itertools.product(range(9), data.methods):
        solution = solve(data.problem(row), method, seed=4)
        assert data.allocation(row, method) == solution.allocation
        assert data[row][f"{method}/objective"] == pytest.approx(solution.objective, rel=1e-14)
        assert data[row][f"{method}/reward"] == data.replay(row, method)[0]
    assert open_source(channels=data.path, **SMALL).config.n_streams == data.config.n_streams


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("search/ee", 1.0, "search/ee is 1"),
        ("search/reward", np.nan, "search/reward is nan"),
        ("rhc/bits", 8, "over the budget"),
        ("rhc/codewords", 0, "repeat"),
        ("fdc/powers", 0.001, "fdc/objective"),
        ("phc/combiner", 1, "modulus"),
        ("noise_power", 1e-13, "noise_power"),
        ("snr_db", 3.0, "the config has 10"),
        ("codebook", 0, "codebook"),
        ("channel", np.nan, "NaN"),
    ],
)
def test_verify_names_the_wrong_row(editable, column, value, message):
    with h5py.File(editable, "r+") as file:
        file[column][65] = value
    faults = list(verify(open_dataset(editable)))
    assert {fault.row for fault in faults} == {65} and message in faults[0].message


def test_verify_catches_a_bound_that_a_label_beats(tmp_path):
    with h5py.File(shutil.copy(DATA / "format1.h5", tmp_path), "r+") as file:
        file["exact/upper_bound"][1] = 0.1
    assert {fault.row for fault in verify(open_dataset(tmp_path / "format1.h5"))} == {1}


def test_files_that_cannot_be_opened(editable):
    whole = editable.read_bytes()
    for change, message in (
        (lambda file: file.pop("rhc/ee"), "/rhc/ee is missing"),
        (lambda file: file.attrs.create("format_version", 99), "format_version 99, newer"),
        (lambda file: file.attrs.pop("format_version"), "not a JBQA dataset"),
    ):
        with h5py.File(editable, "r+") as file:
            change(file)
        with pytest.raises(ValueError, match=message):
            open_dataset(editable)
    for content, message in (
        (whole[:-999], "truncated"),
        (b"a,b", "not an HDF5 file"),
        (b"", "empty"),
    ):
        editable.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            open_dataset(editable)


def test_a_compressed_copy_reads_the_same(labeled, editable):
    with h5py.File(editable, "r+") as file:
        file.create_dataset("channel", data=file.pop("channel")[:], compression="gzip")
    np.testing.assert_equal(open_dataset(editable)[-1], labeled[69])


@pytest.mark.parametrize("context", [pytest.param("fork", marks=pytest.mark.posix), "spawn"])
def test_a_shuffled_loader_yields_each_row_once(labeled, context):
    expected = labeled.column("channel")  # This opens the file in the parent first.
    batches = list(
        DataLoader(labeled, 16, shuffle=True, num_workers=2, multiprocessing_context=context)
    )
    order = np.concatenate([batch["index"] for batch in batches])
    assert sorted(order) == list(range(70)) != order.tolist()
    np.testing.assert_array_equal(
        np.concatenate([batch["channel"] for batch in batches]), expected[order]
    )


@pytest.mark.parametrize("options", [{"snr_db": None}, {"snr_range": (-5, 5), "kappa": 0.5}])
def test_rows_from_a_file_replay_in_their_environment(tmp_path, options):
    channels = 1e-6 * random_channels(5, 16, 4)
    data = generate(
        tmp_path / "d.h5",
        open_source(channels=channels, **SMALL, **options),
        5,
        solvers="search",
        seed=0,
    )
    np.testing.assert_array_equal(read_channels(data.path), channels.astype(np.complex64))
    assert np.isnan(data.column("snr_db")).all() == ("snr_db" in options)
    assert list(verify(data)) == []
    for row in range(5):
        assert data.replay(row)[0] == data[row]["search/reward"]
        assert (
            evaluate(data.problem(row), data.allocation(row, "search")).ee == data[row]["search/ee"]
        )
    env = data.make_env()
    env.reset(seed=0)
    assert env.unwrapped.problem.channel[0, 0] in data.column("channel")[:, 0, 0]


@pytest.mark.parametrize(("name", "sequential"), [("expert-v0", False), ("steps", True)])
def test_minari_loads_the_export_and_recovers_the_environment(
    labeled, tmp_path, monkeypatch, name, sequential
):
    import minari

    export_minari(labeled, tmp_path / name, sequential=sequential)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    episodes = minari.load_dataset(name)
    assert (episodes.total_episodes, episodes.total_steps) == (70, 560 if sequential else 70)
    env, episode = episodes.recover_environment(), episodes[5]
    assert isinstance(env.action_space, gym.spaces.Discrete) == sequential
    observation, _ = env.reset(options={"problem": labeled.problem(5)})
    np.testing.assert_array_equal(episode.observations[0], observation)
    assert [env.step(action)[1] for action in episode.actions] == episode.rewards.tolist()
    assert episode.rewards.sum() == labeled[5]["search/reward"] and episode.terminations[-1]


@pytest.mark.parametrize(
    ("name", "dataset_id"), [("plain", "plain-v0"), ("lab/mmwave/best-v2", "lab/mmwave/best-v2")]
)
def test_minari_lists_an_export_under_its_id(tmp_path, monkeypatch, name, dataset_id):
    import minari
    import minari.namespace

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = generate(tmp_path / "d.h5", SystemConfig(**SMALL), 2, solvers="rhc", seed=0)
    assert export_minari(data, tmp_path / name) == tmp_path / dataset_id
    assert list(minari.list_local_datasets()) == [dataset_id]
    assert minari.namespace.list_local_namespaces() == ["lab", "lab/mmwave"] * ("/" in name)
    env = minari.load_dataset(dataset_id).recover_environment()
    env.reset()
    assert env.spec.max_episode_steps and env.step(data.action(0))[2:4] == (True, False)
    with pytest.raises(ValueError, match="cannot be a Minari id"):
        export_minari(data, tmp_path / "my data-v0")


@pytest.mark.posix
def test_an_open_dataset_never_serves_another_files_rows(tmp_path):
    first, other = (
        generate(tmp_path / f"{n}.h5", SystemConfig(**SMALL), 3, solvers="rhc", seed=n)
        for n in (0, 1)
    )
    data, expected, content = (
        open_dataset(first.path),
        first.column("channel"),
        other.path.read_bytes(),
    )
    sent = pickle.dumps(data)
    other.path.replace(first.path)
    np.testing.assert_array_equal(data.column("channel"), expected)
    with pytest.raises(ValueError, match="replaced by another dataset"):
        pickle.loads(sent)[0]
    first.path.write_bytes(content + b"in place")
    with pytest.raises(ValueError, match="has changed"):
        other[0]


def test_a_closed_dataset_holds_nothing(tmp_path):
    with generate(tmp_path / "d.h5", SystemConfig(), 2, solvers="rhc", seed=0) as data:
        row, problem = data[0], data.problem(0)
        assert is_open(data.path)
    assert not is_open(data.path) and row["channel"][0, 0] == problem.channel[0, 0]
    with pytest.raises(ValueError, match="has been closed"):
        data[0]


def test_labels_of_solvers_that_are_not_installed(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("leverage", "phc", "fdc", "exact"):
            patch.setitem(METHODS, f"my-{name}", METHODS[name])
        mine = [name for name in METHODS if name.startswith("my-")]
        generate(tmp_path / "d.h5", SystemConfig(**SMALL), 2, solvers=mine, seed=0).close()
    data = open_dataset(tmp_path / "d.h5")
    assert not list(verify(data)) and data.action_methods() == ["my-leverage", "my-exact"]
    lines = compare(data, solvers="leverage").summary()
    assert lines["my-leverage"]["ee"] == pytest.approx(lines["leverage"]["ee"])
    assert lines["my-phc"]["seconds"] is None and data.replay(0)[0] > 0
