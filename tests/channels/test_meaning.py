"""Files that could give a wrong number without a word."""

import json
import re

import numpy as np
import pytest
import scipy.io

from jbqa_env import SystemConfig, draw_channel, open_source, read_channels
from jbqa_env.channels.raytrace import Survey
from jbqa_env.channels.readers import BUNDLED
from jbqa_env.channels.standard_models import draw_standard_channels
from support import SMALL, random_channels

FLAT = SystemConfig(**SMALL)
WIDE = SystemConfig(**SMALL, n_subcarriers=5, sample_rate=1e8)
OFFSETS = np.array([-40e6, -20e6, 0, 20e6, 40e6])


def offers(path, config):
    with pytest.raises(ValueError, match="one axis may be of paths") as refusal:
        read_channels(path, config=config)
    return re.findall(r'axes="([\w,]+)"', str(refusal.value))


@pytest.mark.parametrize("padding", [1.0, 1e3, -1.0, np.nan, np.inf])
def test_the_delays_of_paths_without_gain_do_not_count(tmp_path, padding):
    a = random_channels(2, 1, 16, 4, 1, 3, 1)
    tau = np.random.default_rng(0).uniform(-1e-7, 1e-7, (2, 1, 4, 3))
    a[:, :, :, 1, :, 2] = 0
    factors = np.exp(-2j * np.pi * tau[:, 0, ..., None] * OFFSETS)
    expected = np.einsum("snkl,sklf->sfnk", a[:, 0, :, :, 0, :, 0], factors)
    tau[:, :, 1, 2] = padding
    np.savez(path := tmp_path / "cir.npz", a=a, tau=tau)
    np.testing.assert_allclose(read_channels(path, config=WIDE), expected)
    np.savez(path, a=a + 1, tau=tau)
    with pytest.raises(ValueError, match="has a gain, and a delay of"):
        read_channels(path, config=WIDE)


@pytest.mark.parametrize("n_paths", [23, 5, 4, 16])
@pytest.mark.parametrize("name", ["h", "h_freq"])
def test_a_frequency_response_beside_its_delays_is_not_summed(tmp_path, name, n_paths):
    h = random_channels(3, 1, 16, 4, 1, 1, 5)
    np.savez(path := tmp_path / "run.npz", **{name: h}, tau=np.full((3, 1, 4, n_paths), 1e-7))
    expected = h[:, 0, :, :, 0, 0].transpose(0, 3, 1, 2)
    np.testing.assert_array_equal(read_channels(path, config=WIDE), expected)


@pytest.mark.parametrize("n_times", [1, 2])
def test_as_many_times_as_paths_are_in_doubt(tmp_path, n_times):
    h = random_channels(3, 1, 16, 4, 1, n_times, 5)
    np.savez(path := tmp_path / "run.npz", h=h, tau=np.zeros((3, 1, 4, n_times)))
    response, impulse = (read_channels(path, axes=a, config=WIDE) for a in offers(path, WIDE))
    by_time = h[:, 0, :, :, 0].transpose(0, 3, 4, 1, 2)
    np.testing.assert_array_equal(response, by_time.reshape(-1, 5, 16, 4))
    np.testing.assert_allclose(impulse[:, 0], by_time.sum(axis=1).reshape(-1, 16, 4))


def test_a_response_in_another_layout_beside_delays(tmp_path):
    h = random_channels(3, 5, 16, 4)
    np.savez(path := tmp_path / "run.npz", H=h, tau=np.zeros((3, 4, 23)))
    np.testing.assert_array_equal(read_channels(path, config=WIDE), h)
    np.savez(path, H=h, tau=np.zeros((3, 4, 5)))
    assert "path" not in offers(path, WIDE)[0]


