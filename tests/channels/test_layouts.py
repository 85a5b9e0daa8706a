"""Layouts that are easy to misread, links, locks, and files too large to hold."""

import json
import pickle
import struct
import subprocess
import sys
import tracemalloc
import zlib

import gymnasium as gym
import h5py
import numpy as np
import pytest
import scipy.io

from jbqa_env import SystemConfig, open_source, read_channels
from jbqa_env.base.extras import require_alone
from jbqa_env.channels.readers.stored import StoredChannels
from jbqa_env.system.beamspace import dft_beams
from support import random_channels, running, save_hdf5, save_v73

CONFIG = SystemConfig(n_antennas=8, n_users=3, n_codewords=4, n_chains=2)
H = random_channels(5, 8, 3)


def read(path, **options):
    return read_channels(path, config=CONFIG, **options)


def as_paths(values):
    """With a last axis of four paths, which sum to the values."""
    others = random_channels(*values.shape, 3, seed=1)
    return np.concatenate([others, (values - others.sum(axis=-1))[..., None]], axis=-1)


@pytest.mark.parametrize(
    ("values", "axes"),
    [
        (H.reshape(5, 2, 4, 3), "sample,antenna,antenna,user"),
        (H.reshape(5, 2, 4, 3).transpose(1, 3, 2, 0), "antenna,user,antenna,time"),
        (dft_beams(np.arange(8), 8).conj().T @ H, "sample,beam,user"),
        (np.moveaxis(as_paths(H), -1, 0), "path,sample,antenna,user"),
    ],
)
def test_planar_arrays_beams_and_paths(tmp_path, values, axes):
    np.save(tmp_path / "h.npy", values)
    np.testing.assert_allclose(read(tmp_path / "h.npy", axes=axes), H)


def test_an_impulse_response_is_summed_in_either_direction(tmp_path):
    downlink = as_paths(H[0].T)[:, None, None, :, :, None]
    np.savez(tmp_path / "down.npz", a=downlink, tau=np.ones((3, 1, 4)))
    np.savez(
        tmp_path / "up.npz", a=as_paths(H)[:, None, :, :, None, :, None], tau=np.ones((5, 1, 3, 4))
    )
    np.testing.assert_allclose(read(tmp_path / "down.npz"), H[:1])
    np.testing.assert_allclose(read(tmp_path / "up.npz"), H)


@pytest.mark.parametrize(
    ("arrays", "offer"),
    [
        ({"H": random_channels(3, 1, 4, 8)}, ": axes=.user,_,antenna,subcarrier. or"),
        ({"H": random_channels(8, 1, 4, 1)}, ": axes=.user,_,antenna,_. or"),
        ({"a": random_channels(3, 1, 1, 8, 4, 1)}, ": axes=.user,_,_,antenna,path,_. or"),
        ({"H": random_channels(3, 2, 4, 8)}, ": axes=.user,sample,antenna,subcarrier. or"),
        ({"H": random_channels(1, 3, 1, 4, 8)}, ": axes=._,user,_,antenna,subcarrier. or"),
        ({"H": random_channels(3, 1, 4, 8, 5)}, ": axes=.user,_,antenna,subcarrier,time. or"),
        ({"a": random_channels(3, 2, 1, 8, 4)}, ": axes=.user,sample,_,antenna,path. or"),
        ({"a": as_paths(H[0]), "taus": np.ones((3, 4))}, "one axis may be of paths"),
        ({"coeff": as_paths(H[0]), "delay": np.ones(4)}, "one axis may be of paths"),
    ],
)
def test_a_well_known_layout_against_the_sizes_is_refused(tmp_path, arrays, offer):
    np.savez(tmp_path / "h.npz", **arrays)
    with pytest.raises(ValueError, match=offer):
        read(tmp_path / "h.npz")


def test_a_well_known_layout_that_the_sizes_agree_with_is_read(tmp_path):
    np.save(tmp_path / "h.npy", H.T[:, None])
    np.testing.assert_array_equal(read(tmp_path / "h.npy"), H)


def cells(*values):
    return np.fromiter(values, object, len(values))[None]


