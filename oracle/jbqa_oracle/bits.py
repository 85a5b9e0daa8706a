"""Simple ways to spend the bit budget."""

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import IntArray
from jbqa_env.system.chains import even_bits, spread_bits

__all__ = ["fixed_bits", "spread_bits", "uniform_bits"]


def uniform_bits(config: SystemConfig) -> int:
    """`avg_bits`, for a baseline that gives it to every chain."""
    if not config.avg_bits.is_integer() or config.avg_bits > config.most_bits:
        raise ValueError(
            f"This baseline gives every chain avg_bits, so it needs a whole number up to "
            f"max_bits={config.max_bits}, not {config.avg_bits:g}. "
            "Change avg_bits, or use fmp, search, exact or mmsqe-ba."
        )
    return int(config.avg_bits)


def fixed_bits(config: SystemConfig) -> IntArray:
    """[M], for a baseline that does not adapt them: `avg_bits`, or as near as unlike chains get."""
    if config.chains_are_alike:
        return np.array([uniform_bits(config)] * config.n_chains)
    return even_bits(config)
