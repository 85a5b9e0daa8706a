"""Pools of users from the channel models of 3GPP TR 38.901, as Sionna implements them."""

import copy
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from jbqa_env.base.arrays import ComplexArray, FloatArray
from jbqa_env.base.checks import NoEffectWarning, one_of, real_number, warn, whole_number
from jbqa_env.base.extras import require_alone
from jbqa_env.base.memory import check_memory
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.base.seeds import MAX_SIONNA_SEED
from jbqa_env.base.spelling import option
from jbqa_env.channels.readers.band import stack_paths
from jbqa_env.system.config import MAX_ANTENNAS

MODELS = ("umi", "uma", *(f"cdl-{letter}" for letter in "abcde"))
SPEC_VERSION = "19.2"  # of TR 38.901, whose tables differ between its releases

_BATCH_ENTRIES = 2048  # users times antennas; each has hundreds of rays
_BYTES_PER_ENTRY = 400  # of a user at an antenna: two copies of some 24 taps
_SECTOR = math.radians(120)
DELAY_SPREAD = 100e-9  # of a CDL, in s: the standard's nominal value

_Users = tuple[ComplexArray, FloatArray]  # their channels at the carrier, and their taps


def draw_standard_channels(
    path: PathLike,
    model: str = "umi",
    *,
    users: int = 600,
    n_antennas: int = 64,
    frequency: float = 28e9,
    seed: int = 0,
    delay_spread: float = DELAY_SPREAD,
    progress: Callable[[int], object] = lambda users: None,
) -> None:
    """Write an .npz with the uplink `channels` [users, antennas] at the carrier.

    Its `taps` have each cluster's delay and gains, from which any band is computed. `delay_spread`
    scales a CDL's delays; the other models draw their own.

    The base station has a row of 38.901's elements, half a wavelength apart and vertically
    polarized, and serves a sector of 120°. Users are outdoors, with one isotropic antenna.
    """
    model = one_of("model", str(model).lower(), MODELS)
    users = whole_number("users", users, 1, 1e7)
    seed = whole_number("seed", seed, 0, MAX_SIONNA_SEED)
    n_antennas = whole_number("n_antennas", n_antennas, 1, MAX_ANTENNAS)
    frequency = real_number("frequency", frequency, 0.5e9, 100e9)
    delay_spread = real_number("delay_spread", delay_spread, 0, 1e-3)
    if delay_spread != DELAY_SPREAD and not model.startswith("cdl"):
        warn(f"delay_spread has no effect, because {model} draws its own.", NoEffectWarning)
    if not str(path).endswith(".npz"):
        raise ValueError(f"The pool is a NumPy archive, so end {path} with .npz.")
    advice = f"Lower {option('users')} or {option('n_antennas')}."
    check_memory(_BYTES_PER_ENTRY * users * n_antennas, f"{users:,} users", advice)
    with new_output(path) as draft:
        phy = require_alone("sionna", "phy", "channels")

        element = {
            "polarization": "single",
            "polarization_type": "V",
            "carrier_frequency": frequency,
        }
        link = {
            "carrier_frequency": frequency,
            "ut_array": phy.channel.tr38901.AntennaArray(1, 1, antenna_pattern="omni", **element),
            "bs_array": phy.channel.tr38901.AntennaArray(
                1, n_antennas, antenna_pattern="38.901", **element
            ),
            "direction": "uplink",
            "spec_version": SPEC_VERSION,
        }
        batches, size = [], max(1, _BATCH_ENTRIES // n_antennas)
        draw = partial(_clustered, delay_spread) if model.startswith("cdl") else _dropped
        stream = np.random.default_rng(seed)
        with _seeded(phy.config, seed):
            for first in range(0, users, size):
                batches.append(draw(phy, model, link, min(size, users - first), stream))
                progress(len(batches[-1][0]))
        survey = {
            "model": model,
            "frequency": frequency,
            "seed": seed,
            "spec_version": SPEC_VERSION,
        }
        channels, taps = zip(*batches, strict=True)
        np.savez(
            draft,
            channels=np.concatenate(channels),
            taps=stack_paths(taps),
            survey=json.dumps(survey),
        )


@contextmanager
def _seeded(config: Any, seed: int) -> Iterator[None]:
    """Sionna's seed is global, and sets torch's too. Both are put back afterwards."""
    import torch

    before = {name: copy.copy(v) if isinstance(v, dict) else v for name, v in vars(config).items()}
    try:
        with torch.random.fork_rng([]):
            config.seed = seed
            yield
    finally:
        vars(config).update(before)


def _dropped(phy: Any, model: str, link: dict[str, Any], count: int, _: object) -> _Users:
    """UMi or UMa, with path loss and shadowing. Each user is a drop of its own."""
    scenario = getattr(phy.channel.tr38901, {"umi": "UMi", "uma": "UMa"}[model])
    channel = scenario(o2i_model="low", **link)
    channel.set_topology(
        *phy.channel.gen_single_sector_topology(count, 1, model, indoor_probability=0.0)
    )
    return _users(*channel(1, 1.0))


def _clustered(
    spread: float,
    phy: Any,
    model: str,
    link: dict[str, Any],
    count: int,
    stream: np.random.Generator,
) -> _Users:
    """A CDL has fixed angles and no path loss. So that users differ, each turns the array."""
    import torch

    draws = []
    for bearing in stream.uniform(-_SECTOR / 2, _SECTOR / 2, count):
        turned = torch.tensor([bearing, 0.0, 0.0])
        channel = phy.channel.tr38901.CDL(model[-1].upper(), spread, bs_orientation=turned, **link)
        draws.append(channel(1, 1, 1.0))
    return _users(*map(torch.cat, zip(*draws, strict=True)))


def _users(gains: Any, delays: Any) -> _Users:
    """From Sionna's [batch, rx, rx antenna, tx, tx antenna, path, time], and its delays."""
    gains = gains[:, 0, :, 0, 0, :, 0].cpu()
    parts = np.ascontiguousarray(gains.numpy().mT, np.complex64).view(np.float32)
    taps = np.dstack([delays[:, 0, 0].cpu().numpy(), parts]).astype(np.float32)
    return np.asarray(gains.sum(-1).numpy(), np.complex64), taps