def test_cells_and_arrays_of_structs(tmp_path):
    structs = np.empty((1, 3), [("h", object)])
    structs["h"] = cells(*H[0].T)
    for value, expected in ((cells(*H), H), (cells(*H[0].T[..., None]), H[:1]), (structs, H[:1])):
        scipy.io.savemat(tmp_path / "h.mat", {"H": value}, do_compression=True)
        np.testing.assert_array_equal(read(tmp_path / "h.mat"), expected)
    scipy.io.savemat(tmp_path / "h.mat", {"G": H, "precoders": cells(*H)})
    np.testing.assert_array_equal(read(tmp_path / "h.mat"), H)
    scipy.io.savemat(tmp_path / "h.mat", {"H": cells(H[0], H[1, :, :2])})
    with pytest.raises(ValueError, match="cells of unequal shapes"):
        read(tmp_path / "h.mat")

    save_v73(tmp_path / "v73.mat", **{f"#refs#/{i}": each for i, each in enumerate(H)})
    with h5py.File(tmp_path / "v73.mat", "r+") as file:
        file["H"] = np.array([[file[f"#refs#/{i}"].ref] for i in range(5)], h5py.ref_dtype)
        file["H"].attrs["MATLAB_class"] = np.bytes_("cell")
    np.testing.assert_array_equal(read(tmp_path / "v73.mat"), H)


def octave(name, values):
    def line(numbers):
        return "".join(f" ({z.real},{z.imag})" for z in numbers) + "\n"

    head = f"# name: {name}\n# type: complex matrix\n"
    if values.ndim == 2:
        return f"{head}# rows: {len(values)}\n# columns: {values.shape[1]}\n" + "".join(
            map(line, values)
        )
    sizes = " ".join(map(str, values.shape))
    return f"{head}# ndims: 3\n {sizes}\n" + "".join(map(line, values.ravel("F")[:, None]))


@pytest.mark.parametrize(
    "text",
    [
        octave("H", H)
        + "\n# name: fc\n# type: scalar\n28e9\n"
        + "# name: s\n# type: string\n# elements: 1\n# length: 2\nhi\n",
        "# name: H\n# type: cell\n# rows: 1\n# columns: 5\n"
        + "\n\n".join(octave("<cell-element>", h) for h in H),
        "# name: run\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n" + octave("H", H),
    ],
    ids=["array", "cell", "struct"],
)
def test_octaves_text_format(tmp_path, text):
    (tmp_path / "h.mat").write_text(f"# Created by Octave 8.4.0\n{text}")
    np.testing.assert_array_equal(read(tmp_path / "h.mat"), H)
    (tmp_path / "h.mat").write_text(f"# Created by Octave 8.4.0\n{text[:900]}")
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path / "h.mat")


def test_a_matlab_string_beside_the_channels_is_passed_over(tmp_path):
    def element(kind, content):
        return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<2I", matlab_class, 0))

    handle = flags(13) + element(5, struct.pack("<2i", 1, 2)) + element(1, b"") + flags(0)
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    scipy.io.savemat(tmp_path / "h.mat", {"H": H})
    with (tmp_path / "h.mat").open("ab") as file:
        file.write(element(14, flags(17) + names + element(14, handle)))
    np.testing.assert_array_equal(read(tmp_path / "h.mat"), H)


def test_an_oversized_compressed_variable_is_refused_from_its_header(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"run": np.zeros((7, 9))})
    content = (
        (tmp_path / "h.mat")
        .read_bytes()
        .replace(struct.pack("<2i", 7, 9), struct.pack("<2i", 70_000, 90_000))
    )
    packed = zlib.compress(content[128:])
    (tmp_path / "h.mat").write_bytes(content[:128] + struct.pack("<2I", 15, len(packed)) + packed)
    with pytest.raises(ValueError, match=r"run.* has shape \(70000, 90000\).* over the limit"):
        read(tmp_path / "h.mat")


