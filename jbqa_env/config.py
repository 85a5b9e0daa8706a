"""The system: array, users, converters and what each part consumes."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from jbqa_env.checks import (
    CheckedFields,
    checked_keywords,
    choice_field,
    number_field,
)
from jbqa_env.quantizers import FINEST_BITS

MAX_ANTENNAS = 4096
MAX_USERS = 512
MAX_CODEWORDS = 1024
MAX_CHAINS = 256
MAX_SNR_DB = 100.0


@dataclass(frozen=True, kw_only=True)
class SystemConfig(CheckedFields):
    """Every setting that a score depends on. The defaults are the paper's.

    Powers are in watts and distances in meters, unless the name gives another unit.
    """

    n_antennas: int = number_field(64, 1, MAX_ANTENNAS, "Antennas at the base station, N.")
    n_users: int = number_field(12, 1, MAX_USERS, "Single-antenna users, K.")
    n_codewords: int = number_field(12, 1, MAX_CODEWORDS, "DFT beams to choose from, S.")
    n_chains: int = number_field(8, 1, MAX_CHAINS, "RF chains, M.")
    avg_bits: float = number_field(3.0, 0, 64, "Bit budget per chain; may be fractional.")
    min_bits: int = number_field(1, 1, 12, "Coarsest ADC resolution.")
    max_bits: int = number_field(8, 1, 12, "Finest ADC resolution.")
    snr_db: float | None = number_field(
        10.0, -MAX_SNR_DB, MAX_SNR_DB, "Mean SNR per antenna and user; none uses noise_dbm."
    )
    kappa: float = number_field(
        1.0, 0, 1, "Exponent of power in the objective: 1 is EE, 0 sum rate."
    )
    quantizer: str = choice_field("paper", tuple(FINEST_BITS), "Distortion model of the ADCs.")
    codebook: str = choice_field(
        "strongest", ("strongest", "even"), "Which DFT beams are codewords."
    )

    n_paths: int = number_field(10, 1, 1000, "Paths per user in the channel model, L.")
    cell_radius: float = number_field(200.0, 0.1, 1e5, "Distance of the farthest user, m.")
    min_distance: float = number_field(10.0, 0.1, 1e5, "Distance of the nearest user, m.")
    shadowing_db: float = number_field(1.0, 0, 20, "Standard deviation of the shadowing, dB.")
    max_power_dbm: float = number_field(10.0, -60, 90, "Transmit power limit of a user, dBm.")
    noise_dbm: float = number_field(-100.0, -250, 90, "Noise power when snr_db is none, dBm.")

    baseband_power: float = number_field(0.2, 0, 1e4, "Baseband processor, W.")
    rf_chain_power: float = number_field(0.04, 0, 1e4, "Each RF chain, W.")
    switch_power: float = number_field(0.005, 0, 1e4, "Each beam switch, W.")
    lna_power: float = number_field(0.02, 0, 1e4, "Each low-noise amplifier, W.")
    phase_shifter_power: float = number_field(0.01, 0, 1e4, "Each phase shifter of phc, W.")
    adc_step_energy: float = number_field(9e-12, 1e-18, 1e-3, "Energy per ADC conversion step, J.")
    sample_rate: float = number_field(1e9, 1, 1e13, "ADC samples per second.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_order("n_chains", "n_codewords", "each chain needs a codeword of its own")
        self._require_order("n_codewords", "n_antennas", "the DFT has one beam per antenna")
        self._require_order("min_bits", "max_bits", "no resolution lies between them")
        self._require_order("min_bits", "avg_bits", "the bit budget is below the minimum")
        self._require_order("min_distance", "cell_radius", "users stand between them")
        if self.max_bits > FINEST_BITS[self.quantizer]:
            raise ValueError(
                f"max_bits={self.max_bits} is beyond the {self.quantizer!r} quantizer's table. "
                f"Lower it to {FINEST_BITS[self.quantizer]}, or use quantizer='paper'."
            )

    def _require_order(self, small: str, large: str, reason: str) -> None:
        if getattr(self, small) > getattr(self, large):
            raise ValueError(
                f"{small}={getattr(self, small):g} exceeds {large}={getattr(self, large):g}: "
                f"{reason}. Lower {small} or raise {large}."
            )

    @property
    def bit_budget(self) -> int:
        """The most bits that all chains can have together: ⌊M·avg_bits⌋, or all at `max_bits`."""
        # The margin keeps a product such as 25 · 4.6 = 114.99999999999999 from losing a bit.
        return math.floor(self.n_chains * min(self.avg_bits, self.max_bits) + 1e-9)

    @property
    def n_resolutions(self) -> int:
        """B, the number of resolutions that a chain can take."""
        return self.max_bits - self.min_bits + 1

    @property
    def max_power(self) -> float:
        """P_max in watts."""
        return _watts(self.max_power_dbm)

    @property
    def noise_floor(self) -> float:
        """The noise power in watts when `snr_db` is None."""
        return _watts(self.noise_dbm)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return self.from_dict(self.to_dict() | changes)

    def to_dict(self) -> dict[str, Any]:
        return {spec.name: getattr(self, spec.name) for spec in dataclasses.fields(self)}

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The config with these fields. A misspelled name is answered with the nearest one."""
        known = [spec.name for spec in dataclasses.fields(cls)]
        return cls(**checked_keywords(values, known))

    @classmethod
    def from_json(cls, text: str) -> Self:
        values = json.loads(text)
        if not isinstance(values, dict):
            raise ValueError(f"A config is a JSON object of settings, not {text[:40]!r}.")
        return cls.from_dict(values)


def config_of(system: Any) -> SystemConfig:
    """The config of an env, a vector env or SB3's `VecEnv`, or a config or its dict itself."""
    if isinstance(system, Mapping):
        return SystemConfig.from_dict(system)
    env = getattr(system, "unwrapped", system)
    config = env.get_attr("config")[0] if hasattr(env, "get_attr") else getattr(env, "config", env)
    if not isinstance(config, SystemConfig):
        raise ValueError(f"Expected a JBQA environment, a SystemConfig or a dict, not {system!r}.")
    return config


def _watts(dbm: float) -> float:
    return math.pow(10, (dbm - 30) / 10)
