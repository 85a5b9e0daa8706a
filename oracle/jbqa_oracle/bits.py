"""Simple ways to spend the bit budget."""

from jbqa_env import SystemConfig
from jbqa_env.actions import spread_bits

__all__ = ["spread_bits", "uniform_bits"]


def uniform_bits(config: SystemConfig) -> int:
    """`avg_bits`, for a baseline that gives it to every chain."""
    if not config.avg_bits.is_integer() or config.avg_bits > config.max_bits:
        raise ValueError(
            f"This baseline gives every chain avg_bits, so it needs a whole number up to "
            f"max_bits={config.max_bits}, not {config.avg_bits:g}. "
            "Change avg_bits, or use fmp, search, exact or mmsqe-ba."
        )
    return int(config.avg_bits)
