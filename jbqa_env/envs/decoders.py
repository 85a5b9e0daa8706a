"""The part of an environment that turns actions into each chain's codeword and bits."""

import numpy as np

from jbqa_env.base.arrays import Array, BoolArray, FloatArray, IntArray, plain
from jbqa_env.envs.world import World, row_index
from jbqa_env.interface.actions import ASLEEP, pick_masks, repair_picks
from jbqa_env.kernels.repair import repair_chains

OFF = 1e-100  # of P_max: a power of zero has no logarithm


class AllChains:
    """An action sets every chain, and the users' powers too if those are the agent's."""

    steps_per_decision = 1

    def __init__(self, world: World) -> None:
        self._world = world

    def decode(self, live: BoolArray, actions: Array) -> BoolArray:
        """Enter checked actions, and return the rows whose allocation is now complete."""
        world = self._world
        episodes, interface = world.episodes, world.interface
        codewords, bits = interface.chains(actions)
        episodes.repaired[:] = False  # Rows that are not live are about to restart.
        if (listed := world.listed) is not None:  # Repair goes by the places on the list.
            limits = world.control.limits, world.control.budget
            codewords, bits = plain(codewords, np.int64), plain(bits, np.int64)
            repair_chains(codewords, bits, np.zeros(listed.shape), *limits, episodes.repaired)
            codewords = np.take_along_axis(listed, codewords, axis=1)
        episodes.codewords[:], episodes.bits[:] = codewords, bits
        if interface.powers == "agent":
            fractions = interface.fractions(actions, world.offered_gains())
            episodes.log_powers[:] = np.log(np.maximum(fractions, OFF))
        world.steps[row_index(live)] += 1
        return live

    def notes(self) -> list[FloatArray]:
        """What it adds to the observations."""
        return []

    def hints(self) -> dict[str, Array]:
        """What goes into the info beside each observation."""
        return {}


class NextChain(AllChains):
    """An action fills the next chain."""

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.steps_per_decision = world.config.n_chains

    def decode(self, live: BoolArray, actions: Array) -> BoolArray:
        world, rows = self._world, np.flatnonzero(live)
        episodes, chains = world.episodes, world.steps[rows]
        offered = world.interface.offered
        codewords, bits, masked = repair_picks(actions[rows], self._picks()[rows], offered)
        if (listed := world.listed) is not None:
            codewords = listed[rows, codewords]
        episodes.codewords[rows, chains], episodes.bits[rows, chains] = codewords, bits
        episodes.repaired[rows] |= masked
        world.steps[rows] += 1
        return np.asarray(live & (world.steps == self.steps_per_decision))

    def notes(self) -> list[FloatArray]:
        return [self._picks() / self._world.config.most_bits]

    def hints(self) -> dict[str, Array]:
        return {"action_mask": pick_masks(self._picks(), self._world.config).view(np.int8)}

    def _picks(self) -> IntArray:
        world, episodes = self._world, self._world.episodes
        picks = np.zeros(episodes.strength.shape, dtype=np.int64)
        rows, chains = np.nonzero(np.arange(world.config.n_chains) < world.steps[:, None])
        bits = episodes.bits[rows, chains]
        picks[rows, episodes.codewords[rows, chains]] = np.where(bits > 0, bits, ASLEEP)
        return world.offered(picks)
