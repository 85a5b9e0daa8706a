"""The sizes of a policy's network, and what it is told about the system that it decides in."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.base.checks import whole_number
from jbqa_env.control.power import chain_table
from jbqa_env.system.consumption import adc_power
from jbqa_env.system.stack import error_of
from jbqa_env.system.variations import check_supported

FACTS, TRAITS = 14, 4
MORE_FACTS = 14  # that a versatile network is told

_PAPER_BITS, _PAPER_EXCESS = 3, 0.044  # what a network that is not informed takes for granted
_FINEST_PROBE = 6  # bits. Beyond, the probe's matrices would outrun single precision.
_USUAL_DISTURBANCE = 0.05  # the noise and interference that a served user meets, over its power
_OUT_OF_REACH = 3.0  # the logit that each bit costs beyond the ends of the head


@dataclass(frozen=True)
class Architecture:
    """The sizes of an `EquivariantNetwork`, and what it is told about the system.

    Args:
        width: The number of features of each beam and each user.
        rounds: The number of rounds in which beams and users exchange messages.
        min_bits: The lowest resolution that it can choose.
        max_bits: The highest resolution that it can choose.
        informed: Whether it is told the system's costs and limits. Otherwise, it sees only the
            gains.
        versatile: Whether it is also told the objective, the minimum rates, the detector, the
            estimation error and the power of a sleeping chain.
        starts_powers: Whether it proposes the users' powers too, which makes decisions faster.

    Example:
        >>> network = jbqa.EquivariantNetwork(jbqa.Architecture(width=24, rounds=1))
        >>> sum(weights.numel() for weights in network.parameters())
        13956
    """

    width: int = 48
    rounds: int = 2
    min_bits: int = 1
    max_bits: int = 8
    informed: bool = False
    versatile: bool = False
    starts_powers: bool = False

    def __post_init__(self) -> None:
        for name, limit in (("width", 1024), ("rounds", 32), ("min_bits", 12), ("max_bits", 12)):
            low = {"width": 2, "min_bits": 0, "max_bits": max(self.min_bits, 1)}.get(name, 1)
            object.__setattr__(self, name, whole_number(name, getattr(self, name), low, limit))
        if (self.versatile or self.starts_powers) and not self.informed:
            raise ValueError("versatile and starts_powers need an informed network.")

    def check_fits(self, config: SystemConfig) -> None:
        check_supported("A policy", config)
        if max(config.fewest_bits, 1) < self.min_bits or config.most_bits > self.max_bits:
            raise ValueError(
                f"The policy chooses from {self.min_bits} to {self.max_bits} bits, but this system "
                f"has min_bits={config.min_bits} and max_bits={config.max_bits}. Narrow that "
                "range, or train a policy for it."
            )


class Briefing(NamedTuple):
    """A system as a network takes it. Resolutions count from the one that suits it on average."""

    n_chains: int
    usual_bits: float
    usual_excess: float  # β / (1 - β) there
    facts: FloatArray  # [FACTS], and then perhaps [MORE_FACTS]
    prices: FloatArray  # [K, 1] what each user's full power would cost, and perhaps its floor
    places: IntArray  # [B] each resolution's output of the head
    offsets: FloatArray  # [B]
    traits: FloatArray  # [B, TRAITS] what each resolution gains and costs
    may_sleep: bool  # whether its proposals may use fewer than all chains


@functools.lru_cache(maxsize=64)
def brief(config: SystemConfig, architecture: Architecture) -> Briefing:
    architecture.check_fits(config)
    n_chains, kappa, (fewest, most) = config.n_chains, config.kappa, config.bit_limits
    bits, (excess, watts) = np.arange(config.fewest_bits, config.most_bits + 1), chain_table(config)
    excess = excess.clip(1e-12)
    rates = np.log1p(1 / (excess + _USUAL_DISTURBANCE))
    rates[0] = 0
    budget = config.bit_budget / n_chains
    affordable = np.arange(round(fewest.mean()), round(budget) + 1).clip(1)
    usual = int(affordable[(rates / watts**kappa)[affordable].argmax()])

    facts = [
        kappa,
        (usual - _PAPER_BITS) / 3,
        2 * kappa * adc_power(np.array(usual), config) / watts[usual],
        math.log(excess[usual] / _PAPER_EXCESS) / 4,
        excess[1] / 2,
        math.tanh(budget - usual),
        math.tanh(usual - fewest.mean()),
        math.tanh((most.mean() - usual) / 2),
        2 * np.mean(most < usual),
        2 * np.mean(fewest > usual),
        np.mean(fewest == most),
        math.log(config.n_codewords / n_chains),
        math.log(config.n_users / n_chains),
        math.log(n_chains / 8),
    ]
    prices = np.log1p(10 * kappa * config.power_limits / config.amplifier_efficiency / watts[usual])
    by_user = [prices]
    if architecture.versatile:
        facts += _more_facts(config, kappa * (1 - watts[0] / watts[usual]))
        by_user.append(np.log1p(np.full(config.n_users, config.min_rate)))
    traits = [
        3 * (rates[bits] / rates[usual] - 1),
        (kappa * (watts[bits] / watts[usual] - 1)).clip(max=4),
        np.mean((fewest <= bits[:, None]) & (bits[:, None] <= most), axis=1) - 1,
        (bits - usual) / 2,
    ]
    low, high = architecture.min_bits, architecture.max_bits
    center, level, wanted = _PAPER_BITS, _PAPER_EXCESS, bits
    if architecture.informed:
        center, level = usual, float(excess[min(usual, _FINEST_PROBE)])
        wanted = bits - usual + min(max(_PAPER_BITS, low), high)
    reached = wanted.clip(low, high)
    return Briefing(
        n_chains,
        float(center),
        level,
        np.array(facts, np.float32),
        np.column_stack(by_user).astype(np.float32),
        reached - low,
        (-_OUT_OF_REACH * np.abs(wanted - reached)).astype(np.float32),
        np.column_stack(traits).astype(np.float32),
        architecture.versatile and config.n_sleepers > 0,
    )


def _more_facts(config: SystemConfig, saving: float) -> list[float]:
    """All are zero in the paper's system. `saving` is the part of its watts that sleep saves."""
    error = error_of(config) or 0.0
    doubt, sleepers = 2 * math.sqrt(error / (1 + error)), config.n_sleepers / config.n_chains
    return [
        math.tanh(2 * config.fairness),
        2 * math.tanh(config.fairness / 3),
        float(np.mean(np.asarray(config.min_rate) > 0)),
        math.log1p(np.mean(config.min_rate) * config.n_users / config.n_chains),
        config.admits,
        *(config.detector == name for name in ("zf", "mrc", "sic")),
        doubt,
        doubt * (config.detector_csi == "estimate"),
        sleepers,
        2 * sleepers * saving,
        config.n_subcarriers > 1,
        not config.has_orthogonal_beams,
    ]
