import itertools
import os
import struct

import h5py
import numpy as np
import pytest
import scipy.io

from jbqa_env import SystemConfig, open_source, read_channels
from support import compound, random_channels, save_hdf5, save_v73

CONFIG = SystemConfig(n_antennas=8, n_users=3, n_codewords=4, n_chains=2)
H = random_channels(5, 8, 3)


WRITERS = {
    "plain.npy": lambda p: np.save(p, H),
    "big-endian.npy": lambda p: np.save(p, np.asfortranarray(H.astype(">c16"))),
    "parts.npy": lambda p: np.save(p, np.stack([H.real, H.imag], -1)),
    "compound.npy": lambda p: np.save(p, compound(1j * H.conj(), ("im", "re"))),
    "sionna.npy": lambda p: np.save(p, H[:, None, :, None, :, None]),
    "others.npz": lambda p: np.savez(p, positions=np.ones((8, 3)), H=H, note=np.array({})),
    "split.npz": lambda p: np.savez_compressed(p, realH=H.real, imagH=H.imag),
    "v5.mat": lambda p: scipy.io.savemat(p, {"H": H.transpose(1, 2, 0), "fc": 28e9, "name": "x"}),
    "struct.mat": lambda p: scipy.io.savemat(p, {"run": {"coeff": H, "delay": np.ones((2, 2))}}),
    "v73.mat": lambda p: save_v73(p, H=H.transpose(1, 2, 0), text=np.ones((8, 3), "u2")),
    "split.hdf5": lambda p: save_hdf5(p, H_r=H.real, H_i=H.imag, se_max=np.ones((5, 8))),
    "nested.h5": lambda p: save_hdf5(p, **{"a/H/real": H.real, "a/H/imag": H.imag}),
    "compound.h5": lambda p: save_hdf5(p, H=compound(H, ("re", "im"))),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_layout_gives_the_same_channels(tmp_path, caplog, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read_channels(tmp_path / name, config=CONFIG), H)
    assert "is read as axes=" in caplog.text


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_axis_order_named_as_the_author_sees_it(tmp_path, order):
    axes = ",".join(["sample", "antenna", "user"][i] for i in order)
    np.save(tmp_path / "h.npy", H.transpose(order))
    save_v73(tmp_path / "h.mat", H=H.transpose(order))
    for name in ("h.npy", "h.mat"):
        np.testing.assert_array_equal(read_channels(tmp_path / name, axes=axes), H)


def test_dropped_extra_and_merged_axes(tmp_path):
    scipy.io.savemat(tmp_path / "one.mat", {"H": H[0]})
    np.testing.assert_array_equal(
        read_channels(tmp_path / "one.mat", axes="antenna,user,sample"), H[:1]
    )
    np.save(tmp_path / "v4.npy", H.transpose(2, 1, 0)[:, None])
    for axes in ("user,_,antenna,subcarrier", "users antennas samples"):
        np.testing.assert_array_equal(read_channels(tmp_path / "v4.npy", axes=axes), H)


@pytest.mark.parametrize("key", ["H", "H_r", "H_i", "H_r+H_i", "/H_r,H_i"])
def test_half_a_pair_never_stands_alone(tmp_path, key):
    save_hdf5(tmp_path / "h.h5", H_r=H.real, H_i=H.imag, G=2 * H)
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5", key, config=CONFIG), H)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"up": H, "down": H}, {}, r"key=.up. or key=.down..*\n.*\n  up \(5, 8, 3\) complex"),
        ({"H": H}, {"key": "G"}, "no numeric array 'G'"),
        ({"H": random_channels(8, 8, 3)}, {}, "more than one way"),
        ({"H": random_channels(5, 8, 7)}, {}, "more than one way"),
        ({"H": random_channels(100, 8, 2)}, {}, "more than one way"),
        ({"H": np.ones((2, 8, 3))}, {}, "axes=.part,antenna,user."),
        ({"H": np.ones((5, 8, 3, 2)), "W": random_channels(8, 4)}, {}, "key=.W. or key=.H."),
        ({"H": random_channels(32, 99)}, {}, "axes=.antenna,user. or axes=.user,antenna."),
        ({"H": H}, {"axes": "antenna,user"}, "names 2 axes"),
        ({"H": H}, {"axes": "sample,antena,user"}, "Did you mean 'antenna'"),
        ({"H": H}, {"axes": "sample,antenna,part"}, "does not fit"),
        ({"H": np.where(H.real > 1, np.nan, H)}, {}, "NaN or infinite at index"),
        ({"H": 0 * H}, {}, "all zero"),
        ({"H": random_channels(5000, 2)}, {"axes": "antenna,user"}, "limit of 4096"),
        ({"xyz": np.ones((9, 3)), "fc": 1.0}, {}, "No array .* looks like a channel"),
    ],
)
def test_unclear_or_bad_contents(tmp_path, arrays, options, message):
    np.savez(tmp_path / "h.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        read_channels(tmp_path / "h.npz", config=CONFIG, **options)


@pytest.mark.parametrize("name", ["plain.npy", "others.npz", "v5.mat", "v73.mat", "split.hdf5"])
def test_truncated_and_mislabeled_files(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="truncated"):
        read_channels(path, config=CONFIG)
    path.write_text("<!DOCTYPE html>")
    with pytest.raises(ValueError, match="is not really a"):
        read_channels(path, config=CONFIG)


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("H", (10**9, 8, 3), "c16", chunks=(1, 8, 3))
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 8, 3)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("huge.h5", "huge.npy"):
        with pytest.raises(ValueError, match="over the limit"):
            read_channels(tmp_path / name, config=CONFIG)