def test_links_and_user_blocks(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w", userblock_size=8192) as file:
        file.update({"raw/H": H, "latest": h5py.SoftLink("/raw/H"), "raw/loop": h5py.SoftLink("/")})
    save_hdf5(tmp_path / "index.h5", run=h5py.ExternalLink("data.h5", "/raw"))
    save_hdf5(tmp_path / "far.h5", A=h5py.SoftLink("/B/H"), B=h5py.ExternalLink("data.h5", "/raw"))
    for name, key in (
        ("far.h5", None),
        ("data.h5", None),
        ("data.h5", "latest"),
        ("index.h5", None),
    ):
        np.testing.assert_array_equal(read(tmp_path / name, key=key), H)
    (tmp_path / "data.h5").unlink()
    with pytest.raises(ValueError, match="a link to /raw in data.h5, which is missing"):
        read(tmp_path / "index.h5")


def test_axes_that_h5write_may_have_reversed(tmp_path):
    seen = H.transpose(1, 2, 0)  # in MATLAB
    save_hdf5(tmp_path / "h.h5", H_re=seen.real.T, H_im=seen.imag.T)
    with pytest.raises(ValueError, match="h5write.*n_antennas=5.\n.*axes=.sample,user,antenna."):
        read(tmp_path / "h.h5", axes="antenna,user,sample")
    for axes in (None, "sample,user,antenna"):
        np.testing.assert_array_equal(read(tmp_path / "h.h5", axes=axes), H)


@pytest.mark.parametrize("swmr", [False, True])
def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path, swmr):
    code = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'w', libver='latest'); f['H'] = [1.0];"
        f"{'f.swmr_mode = True;' * swmr} f.flush(); print(flush=True); input()"
    )
    pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with running([sys.executable, "-c", code, tmp_path / "h.h5"], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="open for writing"):
            read(tmp_path / "h.h5")


def test_a_file_that_this_process_has_open_is_read(tmp_path):
    save_hdf5(tmp_path / "h.h5", H=H)
    with h5py.File(tmp_path / "h.h5", "r", locking=False):
        np.testing.assert_array_equal(read(tmp_path / "h.h5"), H)


