"""Every fix that an error offers is run."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jbqa_env import open_source
from jbqa_env.base.spelling import spelled_as_flags
from support import random_channels, save_hdf5


def as_settings(flags):
    return {k.replace("-", "_"): int(v) for k, v in re.findall(r"--(n-[a-z-]+) (\d+)", flags)}


def follow(**options):
    """Run all that the refusal offers, and return the axes among that."""
    try:
        with spelled_as_flags():
            open_source(**options)
    except ValueError as error:
        message = str(error)
    else:
        return None
    fixes = [{"axes": axes} for axes in re.findall(r"--axes ([a-z_,]+)(?= or|\.)", message)]
    fixes += [
        {"axes": axes} | as_settings(flags)
        for axes, flags in re.findall(r"([a-z_,]+) with ((?:--n-[a-z-]+ \d+ ?)+)", message)
    ]
    fixes += map(as_settings, re.findall(r"or use (--.*)\.", message))
    assert fixes, message
    for fix in fixes:
        open_source(**options | fix)
    return [fix.get("axes") for fix in fixes]


@settings(max_examples=150)
@given(
    shape=st.lists(st.sampled_from([1, 2, 3, 4, 12, 16]), min_size=2, max_size=5).filter(
        lambda shape: sum(size > 2 for size in shape) > 1 and np.prod(shape) < 20_000
    ),
    is_real=st.booleans(),
    options=st.fixed_dictionaries(
        {},
        optional={"n_antennas": st.just(16), "n_users": st.just(4), "n_user_antennas": st.just(2)},
    ),
)
def test_any_array_is_read_or_gets_advice_that_works(shape, is_real, options):
    values = random_channels(*shape)
    if is_real and 2 not in shape:
        with pytest.raises(ValueError, match="is real"):
            open_source(channels=values.real, **options)
        return
    try:
        follow(channels=values.real if is_real else values, **options)
    except AssertionError as silent:  # Too few users is the one cause that is worded otherwise.
        users = int(re.search(r"--n-users (\d+)", str(silent))[1])
        follow(channels=values.real if is_real else values, **options | {"n_users": users})


def test_the_right_axes_are_among_the_offers(tmp_path):
    parts = np.random.default_rng(0).normal(size=(50, 2, 4, 16))
    assert "sample,part,user,antenna" in follow(channels=parts, n_antennas=16, n_users=4)
    assert "antenna,user,sample" in follow(channels=random_channels(64, 4, 100))
    np.savez(tmp_path / "cir.npz", a=random_channels(12, 2, 1, 64, 5, 1), tau=np.ones((12, 1, 5)))
    offers = follow(channels=tmp_path / "cir.npz", n_user_antennas=2)
    assert offers[0] == "user,user_antenna,_,antenna,path,time"
    np.savez(tmp_path / "taps.npz", a=random_channels(5, 12, 64), tau=np.ones(5))
    assert follow(channels=tmp_path / "taps.npz")[0] == "path,user,antenna"
    np.save(tmp_path / "walk.npy", random_channels(64, 12, 7))
    assert follow(channels=tmp_path / "walk.npy", timed=True) == ["antenna,user,time"]
    np.savetxt(tmp_path / "bare.csv", np.random.default_rng(0).normal(size=(64, 24)), delimiter=",")
    assert follow(channels=tmp_path / "bare.csv")[0] == "antenna,user,part"
    save_hdf5(tmp_path / "h.h5", re=np.ones((12, 64)), im=np.ones((12, 64)))
    assert follow(channels=tmp_path / "h.h5", axes="antenna,user") == ["user,antenna"]


def test_a_format_with_its_own_axes_is_offered_no_others(tmp_path):
    for name in ("power", "phase", "aod_az", "aod_el"):
        np.savez(tmp_path / f"{name}_t001_tx000_r000.npz", np.full((50, 4), -60.0))
    assert follow(channels=tmp_path, n_user_antennas=2) == [None]


def test_a_misspelled_keyword_of_a_source_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'channels'"):
        open_source(chanels="munich")


def test_in_python_advice_is_spelled_as_keywords():
    with pytest.raises(ValueError, match='axes: axes="antenna,user" or axes="user,antenna"'):
        open_source(channels=random_channels(32, 99))
    with pytest.raises(ValueError, match=r"use n_antennas=8, n_codewords=8\.$"):
        open_source(channels=random_channels(8, 99), axes="antenna,user", n_antennas=16)
