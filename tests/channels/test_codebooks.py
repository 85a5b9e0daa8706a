"""Codebooks as people save them."""

import shutil

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from jbqa_env import SystemConfig
from support import random_channels, save_hdf5, save_v73

STEPS = np.rint(np.outer(range(8), range(6)) * 2 / 3).astype(int) % 4
W = np.array([1, 1j, -1, -1j])[STEPS]  # Beams 0 and 3 are real.
CELLS = np.array(["1", "0+1i", "-1", "0-1i"])[STEPS]
ANGLES = np.linspace(-50.5, 50.5, 6)
ENTRIES = [(n, b, W[n, b]) for b in range(6) for n in reversed(range(8))]


def system(beams):
    return SystemConfig(n_antennas=8, n_codewords=4, n_chains=2, beam_matrix=beams)


def assert_is(beams, expected):
    expected = expected / np.linalg.norm(expected, axis=0)
    np.testing.assert_allclose(np.array(system(beams).beam_matrix), expected, atol=1e-12)


def save(path, **arrays):
    if path.name == "v73.mat":
        save_v73(path, **{name: np.atleast_2d(values) for name, values in arrays.items()})
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    else:
        (np.savez if path.suffix == ".npz" else save_hdf5)(path, **arrays)
    return path


def lines(header, rows):
    return header + "".join("\n" + ",".join(map(str, row)) for row in rows)


@pytest.mark.parametrize("name", ["w.mat", "v73.mat", "w.npz", "w.h5"])
@pytest.mark.parametrize(
    "arrays",
    [
        {"W": W, "angles": ANGLES, "N": 8},
        {"W": W, "az_el": np.stack([ANGLES, ANGLES]), "phases": np.angle(W)},
        {"W_re": W.real, "W_im": W.imag, "angles": ANGLES},
        {"W": np.stack([W.real, W.imag], axis=-1), "angles": ANGLES},
    ],
)
def test_the_matrix_is_found_among_other_variables(tmp_path, name, arrays):
    assert_is(save(tmp_path / name, **arrays), W)


@pytest.mark.parametrize(
    "text",
    [
        lines("", CELLS),
        lines("antenna,w0,w1,w2,w3,w4,w5", [(n, *CELLS[n]) for n in reversed(range(8))]),
        lines("beam," + ",".join(f"a{n}" for n in range(8)), [(b, *CELLS[:, b]) for b in range(6)]),
        lines("angle," + ",".join("abcdefgh"), [(ANGLES[b], *CELLS[:, b]) for b in range(6)]),
        lines(",".join(f"re{b},im{b}" for b in range(6)), W.view(float)),
        lines("antenna,beam,re,im", [(n, b, w.real, w.imag) for n, b, w in ENTRIES]),
        lines("codeword,element,weight", [(b + 1, n + 1, w) for n, b, w in ENTRIES]),
        lines("row,col,real,imag", [(n, b, w.real, w.imag) for n, b, w in ENTRIES]),
        lines("angle_deg,ant,w", [(ANGLES[b], n, w) for n, b, w in ENTRIES]),
        lines(
            "beam,angle,antenna,re,im", [(b, -ANGLES[b], n, w.real, w.imag) for n, b, w in ENTRIES]
        ),
    ],
    ids=lambda text: text.split("\n")[0][:24],
)
def test_tables(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    assert_is(tmp_path / "w.csv", W)


@pytest.mark.parametrize("beams", [scipy.linalg.hadamard(8), np.eye(8), np.eye(4).repeat(2, 0)])
def test_real_codebooks_are_read_without_a_word(tmp_path, caplog, beams):
    np.savetxt(tmp_path / "w.csv", beams, "%g", ",")
    for given in (tmp_path / "w.csv", save(tmp_path / "w.mat", W=beams), beams):
        assert_is(given, beams)
    assert not caplog.text


@pytest.mark.parametrize(
    "values",
    [
        np.angle(W * np.exp(0.25j * np.pi)),
        90 * STEPS,
        np.pi * (scipy.linalg.hadamard(8) > 0),
        np.hstack([W.real, W.imag]),
        (W * np.exp(0.25j * np.pi)).view(float),
    ],
    ids=["radians", "degrees", "one bit", "side by side", "alternating"],
)
def test_phases_and_parts_are_not_taken_for_weights(tmp_path, values):
    np.savetxt(tmp_path / "w.csv", values, delimiter=",")
    for path in (tmp_path / "w.csv", save(tmp_path / "w.mat", W=values, angles=ANGLES)):
        with pytest.raises(ValueError, match="is real.* phases.* side by side"):
            system(path)


def test_a_real_array_of_phases_is_refused():
    with pytest.raises(ValueError, match="beam_matrix is real.* phases"):
        system(1.0 + STEPS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines("antenna,beam,w", ENTRIES[1:]), "47 rows, but needs exactly one for each of the 48"),
        (lines("antenna,beam,phase", [(n, b, 0.5) for n, b, _ in ENTRIES]), "column 'phase'"),
        (lines("", [(n + 0.5, *CELLS[n]) for n in range(8)]), "column 1 is real"),
        (lines("", [(1.0, "nan")] * 8), "NaN or infinite"),
    ],
    ids=["missing entry", "phases", "positions", "NaN"],
)
def test_a_doubtful_table_is_refused(tmp_path, text, cause):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        system(tmp_path / "w.csv")


@pytest.mark.parametrize("beams", [W, scipy.linalg.hadamard(8)])
def test_a_key_chooses_and_the_stored_config_needs_no_file(tmp_path, beams):
    path = save(tmp_path / "w.mat", H=random_channels(8, 5), run={"W": beams})
    with pytest.raises(ValueError, match='beam_matrix=".*w.mat:H" or beam_matrix=".*w.mat:run/W"'):
        system(path)
    with pytest.raises(ValueError, match="no numeric array 'V'"):
        system(f"{path}:V")
    stored = system(f"{path}:run/W").to_json()
    path.unlink()
    assert_is(SystemConfig.from_json(stored).beam_matrix, beams)


@pytest.mark.posix
def test_a_drive_letter_is_no_key(workdir):
    (workdir / "C").write_text("not a codebook")
    shutil.move(save(workdir / "w.npz", W=W), r"C:\w.npz")
    assert_is(r"C:\w.npz", W)
    assert_is(r"C:\w.npz:W", W)
