"""The family of systems that a policy is trained in when it is to serve any of them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jbqa_env import SystemConfig

_PAPER = SystemConfig()


def draw_system(stream: np.random.Generator, fixed: Mapping[str, Any]) -> SystemConfig:
    """A random system with these settings. Each group of the others is often the paper's."""
    for _ in range(100):
        settings = _sizes(stream) | _channels(stream) | _costs(stream) | dict(fixed)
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


def _limits(stream: np.random.Generator, settings: Mapping[str, Any]) -> dict[str, Any]:
    n_users, n_chains = (
        settings.get(name, getattr(_PAPER, name)) for name in ("n_users", "n_chains")
    )
    limits: dict[str, Any] = {}
    if stream.random() < 0.1:
        limits["max_power_dbm"] = stream.choice(stream.uniform(0, 26, 3), n_users)
    if stream.random() < 0.15:
        ranges = np.sort(stream.integers(1, 9, (2, 2)), axis=0)
        if stream.random() < 0.5:  # a mixed-ADC receiver, whose resolutions are fixed
            ranges[:] = stream.integers(1, 4), stream.integers(4, 9)
        fewest, most = ranges[:, (stream.random(n_chains) < stream.random() / 2).astype(int)]
        budget = max(fewest.mean(), settings.get("avg_bits", _PAPER.avg_bits))
        limits |= {"min_bits": fewest, "max_bits": most, "avg_bits": budget}
    return limits


def _log_uniform(stream: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** stream.random())