@pytest.mark.parametrize("layout", ["params.json", "snapshots", "params.mat", "cells"])
def test_deepmimos_carrier_is_checked(tmp_path, caplog, layout):
    folder = given = tmp_path
    paths = dict(phase=0.0, delay=0.0, power=0.0, aoa_az=0.0, aoa_el=0.0, aod_az=30.0, aod_el=90.0)
    if layout == "snapshots":
        (folder := tmp_path / "scene_0").mkdir()
    if layout == "cells":
        cells = np.array([{"p": np.c_[list(paths.values())]}] * 4)
        scipy.io.savemat(given := folder / "BS1_UE_0-4.mat", {"channels": cells})
    for name, value in paths.items():
        np.save(folder / f"{name}_t001_tx000_r000.npy", np.full((4, 1), value))
    read_channels(given, config=WIDE)
    assert "the beam squint is that of 2.8e+10 Hz" in caplog.text

    if layout in ("params.json", "snapshots"):
        (folder / "params.json").write_text(json.dumps({"rt_params": {"frequency": 3.5e9}}))
    else:
        stated = (
            {"carrier_freq": 3.5e9} if layout == "cells" else {"rt_params": {"frequency": 3.5e9}}
        )
        scipy.io.savemat(folder / "params.mat", stated)
    with pytest.raises(ValueError, match=r"Use carrier_frequency=3.5e\+09"):
        read_channels(given, config=WIDE)
    channel = read_channels(given, config=WIDE.replace(carrier_frequency=3.5e9))[0, ..., 0]
    assert channel == pytest.approx(np.exp(0.5j * np.pi * np.outer(1 + OFFSETS / 3.5e9, range(16))))
    assert read_channels(given, config=FLAT)[0, :, 0] == pytest.approx(1j ** np.arange(16))


@pytest.mark.parametrize("residue", [0, 1e-9])
@pytest.mark.parametrize("is_large", [False, True])
def test_empty_subcarriers_are_passed_over(tmp_path, monkeypatch, caplog, residue, is_large):
    if is_large:
        monkeypatch.setattr("jbqa_env.channels.pool._MOST_HELD_VALUES", 0)
        monkeypatch.setattr("jbqa_env.channels.readers.stored.BLOCK_VALUES", 1024)
    h = random_channels(3, 16, 16, 4)
    h[:, [0, 1, 2, 8, 14, 15]] *= residue
    h[0] = 0
    np.save(path := tmp_path / "h.npy", h)
    source = open_source(WIDE, channels=path, axes="sample,subcarrier,antenna,user")
    np.testing.assert_array_equal(source.rows(0, range(1, 3))[0], h[1:, [4, 6, 9, 11, 13]])
    assert "6 of its 16 subcarriers are empty" in caplog.text and "rate of zero" not in caplog.text


def test_empty_subcarriers_that_would_be_used_are_refused():
    h = random_channels(3, 5, 16, 4)
    h[2, 2, :, 1] = 0
    with pytest.raises(ValueError, match="empty on 1 of the 5 subcarriers"):
        open_source(WIDE, channels=h)
    h[:, 2] = 0
    with pytest.raises(ValueError, match="1 of its 5 subcarriers are empty. Use n_subcarriers=4"):
        open_source(WIDE, channels=h)


def test_a_key_may_follow_the_files_name(tmp_path):
    np.savez(path := tmp_path / "h.npz", up=(h := random_channels(16, 4)), down=2 * h)
    np.testing.assert_array_equal(
        open_source(FLAT, channels=f"{path}:up").problems(1, seed=0)[0].channel, h
    )


def test_the_same_values_in_another_shape_have_another_digest():
    values, axes = random_channels(2 * 16 * 8), "sample,antenna,user"
    first, same, other = (
        open_source(FLAT, channels=values.reshape(shape), axes=axes).provenance()
        for shape in ((2, 16, 8), (2, 16, 8), (4, 16, 4))
    )
    assert first == same != other


def test_the_parts_of_munich_share_no_user_and_no_area():
    with np.load(BUNDLED["munich"]) as pool:
        x = {h.tobytes(): p[0] for h, p in zip(pool["channels"], pool["positions"], strict=True)}
    train, test = (
        [x.pop(user.tobytes()) for user in read_channels(name)[0].T]
        for name in ("munich-train", "munich-test")
    )
    assert (len(train), len(test)) == (247, 121) and max(test) < min(train)
    source = open_source(channels="munich-test", n_users=32)
    assert source.problems(1, seed=0)[0].channel.any(axis=0).sum() == 32
    assert source.provenance()["channel_source"] == "munich-test"


@pytest.mark.parametrize(
    "call",
    [
        lambda: open_source().rows(0, range(10**12)),
        lambda: open_source(channels="munich").problems(10**12, seed=0),
        lambda: draw_channel(SystemConfig(n_antennas=4096, n_users=512, n_subcarriers=1024)),
        lambda: draw_standard_channels("pool.npz", users=10**7, n_antennas=4096),
        lambda: Survey(routes=10**5, frames=10**6),
    ],
)
def test_what_cannot_fit_is_refused_at_once(call, workdir, monkeypatch):
    monkeypatch.setattr("jbqa_env.base.memory.total_memory", lambda: 4e9)
    with pytest.raises(ValueError, match="GB of memory"):
        call()