def save_snapshot(folder, phase, link="t001_tx000_r000"):
    """One user with a path of -60 dBW at azimuth 30°, and one with none. Arrivals are decoys."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in {
        "power": -60,
        "phase": phase,
        "aod_az": 30,
        "aod_el": 90,
        "aoa_az": 5,
    }.items():
        values = {name: np.array([[value, np.nan], [np.nan] * 2], np.float32)}
        if name == "phase":
            scipy.io.savemat(folder / f"{name}_{link}.mat", values)
        else:
            np.savez_compressed(folder / f"{name}_{link}.npz", **values)
    (folder / "params.json").write_text(json.dumps({}))


def test_deepmimo_4_scenarios(tmp_path):
    expected = np.transpose([1e-3 * 1j ** np.arange(8), np.zeros(8)])
    for number in range(11):
        save_snapshot(tmp_path / f"scene_{number}", 10 * number)
    phases = np.exp(1j * np.radians(10 * np.arange(11)))
    np.testing.assert_allclose(read(tmp_path), phases[:, None, None] * expected, atol=1e-15)
    save_snapshot(still := tmp_path / "scene_0", 90, "t002_tx000_r000")
    np.testing.assert_allclose(read(still, key="t002_tx000_r000"), [1j * expected], atol=1e-15)
    with pytest.raises(ValueError, match="key=.t001_tx000_r000. or key=.t002."):
        read(still)
    (still / "aod_el_t002_tx000_r000.npz").unlink()
    with pytest.raises(ValueError, match="has no aod_el_t002"):
        read(still, key="t002_tx000_r000")


@pytest.mark.parametrize("shape", [(6, 4, 8, 3), (2, 3, 8, 7), (1, 1, 8, 90)])
@pytest.mark.parametrize("name", ["h.npy", "h.h5", "h.mat"])
def test_a_large_file_gives_what_it_would_in_memory(tmp_path, monkeypatch, name, shape):
    values, path = random_channels(*shape), tmp_path / name
    values[-1, -1, :, 1] = 0
    stored, axes = values.transpose(3, 0, 2, 1), "user,sample,antenna,subcarrier"
    if name == "h.npy":
        np.save(path, np.asfortranarray(stored))
    else:
        save_v73(path, H=stored) if name == "h.mat" else save_hdf5(
            path, H_r=stored.real, H_i=stored.imag
        )
    held = open_source(CONFIG, channels=values.reshape(-1, *shape[2:]), axes="sample,antenna,user")
    monkeypatch.setattr("jbqa_env.channels.pool._MOST_HELD_VALUES", 0)
    monkeypatch.setattr("jbqa_env.channels.readers.stored.BLOCK_VALUES", 130)
    lazy = pickle.loads(pickle.dumps(open_source(CONFIG, channels=path, axes=axes)))
    assert isinstance(lazy.pool.channels, StoredChannels)
    np.testing.assert_array_equal(lazy.pool.channels, held.pool.channels)
    np.testing.assert_array_equal(lazy.rows(1, range(20))[0], held.rows(1, range(20))[0])
    np.testing.assert_array_equal(*(s.draw(np.random.default_rng(0)).gains for s in (lazy, held)))
    with path.open("ab") as file:
        file.write(b"more")
    with pytest.raises(ValueError, match="has changed since it was opened"):
        lazy.problems(1, seed=0)


def test_the_first_samples_of_a_vast_file_need_nothing_else(tmp_path):
    with h5py.File(tmp_path / "vast.h5", "w") as file:
        file.create_dataset("H", (10**8, 8, 3), "c16", chunks=(1000, 8, 3))[:5] = H
    tracemalloc.start()
    problems = open_source(CONFIG, channels=tmp_path / "vast.h5").problems(5, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal([problem.channel for problem in problems], H)
    assert peak < 2e8


def test_distinct_problems_from_a_pool_of_few_users(caplog):
    source = open_source(CONFIG, channels=random_channels(8, 5), axes="antenna,user")
    entries = list(source.distinct(10))
    assert len({frozenset(users.tolist()) for _, users, _ in entries}) == 10
    np.testing.assert_array_equal(entries[0][2].channel, source.problems(9, seed=0)[0].channel)
    assert "some may repeat" in caplog.text
    with pytest.raises(ValueError, match="only 10 different sets .* samples=10"):
        source.distinct(11)


@pytest.mark.newest
@pytest.mark.parametrize(("model", "low", "high"), [("umi", -150, -80), ("cdl-d", -15, 10)])
def test_3gpp_pools(tmp_path, model, low, high):
    from jbqa_env.channels.standard_models import draw_standard_channels

    config = require_alone("sionna", "phy", "channels").config
    config.seed = 5
    config.np_rng.random()
    for name in ("a.npz", "b.npz"):
        draw_standard_channels(tmp_path / name, model, users=14, n_antennas=16)
    assert config.seed == 5 and config.np_rng.random() == np.random.default_rng(5).random(2)[1]
    assert json.loads(str(np.load(tmp_path / "a.npz")["survey"]))["spec_version"] == "19.2"
    (pool,) = read_channels(tmp_path / "a.npz")
    np.testing.assert_array_equal([pool], read_channels(tmp_path / "b.npz"))
    beams = np.abs(np.fft.fft(pool, axis=0, norm="ortho")) ** 2
    assert pool.shape == (16, 14) and low < np.median(10 * np.log10(beams.mean(axis=0))) < high
    assert (
        np.median(beams.max(axis=0) / beams.sum(axis=0)) > 0.3
        and len(set(beams.argmax(axis=0))) > 4
    )
    (band,) = read_channels(tmp_path / "a.npz", config=SystemConfig(n_subcarriers=3))
    np.testing.assert_allclose(band[1], pool, atol=1e-5 * np.abs(pool).max())
    assert np.median(np.abs(np.abs(band[0] / pool) - 1)) > 0.01
    env = gym.make("JBQA-v0", channels=tmp_path / "a.npz")
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[1] > 1


@pytest.mark.parametrize("options", [{}, {"channels": "munich"}, {"n_user_antennas": 2}])
def test_a_sources_rows_are_in_c_order(options):
    channels, _ = open_source(**options).rows(0, range(3))
    assert channels.flags.c_contiguous
