"""Settings whose default follows other settings. They are resolved here, and nowhere else.

The default in a field of `SystemConfig` is what the setting is when nothing leads it elsewhere. It
is also what a stored file means by leaving the setting out, so it must never change.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jbqa_env.system.config import SystemConfig

RATE_MARGIN = 2.0  # Of 0, 1, 2, 3, 5 and 8, it earned about the most for errors from -40 to -5 dB.
# Each with the words that complete its default in the help.
FOLLOWERS = {
    "snr_db": ", or none if the noise is given",
    "detector_csi": ", or estimate if there is one",
    "admission_control": ", or True with a minimum rate",
    "rate_margin": f", or {RATE_MARGIN:g} with a minimum rate and an estimate",
    "quantizer": ", or uniform with a receiver",
}

_LINK_BUDGET = ("noise_dbm", "noise_figure_db")


def followed_values(
    config: "SystemConfig",
    given: Collection[str],
    *,
    is_estimated: bool = False,
    is_measured: bool = False,
) -> dict[str, Any]:
    """The value that each of `FOLLOWERS` takes if it is left out.

    Args:
        given: the names of the settings that the user has given.
        is_estimated: whether the user brings an estimate of the channel.
        is_measured: whether scores are measured through a receiver, whose converters are uniform.
    """
    usual = type(config)
    sets_noise = "noise_dbm" in given or config.noise_figure_db is not None
    has_estimate = is_estimated or config.csi_error_db is not None
    has_min_rate = bool(config.min_rate) and config.objective is None
    return {
        "snr_db": None if sets_noise else usual.snr_db,
        "detector_csi": "estimate" if has_estimate else usual.detector_csi,
        "admission_control": has_min_rate,
        "rate_margin": RATE_MARGIN if has_min_rate and has_estimate else usual.rate_margin,
        "quantizer": "uniform" if is_measured and not config.adc_distortion else usual.quantizer,
    }


def given_in_record(config: "SystemConfig") -> frozenset[str]:
    """The settings that count as given where all are spelled out, as they are in a file.

    A follower that has the value which it would take anyway goes on following.
    """
    given = vars(config).keys() - FOLLOWERS
    if config.noise_dbm == type(config).noise_dbm:
        given.discard("noise_dbm")
    followed = followed_values(config, given)
    return frozenset(given | {n for n in FOLLOWERS if getattr(config, n) != followed[n]})


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Given settings after some changes. A change of the noise replaces how the base set it."""
    ended: tuple[str, ...] = ()
    if any(changes.get(name) is not None for name in _LINK_BUDGET):
        ended = ("snr_db", "snr_range", *_LINK_BUDGET)
    elif "snr_db" in changes:
        ended = ("snr_range",)
    return {name: value for name, value in base.items() if name not in ended} | dict(changes)
