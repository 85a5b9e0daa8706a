"""Files that Octave itself wrote, with H = reshape((1:12) + 1i*(12:-1:1), 4, 3) in many places."""

import numpy as np
import pytest

from jbqa_env import read_channels
from support import DATA

H = (np.arange(1, 13) + 1j * np.arange(12, 0, -1)).reshape(4, 3, order="F")


@pytest.mark.parametrize("file", ["octave.mat", "octave.h5"])
@pytest.mark.parametrize(
    ("key", "axes", "expected"),
    [
        ("H", "antenna,user", [H]),
        ("s/H", "antenna,user", [H]),  # beside closures, strings, indices, NA and sparse matrices
        ("T", "antenna,user,sample", [H, 2 * H]),
        ("C", "sample,sample,antenna,user", [n * H for n in range(1, 7)]),
        ("q/H", "sample,antenna,user", [H, 2 * H]),
        ("u/h", "user,antenna", [H]),
    ],
)
def test_axes_are_those_that_octave_shows(file, key, axes, expected):
    np.testing.assert_array_equal(read_channels(DATA / file, key, axes), expected)


def test_a_global_struct_and_line_ends_of_windows(tmp_path):
    text = (DATA / "octave.mat").read_bytes().replace(b"\r\n", b"\n")
    (tmp_path / "h.mat").write_bytes(text.replace(b"\n", b"\r\n"))
    np.testing.assert_array_equal(read_channels(tmp_path / "h.mat", "g/H", "antenna,user"), [H])


@pytest.mark.parametrize("file", ["octave.mat", "octave.h5"])
def test_a_real_matrix_is_no_channel(file):
    with pytest.raises(ValueError, match="R in octave.* is real"):
        read_channels(DATA / file, "R", "antenna,user")
