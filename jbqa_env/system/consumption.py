"""Where the watts go."""

import functools
from typing import Any

import numpy as np

from jbqa_env.base.array_api import AnyArray, beside, namespace
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.system.allocation import Allocation, CombinerAllocation, FrontEnd
from jbqa_env.system.config import SystemConfig


def adc_power(bits: FloatArray | IntArray, config: SystemConfig) -> FloatArray:
    """Watts that the I and Q converters of each chain draw together: φ·f_s·2^(b+1).

    A table takes its place if there is one. Between whole bits, the logarithm is then linear.
    """
    if (table := config.adc_power) is not None:
        logs = np.log(np.maximum(table, 1e-12))
        watts = np.exp(np.interp(bits, np.arange(1, len(table) + 1), logs))
    else:
        watts = config.adc_step_energy * config.sample_rate * 2.0 ** (bits + 1.0)
    return np.asarray(watts * (bits > 0))


def fixed_power(
    config: SystemConfig, front_end: FrontEnd = "switches", asleep: Any = 0
) -> dict[str, Any]:
    """Watts of each part that depends on no bits or powers, while so many chains are `asleep`.

    With all awake, their sum is P_o.
    """
    chains = (config.n_antennas if front_end == "digital" else config.n_chains) - asleep
    parts = {
        "baseband": config.baseband_power,
        "RF chains": chains * config.rf_chain_power,
        "LNAs": chains * config.lna_power,
    }
    if front_end == "switches":
        parts[front_end] = chains * config.switch_power
    elif front_end == "phase shifters":
        parts[front_end] = chains * config.n_antennas * config.phase_shifter_power
    if config.sleep_power and config.n_sleepers:
        parts["sleeping chains"] = asleep * config.sleep_power
    if config.user_circuit_power:
        parts["users' circuits"] = config.n_users * config.user_circuit_power
    return parts


def total_power(
    converters: AnyArray,
    powers: AnyArray,
    asleep: AnyArray,
    config: SystemConfig,
    front_end: FrontEnd = "switches",
) -> AnyArray:
    """P_C [n], from the converters' watts [n, M], the users' [n, K], and the sleeping chains."""
    xp = namespace(powers)
    variable = xp.sum(powers, axis=-1) / config.amplifier_efficiency + xp.sum(converters, axis=-1)
    return variable + sum(fixed_power(config, front_end, asleep).values())


def chains_cost(
    bits: AnyArray, powers: AnyArray, config: SystemConfig, front_end: FrontEnd = "switches"
) -> tuple[AnyArray, AnyArray]:
    """For whole bits [n, M] and the users' watts [n, K]: each chain's β, and P_C."""
    xp = namespace(powers)
    beta, converters = beside(powers, _by_bits(config))[:, bits]
    asleep = xp.sum(xp.astype(bits == 0, powers.dtype), axis=-1) if config.n_sleepers else 0
    return beta, total_power(converters, powers, asleep, config, front_end)


@functools.lru_cache(maxsize=64)
def _by_bits(config: SystemConfig) -> FloatArray:
    bits = np.arange(config.most_bits + 1)
    return np.stack([config.distortion(bits), adc_power(bits, config)])


def power_breakdown(
    allocation: Allocation | CombinerAllocation, config: SystemConfig
) -> dict[str, float]:
    """Watts of every part. Their sum is P_C."""
    return {
        "users": float(allocation.powers.sum()) / config.amplifier_efficiency,
        "ADCs": float(adc_power(allocation.bits, config).sum()),
        **fixed_power(config, allocation.front_end, int((allocation.bits == 0).sum())),
    }
