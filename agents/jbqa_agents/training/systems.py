"""The family of systems that a policy is trained in when it is to serve any of them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jbqa_env import ProblemSource, SystemConfig
from jbqa_env.system.config import is_whole_system
from jbqa_env.system.defaults import FOLLOWERS

_PAPER = SystemConfig()
_ODDS = {
    "none": 0.2,
    "fairness": 0.17,
    "floors": 0.15,
    "admission": 0.03,
    "sleep": 0.14,
    "detector": 0.1,
    "estimate": 0.04,
    "wideband": 0.03,
    "sum rate": 0.07,
    "mixed converters": 0.07,
}
# What only a versatile network varies. A whole system leaves these open at their defaults.
_VERSATILE = ("fairness", "min_rate", "sleep_power", "detector", "csi_error_db", "n_subcarriers")


def fixed_settings(source: ProblemSource, options: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that do not vary, for a source that was opened with these options."""
    config = source.config
    changed = {name for name, value in vars(config).items() if value != getattr(_PAPER, name)}
    named = {*config.given, *(changed & FOLLOWERS.keys())}
    if isinstance(options.get("config"), SystemConfig):
        named |= vars(config).keys() - FOLLOWERS
    if is_whole_system(named):
        named |= {"snr_db", "quantizer"}
        named -= {*_VERSATILE} - changed - options.keys()
    if not source.uses_paper_model:
        named |= {"n_antennas", "n_users", "n_subcarriers"}
    return {name: value for name, value in vars(config).items() if name in named}


def draw_system(
    stream: np.random.Generator, fixed: Mapping[str, Any], versatile: bool = False
) -> SystemConfig:
    """A random system with these settings. Each group of the others is often the paper's.

    Args:
        versatile: whether the objective, the receiver and what is known of the channel vary too.
    """
    for _ in range(100):
        settings = _sizes(stream) | _channels(stream) | _costs(stream)
        settings |= (_variations(stream, settings) if versatile else {}) | dict(fixed)
        with suppress(ValueError):  # The draws may contradict each other, or what is fixed.
            return SystemConfig.restore(settings | _limits(stream, settings) | dict(fixed))
    return SystemConfig.restore(fixed)


def _sizes(stream: np.random.Generator) -> dict[str, Any]:
    kind = stream.random()
    if kind < 0.5:
        return {}
    if kind < 0.65:
        return {"n_codewords": int(_log_uniform(stream, 16, 65))}
    n_chains = int(stream.integers(2, 14))
    return {
        "n_chains": n_chains,
        "n_users": round(n_chains * _log_uniform(stream, 0.6, 2.2)),
        "n_codewords": round(n_chains * _log_uniform(stream, 1.2, 4)),
    }


def _channels(stream: np.random.Generator) -> dict[str, Any]:
    snr_db = stream.uniform(5, 15) if stream.random() < 0.55 else stream.uniform(-12, 25)
    settings: dict[str, Any] = {"snr_db": None if stream.random() < 0.05 else snr_db}
    if stream.random() < 0.4:
        settings |= {
            "n_antennas": int(stream.choice([32, 64, 64, 128])),
            "n_paths": int(_log_uniform(stream, 1, 20)),
            "shadowing_db": stream.uniform(0, 10),
        }
    return settings


def _costs(stream: np.random.Generator) -> dict[str, Any]:
    if stream.random() < 0.5:
        return {}
    return {
        "kappa": min(max(stream.uniform(-0.15, 1.4), 0), 1),
        "avg_bits": _log_uniform(stream, 1.3, 8),
        "quantizer": str(stream.choice(["paper", "paper", "lloyd-max", "uniform"])),
        "adc_step_energy": _PAPER.adc_step_energy * _log_uniform(stream, 0.02, 10),
        "rf_chain_power": _PAPER.rf_chain_power * _log_uniform(stream, 0.3, 5),
        "max_power_dbm": stream.uniform(0, 26) if stream.random() < 0.4 else 10.0,
    }


def _variations(stream: np.random.Generator, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Mostly one at a time, and now and then two."""
    found: dict[str, Any] = {}
    for kind in stream.choice(list(_ODDS), 1 + (stream.random() < 0.15), p=list(_ODDS.values())):
        found |= _variation(str(kind), stream)
    serves_all = found.get("fairness", 0) >= 1 or "min_rate" in found
    if serves_all and "n_chains" not in settings and stream.random() < 0.6:
        found["n_codewords"] = int(stream.choice([32, 48, 64, 64]))  # Weak users need far beams.
    return found


def _variation(kind: str, stream: np.random.Generator) -> dict[str, Any]:
    match kind:
        case "fairness":
            return {"fairness": stream.choice([1, 1, 2, 2, _log_uniform(stream, 0.3, 4)])}
        case "floors":
            return {"min_rate": _log_uniform(stream, 0.25, 1), "admission_control": False}
        case "admission":
            return {"min_rate": _log_uniform(stream, 0.7, 2.5), "admission_control": True}
        case "sleep":
            return {"min_bits": 0, "sleep_power": 0.05 * max(stream.uniform(-2, 1), 0)}
        case "detector":
            return {"detector": str(stream.choice(["zf", "zf", "zf", "mrc", "sic"]))}
        case "estimate":
            csi = str(stream.choice(["true", "estimate"]))
            return {"csi_error_db": stream.uniform(-15, 0), "detector_csi": csi}
        case "wideband":
            return {"n_subcarriers": 4, "sample_rate": _log_uniform(stream, 2e8, 2e9)}
        case "sum rate":
            return {"kappa": 0.0}
        case "mixed converters":
            bits = np.where(
                np.arange(8) < stream.integers(1, 5), stream.integers(4, 9), stream.integers(1, 3)
            )
            fewest = np.where(stream.random() < 0.6, bits, 1)
            return {
                "n_chains": 8,
                "min_bits": fewest,
                "max_bits": bits,
                "avg_bits": max(bits.mean(), 3),
            }
    return {}


def _limits(stream: np.random.Generator, settings: Mapping[str, Any]) -> dict[str, Any]:
    n_users, n_chains = (
        settings.get(name, getattr(_PAPER, name)) for name in ("n_users", "n_chains")
    )
    limits: dict[str, Any] = {}
    if stream.random() < 0.1:
        limits["max_power_dbm"] = stream.choice(stream.uniform(0, 26, 3), n_users)
    if stream.random() < 0.15 and "min_bits" not in settings:
        ranges = np.sort(stream.integers(1, 9, (2, 2)), axis=0)
        if stream.random() < 0.5:  # a mixed-ADC receiver, whose resolutions are fixed
            ranges[:] = stream.integers(1, 4), stream.integers(4, 9)
        fewest, most = ranges[:, (stream.random(n_chains) < stream.random() / 2).astype(int)]
        budget = max(fewest.mean(), settings.get("avg_bits", _PAPER.avg_bits))
        limits |= {"min_bits": fewest, "max_bits": most, "avg_bits": budget}
    return limits


def _log_uniform(stream: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** stream.random())
