"""The compiled hash and random numbers are Python's and NumPy's, bit for bit."""

import hashlib

import numpy as np
import pytest

from equations.channels import draw_estimate
from jbqa_env import Problem, SystemConfig
from jbqa_env.runtime.seeding import fill_normal, hash_rows
from support import SMALL, random_channels

TAIL = 3.6541528853610088  # where the ziggurat ends


@pytest.mark.parametrize("shape", [(1, 1), (3, 15), (8, 16), (9, 17), (21, 32), (2, 1536)])
def test_the_hash_is_blake2b(shape):
    words = np.random.default_rng(0).integers(2**64, size=shape, dtype=np.uint64)
    hash_rows(words, hashes := np.zeros(len(words), np.uint64))
    digests = (hashlib.blake2b(row.astype("<u8").tobytes(), digest_size=8) for row in words)
    assert hashes.tolist() == [int.from_bytes(each.digest()) for each in digests]


@pytest.mark.parametrize("seed", [0, 1, 2**32 - 1, 2**32, 2**63, 2**64 - 1, 0x1234567800000000])
def test_the_normal_numbers_are_numpys(seed):
    fill_normal(np.uint64(seed), values := np.zeros(300_000))
    assert values.min() < -TAIL and values.max() > TAIL
    np.testing.assert_array_equal(values, np.random.default_rng(seed).standard_normal(len(values)))


@pytest.mark.parametrize("settings", [{}, SMALL, SMALL | {"n_subcarriers": 3}])
@pytest.mark.parametrize("scale", [1, 1e-7, 1e-45])
def test_estimates_are_those_of_the_numpy_form(settings, scale):
    config = SystemConfig(**settings, csi_error_db=-7)
    channels = scale * random_channels(41, *config.channel_shape)
    channels[1, ..., 0], channels[2, ..., 0, :] = 0, -0.0  # a blocked user, and negative zeros
    estimates = [each.estimate for each in Problem.many(channels, config, np.zeros(41))]
    np.testing.assert_array_equal(estimates, [draw_estimate(each, config) for each in channels])
