"""Simple ways to spend the bit budget."""

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.arrays import IntArray


def uniform_bits(config: SystemConfig) -> int:
    """`avg_bits`, for a baseline that gives it to every chain."""
    if not config.avg_bits.is_integer() or config.avg_bits > config.max_bits:
        raise ValueError(
            f"This baseline gives every chain avg_bits, so it needs a whole number up to "
            f"max_bits={config.max_bits}, not {config.avg_bits:g}. "
            "Change avg_bits, or use fmp, search, exact or mmsqe-ba."
        )
    return int(config.avg_bits)


def spread_bits(total: int, n_chains: int) -> IntArray:
    """`total` bits as evenly as they go, the first chains taking the remainder."""
    return (total + np.arange(n_chains)[::-1]) // n_chains
