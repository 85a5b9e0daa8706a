"""Wideband channels and a user's beams, from files."""

import re

import numpy as np
import pytest
import scipy.io

from jbqa_cli.app import main
from jbqa_datasets import open_dataset
from jbqa_env import SystemConfig, open_source, read_channels
from variations.test_model import BEAMS, SMALL

STREAM = np.random.default_rng(0)
WIDE = SystemConfig(**SMALL, n_subcarriers=4)
OFFSETS = np.array([-375e6, -125e6, 125e6, 375e6])


def gaussian(*shape):
    return STREAM.standard_normal((*shape, 2)).view(complex)[..., 0]


def saved(folder, array):
    np.save(folder / "h.npy", array)
    return folder / "h.npy"


def test_evenly_spaced_subcarriers_make_one_problem(tmp_path):
    h = gaussian(3, 20, 5, 8)
    path, axes = saved(tmp_path, h), "user,subcarrier,sample,antenna"
    expected = h[:, [2, 7, 12, 17]].transpose(2, 1, 3, 0)
    assert (read_channels(path, axes=axes, config=WIDE) == expected).all()
    assert (
        open_source(WIDE, channels=path, axes=axes).problems(5, seed=0)[4].channel == expected[4]
    ).all()
    assert len(read_channels(path, axes=axes, config=SystemConfig(**SMALL))) == 100
    pool = open_source(WIDE.replace(n_users=2), channels=path, axes=axes)
    sample, users = pool.origins(1, seed=0)[0]
    assert (pool.problems(1, seed=0)[0].channel == expected[sample][..., users]).all()
    assert (
        open_source(WIDE, channels=expected).problems(2, seed=0)[1].channel == expected[1]
    ).all()


@pytest.mark.parametrize(
    ("shape", "axes", "message"),
    [
        ((2, 8, 3), "subcarrier,antenna,user", "has 2 subcarriers.* n_subcarriers=2"),
        ((8, 3), None, "no axis of 4 or more subcarriers.* n_subcarriers=1"),
        ((4, 8, 3), None, "axes=.subcarrier,antenna,user."),
        ((4, 4, 8, 3), None, "axes=.subcarrier,sample,antenna,user. or axes=.sample,subcarrier,."),
        ((9, 5, 8, 3), None, "axes=.subcarrier,sample,antenna,user. or"),
    ],
)
def test_doubt_is_answered_with_what_to_type(tmp_path, shape, axes, message):
    path = saved(tmp_path, gaussian(*shape))
    with pytest.raises(ValueError, match=message) as refusal:
        open_source(WIDE, channels=path, axes=axes)
    for offer in re.findall(r'axes="([\w,]+)"', str(refusal.value)):
        assert open_source(WIDE, channels=path, axes=offer).problems(1, seed=0)[0].gains.shape == (
            4,
            4,
            3,
        )


@pytest.mark.parametrize("per_antenna", [False, True])
def test_sionnas_impulse_response(tmp_path, per_antenna):
    a, tau = gaussian(3, 1, 1, 8, 5, 1), STREAM.uniform(0, 1e-7, (3, 1, 5))
    np.savez(
        tmp_path / "cir.npz", a=a, tau=tau[:, None, :, None].repeat(8, 3) if per_antenna else tau
    )
    factors = np.exp(-2j * np.pi * OFFSETS[:, None, None] * tau[:, 0])
    expected = np.einsum("knl,fkl->fnk", a[:, 0, 0, :, :, 0], factors)
    assert read_channels(tmp_path / "cir.npz", config=WIDE)[0] == pytest.approx(expected)
    np.savez(tmp_path / "ns.npz", a=a, tau=1e9 * tau)
    with pytest.raises(ValueError, match="in seconds"):
        read_channels(tmp_path / "ns.npz", config=WIDE)


def test_deepmimos_paths(tmp_path):
    paths = dict(power=-60.0, phase=90.0, aod_az=30.0, aod_el=90.0, delay=1e-9)
    for name, value in paths.items():
        np.save(tmp_path / f"{name}_t001_tx000_r000.npy", [[value, np.nan]] * 3)
    squint = np.exp(0.5j * np.pi * np.outer(1 + OFFSETS / 28e9, range(8)))
    expected = 1e-3j * np.exp(-2j * np.pi * OFFSETS * 1e-9)[:, None] * squint
    assert read_channels(tmp_path, config=WIDE)[0, ..., 1] == pytest.approx(expected)


def test_munich_at_any_bandwidth():
    flat = read_channels("munich-wideband")[0]
    wide = read_channels("munich-wideband", config=SystemConfig(n_subcarriers=3))[0]
    assert wide[1] == pytest.approx(flat, rel=1e-4, abs=1e-12) and flat.shape == (64, 600)
    assert np.linalg.norm(np.abs(wide[0]) - np.abs(flat)) > 0.05 * np.linalg.norm(flat)
    with pytest.raises(ValueError, match="carrier_frequency=2.8e"):
        open_source(channels="munich-wideband", n_subcarriers=2, carrier_frequency=6e10)
    with pytest.raises(ValueError, match="channels=.munich-wideband."):
        open_source(channels="munich", n_subcarriers=2)


def test_beams_from_a_file_flags_and_toml(tmp_path, monkeypatch):
    (folder := tmp_path / "study").mkdir()
    scipy.io.savemat(folder / "w.mat", {"W": 3 * BEAMS})
    sizes = "".join(f"{name} = {value}\n" for name, value in SMALL.items())
    (folder / "s.toml").write_text(f'{sizes}beam_matrix = "w.mat"\ncsi_error_db = none\n')
    monkeypatch.chdir(tmp_path)
    flags = "--adc-power 0.1,0.2,0.3 --min-rate 0.1,0,0 --csi-error-db -9 --n-subcarriers 2"
    flags += " --avg-bits 2 --config study/s.toml"
    with pytest.raises(SystemExit, match="0"):
        main(f"generate d.h5 --samples 2 --solvers rhc,shrinkage {flags}".split())
    config = open_dataset("d.h5").config
    assert np.array(config.beam_matrix) == pytest.approx(BEAMS / np.linalg.norm(BEAMS, axis=0))
    assert (config.adc_power, config.min_rate, config.csi_error_db) == (
        (0.1, 0.2, 0.3),
        (0.1, 0, 0),
        -9,
    )
