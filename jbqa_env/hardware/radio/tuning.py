"""What every driver sets."""

from dataclasses import dataclass

from jbqa_env.base.checks import CheckedFields, number_field

SETTLING_SAMPLES = 2**15  # The first of a capture may be older than the loop, and are dropped.


@dataclass(frozen=True, kw_only=True)
class Tuning(CheckedFields):
    frequency: float = number_field(915e6, 0, 1e12, "The carrier on the cable, Hz.")
    sample_rate: float = number_field(2e6, 1e3, 1e10, "Hz. It has no bearing on the system's.")
    tx_gain: float = number_field(-40.0, -120, 0, "dB from the transmitter's highest gain.")
    rx_gain: float = number_field(40.0, -20, 120, "dB.")
