"""What JBQA-Tracking-v1 has beyond the system: motion, measurement and the episode's length."""

from dataclasses import dataclass

from jbqa_env.base.checks import (
    CheckedFields,
    checked_range,
    choice_field,
    number_field,
    shows_fields,
)

_SPEED_OF_LIGHT = 299_792_458.0
_MAX_SPEED = 1000.0


@shows_fields
@dataclass(frozen=True, kw_only=True)
class TrackingSettings(CheckedFields):
    """The keywords that the tracking environments take beside the settings of the system.

    With `speed_range=(low, high)` in m/s, each episode draws a speed of its own.

    Example:
        >>> gym.make("JBQA-Tracking-v1", speed=3).unwrapped.settings.speed
        3.0
    """

    speed: float = number_field(10.0, 0, _MAX_SPEED, "Speed of every user, m/s.")
    step_time: float = number_field(0.02, 1e-9, 1e3, "Time between two decisions, s.")
    n_steps: int = number_field(100, 1, 1e9, "Steps in an episode.")
    n_pilots: int = number_field(64, 1, 1e15, "Pilot symbols for measuring a beam.")
    carrier_frequency: float = number_field(28e9, 1e6, 1e13, "Carrier frequency, Hz.")
    blockage_rate: float = number_field(0.0, 0, 1e6, "Blockages per user and second.")
    switch_time: float = number_field(0.0, 0, 1, "Fraction of a step's data lost to new beams.")
    power_csi: str = choice_field(
        "measured", ("measured", "true"), "The gains that power control is given."
    )
    speed_range: tuple[float, float] | None = None  # to draw each episode's speed from

    def __post_init__(self) -> None:
        super().__post_init__()
        span = checked_range("speed_range", self.speed_range, 0, _MAX_SPEED)
        object.__setattr__(self, "speed_range", span)

    @property
    def wavelength(self) -> float:
        return _SPEED_OF_LIGHT / self.carrier_frequency
