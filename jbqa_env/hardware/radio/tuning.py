"""What every driver sets, and the check that the radio has taken it."""

import logging
import math
from dataclasses import dataclass

from jbqa_env.base.checks import CheckedFields, number_field
from jbqa_env.base.spelling import option
from jbqa_env.hardware.receiver import DeviceError

logger = logging.getLogger("jbqa")

SETTLING_SAMPLES = 2**15  # The first of a capture may be older than the loop, and are dropped.
SHORTEST_LOOP = 2048

_TOLERANCES = {"frequency": 1e-5, "sample_rate": 1e-3}  # relative
_FINE_STEP_DB, _COARSE_STEP_DB = 0.5, 3.0  # A radio rounds a gain to its steps.


@dataclass(frozen=True, kw_only=True)
class Tuning(CheckedFields):
    frequency: float = number_field(915e6, 0, 1e12, "The carrier on the cable, Hz.")
    sample_rate: float = number_field(2e6, 1e3, 1e10, "Hz. It has no bearing on the system's.")
    tx_gain: float = number_field(-40.0, -120, 0, "dB from the transmitter's highest gain.")
    rx_gain: float = number_field(40.0, -20, 120, "dB.")

    def longest_loop(self, timeout: float, share: float, dropped: int) -> int:
        """The most samples that can be heard twice, after `dropped`, in this share of a timeout."""
        per_second = share * self.sample_rate
        if (count := int(per_second * timeout - dropped) // 2) < SHORTEST_LOOP:
            needed = math.floor((2 * SHORTEST_LOOP + dropped) / per_second) + 1
            raise ValueError(
                f"At sample_rate={self.sample_rate:g}, no capture fits in {timeout:g} s. Raise the "
                f"rate, or use {option('timeout', needed)} or more."
            )
        return count

    def check_range(self, name: str, low: float, high: float) -> None:
        if not low <= (asked := getattr(self, name)) <= high:
            raise DeviceError(
                f"This radio takes {name} from {low:g} to {high:g} dB, and not {asked:g}. Set it "
                f"at the end of the address, as in ?{name}={min(max(asked, low), high):g}."
            )

    def confirm(self, side: str, **reported: float) -> None:
        """Compare settings with what "TX" or "RX" reports. Some drivers ignore a value silently."""
        for name, value in reported.items():
            asked = getattr(self, name)
            finding = f"The radio's {side} was asked for {name}={asked:g}, but reports {value:g}."
            limit = asked * _TOLERANCES[name] if name in _TOLERANCES else _COARSE_STEP_DB
            if not abs(value - asked) <= limit:
                raise DeviceError(f"{finding} Choose a value that it supports.")
            if name not in _TOLERANCES and abs(value - asked) > _FINE_STEP_DB:
                logger.warning(f"{finding} It measures with that gain.")
