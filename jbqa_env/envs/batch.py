"""An environment's step, composed of its parts."""

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, FloatArray, IntArray
from jbqa_env.envs.decoders import AllChains, NextChain
from jbqa_env.envs.meters import as_sent, by_model, through_hardware
from jbqa_env.envs.rewards import REWARDS
from jbqa_env.envs.world import World
from jbqa_env.hardware.bench import Bench


class Batch:
    """Episodes that step together. A single environment is a batch of one, so it cannot differ.

    Args:
        bench: hardware to measure the scores through, in place of the model.

    Attributes:
        horizon: the steps in an episode.
    """

    def __init__(self, world: World, bench: Bench | None = None) -> None:
        self.world, self.bench = world, bench
        self.decoder = (NextChain if world.interface.action == "picks" else AllChains)(world)
        self.reward = REWARDS[world.interface.reward]
        self.horizon = world.n_decisions * self.decoder.steps_per_decision

    def step(
        self, live: BoolArray, actions: Array, sent: Array | None = None
    ) -> tuple[BoolArray, FloatArray, dict[str, Array]]:
        """Play checked actions. Returns the rows that are paid, and their rewards and info.

        Args:
            sent: feasible powers or precoders of all rows, in place of those of power control.
        """
        world = self.world
        due = self.decoder.decode(live, actions)
        if not np.count_nonzero(due):
            return due, np.empty(0), {}
        world.advance(due)
        world.control_powers(due, sent is None)

        decisions = world.decisions(due)
        outcomes = by_model(world, decisions) if sent is None else as_sent(decisions, sent[due])
        scores = model = world.delivered(decisions, outcomes.scores)
        if self.bench is not None:
            measured = through_hardware(self.bench, world, decisions, outcomes)
            scores = world.delivered(decisions, measured)
        rewards = self.reward(world, decisions, scores)
        world.update(due, scores)

        bits = decisions.bits
        info: dict[str, Array] = {
            "ee": scores.ee,
            "sum_rate": scores.sum_rate,
            "rates": scores.rates,
            "outage": scores.outage,
            "codewords": decisions.codewords,
            "bits": bits,
            "powers": outcomes.powers,
            "active_chains": self._count_awake(bits),
        }
        if outcomes.precoders is not None:
            info["precoders"] = outcomes.precoders
        if self.bench is not None:
            info |= {"model_ee": model.ee, "model_power": model.total_power}
            info["total_power"] = scores.total_power
        return due, rewards, info | world.remarks(decisions, scores)

    def hints(self) -> dict[str, Array]:
        """What `info` says of every row, from its reset on."""
        return self.decoder.hints() | self.world.hints()

    def close(self) -> None:
        """Release the file of channels and the receivers."""
        (self.world.next_source or self.world.source).close()
        if self.bench is not None:
            self.bench.close()

    def _count_awake(self, bits: IntArray) -> IntArray:
        if not self.world.config.n_sleepers:  # Counting would cost a single step 3% of its time.
            return np.array([bits.shape[1]]).repeat(len(bits))
        return np.asarray(np.count_nonzero(bits, axis=1))

    def observe(self) -> FloatArray:
        """A new array of all observations."""
        view, notes = self.world.view(), self.world.notes() + self.decoder.notes()
        return np.concatenate([view, *notes], axis=1, dtype=np.float32) if notes else view.copy()

    def of_each(self, name: str) -> Array | None:
        """Every row's value of a single environment's property, if it has one of its own."""
        return self.observe() if name == "shown_observation" else self.world.of_each(name)