def test_nothing_is_unpickled(tmp_path):
    class LeavesATrace:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "trace"),)

    np.save(tmp_path / "h.npy", np.array([LeavesATrace()]))
    with pytest.raises(ValueError, match="pickled objects"):
        read_channels(tmp_path / "h.npy")
    assert not (tmp_path / "trace").exists()


def test_a_matlab_object_beside_the_channels(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    ids = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    scipy.io.savemat(tmp_path / "h.mat", {"H": H})
    with (tmp_path / "h.mat").open("ab") as file:
        file.write(matrix(17, *(element(1, text) for text in (b"note", b"MCOS", b"string")), ids))
    np.testing.assert_array_equal(read_channels(tmp_path / "h.mat", config=CONFIG), H)


def test_deepmimo_paths(tmp_path, caplog):
    cells = np.empty((1, 2), dtype=object)
    # Phase 90°, -60 dBm, and leaving at azimuth 30° on the horizon. The arrival angles are decoys.
    cells[0] = {"p": np.array([[90, 1e-7, -60, 11, 22, 30, 90, 1.0]]).T}, {"p": np.zeros((8, 0))}
    scipy.io.savemat(tmp_path / "BS1_UE_0-2.mat", {"channels": cells, "rx_locs": np.ones((2, 5))})
    (pool,) = read_channels(tmp_path / "BS1_UE_0-2.mat", config=CONFIG)
    np.testing.assert_allclose(pool.T, [1e-3j * 1j ** np.arange(8), np.zeros(8)], atol=1e-15)
    assert "0 dBm is assumed" in caplog.text


def test_pools_never_draw_silent_users_or_mix_samples(caplog):
    pool = random_channels(2, 8, 7)
    pool[:, :, [1, 4]] = 0
    source = open_source(CONFIG, channels=pool, axes="sample,antenna,user")
    assert "4 all-zero users are never drawn" in caplog.text
    drawn = set()
    for problem in source.problems(60, seed=0):
        origins = [tuple(np.argwhere(pool[:, 0] == value)[0]) for value in problem.channel[0]]
        assert len(set(origins)) == 3 and len({sample for sample, _ in origins}) == 1
        drawn.update(origins)
    assert drawn == set(itertools.product([0, 1], [0, 2, 3, 5, 6]))
    with pytest.raises(ValueError, match="n_users=5"):
        open_source(CONFIG, channels=pool, axes="sample,antenna,user", n_users=6)


def test_ready_problems_come_in_order_and_set_the_array_size():
    source = open_source(
        channels=H, axes="sample,antenna,user", n_users=3, n_codewords=4, n_chains=2
    )
    np.testing.assert_array_equal([problem.channel for problem in source.problems(5, seed=0)], H)
    with pytest.raises(ValueError, match="holds 5 samples"):
        source.problems(6, seed=0)
    with pytest.raises(ValueError, match="has 8 antennas, but n_antennas=16"):
        open_source(channels=H, axes="sample,antenna,user", n_antennas=16)


def test_the_bundled_pool(caplog):
    pool = read_channels("munich")
    assert not caplog.text
    assert pool.shape == (1, 64, 600) and (~pool.any(axis=1)).sum() == 232
