"""Whether new beams are worth their cost, for an agent that does not know the coming frames."""

import math

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import BoolArray, ComplexArray, FloatArray
from jbqa_env.control.power import control_powers
from jbqa_env.system.chains import Chains
from jbqa_env.tracking import Knowledge
from jbqa_oracle.tracking.agent import present_chains
from jbqa_oracle.tracking.planner import Effort, guess, improve, plan

_USUAL_SWITCH_TIME, _USUAL_STRIDE = 0.3, 0.2  # at which `margin` is given; m
_LEAST_STRIDE = 0.004  # m. Even where nothing moves, a switch has to pay within the episode.
_AT_ONCE = Effort(rounds=2)  # A switch costs the same however many beams it changes.


def least_gain(switch_time: float, stride: float, margin: float) -> float:
    """The share of the objective that new beams must promise: `margin` at the usual cost and speed.

    If held beams lose at a steady rate, the best gain to switch at is in proportion to the square
    root of the cost times that rate. The rate is taken to be in proportion to the speed.
    """
    pace = max(stride, _LEAST_STRIDE) / _USUAL_STRIDE
    return margin * math.sqrt(pace * switch_time / _USUAL_SWITCH_TIME)


def weighed(
    offer: Chains, gains: ComplexArray, known: Knowledge, config: SystemConfig, threshold: float
) -> Chains:
    """The offer if it is free or gains enough on these gains, and else the present chains."""
    if not threshold or is_free(offer, known):
        return offer
    present = present_chains(known, config)
    codewords, bits = map(np.array, zip(offer, present, strict=True))
    new, old = control_powers(gains[None], codewords, bits, config).objective
    return offer if new - old > threshold * abs(new) else present


def planned(
    amplitudes: FloatArray,
    bonus: FloatArray,
    known: Knowledge,
    config: SystemConfig,
    stream: np.random.Generator,
    threshold: float,
) -> Chains:
    """`plan`, weighed in the same way. The bonus counts as a gain, so that a look can pay."""
    present = present_chains(known, config)
    if not threshold:
        return plan(amplitudes, bonus, present, config, stream)
    guesses = guess(amplitudes, stream)
    offer = improve(guesses, bonus, present, config, _AT_ONCE)
    if is_free(offer.chains, known):
        return offer.chains
    kept = improve(guesses, bonus, present, config, Effort(rounds=0))
    return offer.chains if -np.expm1(kept.value - offer.value) > threshold else kept.chains


def free_beams(known: Knowledge) -> BoolArray:
    """[N]: the beams that are not new. They are the last step's, or after the initial sweep all."""
    return np.asarray(known.ages == 0)


def is_free(chains: Chains, known: Knowledge) -> bool:
    """Whether no awake chain takes a new beam."""
    codewords, bits = chains
    return bool(free_beams(known)[codewords[bits > 0]].all())
