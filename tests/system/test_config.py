import dataclasses

import numpy as np
import pytest

from jbqa_env import SystemConfig
from jbqa_env.channels.readers.config_file import read_settings


def test_json_round_trip_and_numpy_numbers():
    config = SystemConfig(n_users=np.int64(5), snr_db=None, avg_bits=np.float32(2.5))
    assert SystemConfig.from_json(config.to_json()) == config
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.n_users = 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_chains": 13}, "n_chains=13 exceeds n_codewords=12"),
        ({"n_antennas": 8}, "n_codewords=12 exceeds n_antennas=8"),
        ({"avg_bits": 0.9}, "budget is below the minimum"),
        ({"snr_db": float("nan")}, "snr_db must be a number"),
        ({"snr_db": (0, 10)}, "snr_db must be a number"),
        ({"n_users": 2.5}, "n_users must be a whole number"),
        ({"n_users": True}, "n_users must be a whole number"),
        ({"n_antennas": 10**9}, "from 1 to 4096"),
        ({"kappa": 1.5}, "kappa must be a number from 0 to 1"),
        ({"quantizer": "unifrom"}, "Did you mean 'uniform'"),
        ({"quantizer": "uniform", "max_bits": 10}, "Lower it to 8"),
        ({"n_user": 3}, "Did you mean 'n_users'"),
    ],
)
def test_bad_settings_name_the_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        SystemConfig.from_dict(settings)


@pytest.mark.parametrize(
    ("chains", "avg_bits", "budget"), [(8, 2.7, 21), (25, 4.6, 115), (3, 9, 24)]
)
def test_bit_budget(chains, avg_bits, budget):
    assert SystemConfig(n_codewords=32, n_chains=chains, avg_bits=avg_bits).bit_budget == budget


TOML = '# Zürich\nn_users = 4\nsnr_db = "none"\nkappa = 0.5\n'


@pytest.mark.parametrize(
    "content",
    [
        *(TOML.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        TOML.replace("\n", "\r\n").encode(),
        TOML.replace("\n", "\r").encode(),
        TOML.replace('"none"', "“none”").encode(),
        TOML.replace('"none"', "None").replace("n_users", "n-users").encode(),
        ("[system]\n" + TOML).encode(),
    ],
)
def test_config_file_however_it_is_saved(tmp_path, content):
    (tmp_path / "c.toml").write_bytes(content)
    assert read_settings(tmp_path / "c.toml") == {"n_users": 4, "snr_db": None, "kappa": 0.5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kappa = 0,5\n", "line 1.*decimal point"),
        ("n_userz = 1\n", "Did you mean 'n_users'"),
        ("n_users = 1\nn-users = 2\n", "twice"),
    ],
)
def test_bad_config_file(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_settings(tmp_path / "c.toml")
