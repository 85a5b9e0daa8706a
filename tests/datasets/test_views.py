"""Slices, views and splits give the rows of the file, wherever a dataset is taken."""

import pickle

import h5py
import minari
import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

import jbqa
from support import SMALL, random_channels


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    source = jbqa.open_source(**SMALL, snr_range=(-10, 20), csi_error_db=-5)
    path = tmp_path_factory.mktemp("views") / "d.h5"
    return jbqa.generate(path, source, 20, solvers="leverage,rhc", seed=3)


@pytest.mark.parametrize(
    "rows",
    [slice(5), slice(None, None, -3), [7, 1, 1, -1], np.arange(20) % 3 == 0, range(2, 5), []],
)
def test_rows_are_those_that_numpy_would_take(data, rows, tmp_path):
    with h5py.File(data.path) as file, h5py.File(tmp_path / "packed.h5", "w") as packed:
        stored = {name: file[name][:] for name in data.columns}
        packed.attrs.update(file.attrs)
        for name, values in stored.items():
            packed.create_dataset(name, data=values, compression="gzip")
    for own in (data, jbqa.open_dataset(tmp_path / "packed.h5")):
        found = own[rows]
        np.testing.assert_array_equal(found.pop("index"), np.arange(20)[rows])
        np.testing.assert_equal(found, {name: values[rows] for name, values in stored.items()})
        np.testing.assert_array_equal(own["rhc/bits"], stored["rhc/bits"])


def test_gains_are_the_estimates(data):
    right = np.array([data.problem(i).gains for i in range(20)])
    with_gains = jbqa.open_dataset(data.path, gains=True)
    np.testing.assert_array_equal(with_gains[3]["gains"], right[3])
    np.testing.assert_array_equal(with_gains.select([9, 2])[:]["gains"], right[[9, 2]])
    np.testing.assert_array_equal(data["gains"], right)
    assert "gains" not in data[3] and not np.allclose(right[0], data.problem(0).true_gains)


def test_scalar_columns_make_a_frame(data):
    frame = pd.DataFrame(data.select([4, 2]).rows())
    assert frame["rhc/ee"].tolist() == data["rhc/ee"][[4, 2]].tolist()
    assert "snr_db" in frame and "channel" not in frame


def test_a_split_is_a_partition_that_repeats(data):
    train, test = data.split(test=0.25)
    assert (len(train), len(test)) == (15, 5)
    assert sorted([*train["snr_db"], *test["snr_db"]]) == sorted(data["snr_db"])
    assert test.file_rows.tolist() == data.split(5)[1].file_rows.tolist()
    assert test.file_rows.tolist() != data.split(5, seed=1)[1].file_rows.tolist()
    inner = train.select(torch.tensor([3, 0]))
    np.testing.assert_array_equal(inner["channel"], data["channel"][train.file_rows[[3, 0]]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d[20], "20 rows, so there is no row 20"),
        (lambda d: d[[0, -21]], "no row -21"),
        (lambda d: d.select([3, 4]).select([2]), "2 rows, so there is no row 2"),
        (lambda d: d.select(slice(30, 40)), "empty"),
        (lambda d: d.select([0.5]), "whole numbers"),
        (lambda d: d.select([True, False]), "mask of the 20 rows"),
        (lambda d: d["rhc/bit"], "rhc/bits"),
        (lambda d: d.split(0.01), "test split .* empty"),
        (lambda d: d.split(1.0), "training split .* empty"),
        (lambda d: d.split(20), "training split .* empty"),
        (lambda d: d.split(-0.1), "test must"),
    ],
)
def test_bad_rows_are_named(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(data)


def test_a_view_has_a_life_of_its_own(data):
    with jbqa.open_dataset(data.path) as whole:
        view, other = whole.select([5, 1, 8]), whole.select([0])
    other.close()
    assert len(list(view)) == 3
    assert pickle.loads(pickle.dumps(view))[2]["snr_db"] == data[8]["snr_db"]
    (batch,) = DataLoader(jbqa.open_dataset(view, gains=True), 3, num_workers=1)
    np.testing.assert_array_equal(batch["gains"], data["gains"][[5, 1, 8]])
    assert not list(jbqa.verify(view))


def test_a_view_is_scored_like_its_rows(data, tmp_path):
    rows, policies = [11, 2, 17], {"mine": lambda problem: (range(3), [3] * 3)}
    whole = jbqa.compare(data, policies, solvers="qafas", cache=tmp_path)
    jbqa.compare(data.select([0, 1, 2]), solvers="qafas", cache=tmp_path)
    with data.select(rows) as view:
        part = jbqa.compare(view, policies, solvers="qafas", cache=tmp_path)
    for name in whole.scores:
        np.testing.assert_allclose(part.shares(name), whole.shares(name)[rows], rtol=1e-12)
    assert "selection" in part.provenance and "selection" not in whole.provenance


def test_a_policy_has_seen_only_its_split(data, tmp_path):
    train, test = data.split(0.25)
    policy = jbqa.train_imitation(train, tmp_path / "run", epochs=1, width=8, rounds=1)
    assert len(jbqa.compare(test, {"mine": policy}, solvers=()).shares("mine")) == 5
    with pytest.raises(ValueError, match="trained on 15 of these 20"):
        jbqa.compare(data, {"mine": policy}, solvers=())


@pytest.mark.parametrize("settings", [{}, {"n_subcarriers": 2}, {"n_user_antennas": 2}])
def test_a_views_environment_draws_no_other_row(tmp_path, settings):
    config = jbqa.SystemConfig(**SMALL, **settings)
    source = jbqa.open_source(channels=lambda c, rng: jbqa.draw_channel(c, rng), config=config)
    view = jbqa.generate(tmp_path / "b.h5", source, 6, solvers="rhc", seed=0).select([4, 1])
    env = view.make_env()
    met = {(env.reset(seed=s), env.unwrapped.problem.channel.flat[0])[1] for s in range(20)}
    assert met == {row["channel"].flat[0] for row in view}


def test_a_view_is_exported(data, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    view = data.select([6, 3])
    jbqa.export_minari(view, tmp_path / "v-v0")
    rewards = [episode.rewards[0] for episode in minari.load_dataset("v-v0")]
    np.testing.assert_allclose(rewards, view.best_labels()[2], rtol=1e-9)


def test_a_split_tells_of_shared_users(tmp_path, caplog):
    for name, shape in {"ready": (8, 16, 4), "pool": (1, 16, 12)}.items():
        source = jbqa.open_source(channels=random_channels(*shape), **SMALL)
        jbqa.generate(tmp_path / f"{name}.h5", source, 8, solvers="rhc", seed=0).split(0.5)
        assert ("users of the training rows" in caplog.text) == (name == "pool")
