"""The part of an environment that finds the rates and watts: by the model, or through hardware."""

import numpy as np

from jbqa_env.base.arrays import Array
from jbqa_env.control.power import Outcomes, earned
from jbqa_env.envs.decoders import OFF
from jbqa_env.envs.world import Decisions, World
from jbqa_env.hardware.bench import Bench, Trial
from jbqa_env.system.scoring import Scores


def by_model(world: World, decisions: Decisions) -> Outcomes:
    """The powers and their scores on the true channels, in new arrays."""
    rows, stack, codewords, bits, results = decisions
    planned = Outcomes.of(results, world.config, stack.present)
    scores = earned(stack, codewords, bits, planned)
    if world.interface.powers == "env":
        precoders = None if planned.precoders is None else planned.precoders.copy()
        return Outcomes(planned.powers.copy(), precoders, scores)
    is_on = world.episodes.log_powers[rows] > np.log(OFF) + 1
    scores = Scores.of(scores.rates * is_on, scores.total_power, world.config, stack.present)
    return Outcomes(planned.powers * is_on, None, scores)


def as_sent(decisions: Decisions, sent: Array) -> Outcomes:
    """The same for powers [n, K] or precoders [n, K, T, T] that came with the decisions."""
    return Outcomes.given(decisions.stack, decisions.codewords, decisions.bits, sent)


def through_hardware(bench: Bench, world: World, decisions: Decisions, model: Outcomes) -> Scores:
    """The scores of the same allocations, measured from a receiver's samples."""
    trials: list[Trial] = []
    rows = np.arange(len(world.steps))[decisions.rows].tolist()
    for index, (row, problem) in enumerate(zip(rows, world.at_the_ports(rows), strict=True)):
        allocation = model.allocation(index, decisions.codewords[index], decisions.bits[index])
        # A child stream leaves the sequence of channels the same as under the model.
        trials.append((row, problem, allocation, world.streams[row].spawn(1)[0]))
    measured = bench.measure(trials)
    is_heard = model.scores.rates.any(axis=1, keepdims=True)  # Noise can look a little like a user.
    rates = np.array([each.rates for each in measured]) * is_heard
    watts = np.array([each.total_power for each in measured])
    return Scores.of(rates, watts, world.config, decisions.stack.present)
