"""HDF5 that keeps its values elsewhere, cells of structs, and Sionna's raw paths."""

import errno
import os
import subprocess
import sys

import gymnasium as gym
import h5py
import numpy as np
import pytest
import scipy.io

from jbqa_env import read_channels
from support import is_open, random_channels, save_hdf5, save_v73

H = random_channels(4, 64, 12)


def save_virtual(path, sources, shape=H.shape):
    layout = h5py.VirtualLayout(shape, complex)
    for where, source in sources:
        layout[where] = source
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("H", layout)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda part: part.unlink(), "b.h5, but that file is missing"),
        (lambda part: os.truncate(part, 3000), "b.h5 is truncated"),
        (lambda part: save_hdf5(part, G=H[2:]), "has no such array"),
        (lambda part: save_hdf5(part, H=H[3:]), "not the one it expects"),
        (
            lambda part: save_virtual(
                part, [(..., h5py.VirtualSource("c.h5", "H", H[2:].shape))], H[2:].shape
            ),
            "c.h5, but that file is missing",
        ),
    ],
)
@pytest.mark.parametrize("selection", [..., np.s_[:2, :, :]])
def test_a_virtual_dataset_needs_all_of_its_sources(tmp_path, harm, message, selection):
    save_hdf5(tmp_path / "a.h5", H=H[:2])
    save_hdf5(tmp_path / "b.h5", H=H[2:])
    a, b = (h5py.VirtualSource(name, "H", (2, 64, 12)) for name in ("a.h5", "b.h5"))
    save_virtual(tmp_path / "v.h5", [(np.s_[:2], a), (np.s_[2:], b[selection])])
    np.testing.assert_array_equal(read_channels(tmp_path / "v.h5"), H)
    harm(tmp_path / "b.h5")
    with pytest.raises(ValueError, match=message):
        read_channels(tmp_path / "v.h5")


def test_values_without_a_source_are_refused(tmp_path):
    save_hdf5(tmp_path / "a.h5", H=H[:2])
    save_virtual(tmp_path / "v.h5", [(np.s_[:2], h5py.VirtualSource("a.h5", "H", (2, 64, 12)))])
    with pytest.raises(ValueError, match="1,536 of its values have no source"):
        read_channels(tmp_path / "v.h5")


@pytest.mark.parametrize("chunks", [None, (1, 32, 12), (2, 8, 12)])
def test_values_that_were_never_written_are_refused(tmp_path, chunks):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        stored = file.create_dataset("H", H.shape, H.dtype, chunks=chunks)
        if chunks:
            stored[:, :32] = H[:, :32]
    with pytest.raises(ValueError, match="missing, because they were never written"):
        read_channels(tmp_path / "h.h5")


def test_raw_files_are_found_from_any_folder_and_must_be_whole(tmp_path):
    H.tofile(tmp_path / "h.raw")
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", H.shape, complex, external=[("h.raw", 0, h5py.h5f.UNLIMITED)])
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5"), H)
    os.truncate(tmp_path / "h.raw", H.nbytes - 16)
    with pytest.raises(ValueError, match="h.raw, which is cut short"):
        read_channels(tmp_path / "h.h5")
    (tmp_path / "h.raw").unlink()
    with pytest.raises(ValueError, match="h.raw, which is missing"):
        read_channels(tmp_path / "h.h5")


def test_a_missing_plugin_is_named_and_installing_it_helps(tmp_path):
    import hdf5plugin

    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", data=H, **hdf5plugin.Zstd())
    read = f"import jbqa_env; print(jbqa_env.read_channels({str(tmp_path / 'h.h5')!r}).shape)"
    hidden, installed = (
        subprocess.run([sys.executable, "-c", before + read], capture_output=True, text=True)
        for before in ("import sys; sys.modules['hdf5plugin'] = None; ", "")
    )
    assert "pip install hdf5plugin" in hidden.stderr and "damaged" not in hidden.stderr
    assert installed.stdout == "(4, 64, 12)\n"


@pytest.mark.parametrize("code", [errno.ENOLCK, 45])
def test_a_share_without_locks_is_read(tmp_path, monkeypatch, code):
    save_hdf5(tmp_path / "h.h5", H=H)

    class Unlockable(h5py.File):
        def __init__(self, name, mode="r", locking=None):
            if locking is None and isinstance(name, os.PathLike):
                raise OSError(code, f"Unable to open file (unable to lock file, errno = {code})")
            super().__init__(name, mode, locking=locking)

    monkeypatch.setattr(h5py, "File", Unlockable)
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5"), H)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_closing_an_environment_releases_its_file(tmp_path, monkeypatch, make):
    monkeypatch.setattr("jbqa_env.channels.pool._MOST_HELD_VALUES", 0)
    save_hdf5(tmp_path / "h.h5", H=H)
    env = make("JBQA-v0", channels=tmp_path / "h.h5")
    env.reset()
    assert is_open(tmp_path / "h.h5")
    env.close()
    assert not is_open(tmp_path / "h.h5")


def test_cells_of_structs(tmp_path):
    users, stations = np.empty((1, 12), object), np.empty((1, 1), object)
    users[0] = [{"channel": column[None], "loc": np.zeros(3)} for column in H[0].T]
    stations[0, 0] = {"user": users}
    scipy.io.savemat(tmp_path / "h.mat", {"data": stations})
    np.testing.assert_array_equal(read_channels(tmp_path / "h.mat", "data/user/channel"), H[:1])
    del users[0, 5]["channel"]
    scipy.io.savemat(tmp_path / "h.mat", {"data": stations})
    with pytest.raises(ValueError, match="missing from some cells"):
        read_channels(tmp_path / "h.mat", "data/user/channel")


def test_cells_of_v73_are_read_without_searching_the_file(tmp_path, monkeypatch):
    save_v73(tmp_path / "h.mat", **{f"#refs#/{i}/h": each for i, each in enumerate(H)})
    with h5py.File(tmp_path / "h.mat", "r+") as file:
        file["C"] = np.array([[file[f"#refs#/{i}"].ref] for i in range(4)], h5py.ref_dtype)
    monkeypatch.setattr(h5py.HLObject, "name", property(lambda _: pytest.fail("It searches.")))
    np.testing.assert_array_equal(read_channels(tmp_path / "h.mat"), H)


def test_sionnas_raw_paths_never_pass_in_silence(tmp_path, caplog):
    a, tau = random_channels(12, 1, 1, 64, 6), np.ones((12, 1, 6))
    np.savez(tmp_path / "p.npz", a=a, tau=tau)
    with pytest.raises(ValueError, match=r"Paths.cir\(\)"):
        read_channels(tmp_path / "p.npz")
    np.save(tmp_path / "p.npy", [a.real, a.imag])
    scipy.io.savemat(tmp_path / "p.mat", {"a": a, "tau": tau})  # which may be cir() in MATLAB
    for name, axes in (
        ("p.npz", "user,antenna,path"),
        ("p.npy", "part,user,antenna,path"),
        ("p.mat", None),
    ):
        caplog.clear()
        np.testing.assert_allclose(
            read_channels(tmp_path / name, axes=axes)[0], a.sum(-1).squeeze().T
        )
        assert "lacks the phase" in caplog.text
