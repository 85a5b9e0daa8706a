"""What a tracker keeps of earlier observations, and the network's inputs that it makes of that."""

from typing import NamedTuple, Self

import numpy as np

from jbqa_env import SystemConfig
from jbqa_env.base.arrays import FloatArray
from jbqa_env.control.power import chain_table
from jbqa_env.interface.features import usual_excess
from jbqa_env.tracking import Knowledge

INPUTS = 13

_FORGETTING = np.exp(-1 / np.array([4.0, 20.0]))[:, None]  # per step, of the two averages


class Memory(NamedTuple):
    """One episode's. A beam's magnitudes fade from step to step, so one look does not tell them."""

    means: FloatArray  # [2, N, K] a quick and a slow average of the measured magnitudes
    weights: FloatArray  # [2, N] how many measurements are in them, as of the latest
    before: FloatArray  # [N, K] the quick average without the latest measurement
    gaps: FloatArray  # [N] steps between the latest two measurements, or 0 if there was only one
    ages: FloatArray  # [N]
    excess: FloatArray  # [N] β / (1 - β) of the latest measurement

    @classmethod
    def of(cls, known: Knowledge, config: SystemConfig) -> Self:
        """The memory of one who has seen nothing but this."""
        sizes, ones = np.abs(known.gains), np.ones(len(known.ages))
        excess = usual_excess(config) * ones
        return cls(
            np.stack([sizes] * 2), np.stack([ones] * 2), sizes, 0 * ones, known.ages * ones, excess
        )

    def after(self, known: Knowledge, config: SystemConfig) -> "Memory":
        """The memory one step later."""
        means, weights, before, gaps, _, excess = (each.copy() for each in self)
        (new,) = np.nonzero(known.bits)
        gaps[new], before[new] = self.ages[new] + 1, means[0, new]
        weights[:, new] = 1 + weights[:, new] * _FORGETTING ** gaps[new]
        means[:, new] += (np.abs(known.gains[new]) - means[:, new]) / weights[:, new, None]
        excess[new] = chain_table(config)[0, known.bits[new]]
        return Memory(means, weights, before, gaps, known.ages.astype(float), excess)

    def leads_to(self, known: Knowledge) -> bool:
        """Whether `known` can be what the next step shows."""
        return bool((known.ages == (self.ages + 1) * (known.bits == 0)).all())

    def levels(self) -> FloatArray:
        """[K]: each user's typical magnitude, in which the network measures all of its own."""
        return np.asarray(np.sqrt((self.means[1] ** 2).mean(axis=0) + 1e-12))

    def inputs(self, known: Knowledge) -> FloatArray:
        """[N, K, INPUTS]."""
        levels, sizes = self.levels(), np.abs(known.gains)
        noise = np.sqrt(1 + self.excess * (1 + (sizes**2).sum(axis=1)))[:, None] / 8
        latest, quick, slow, before, noise = np.arcsinh(
            (np.stack(np.broadcast_arrays(sizes, *self.means, self.before, noise)) / levels).astype(
                np.float32
            )
        )
        by_beam = np.log1p([self.ages, self.gaps, *(self.weights - 1)]) / 2
        inputs = np.empty((*sizes.shape, INPUTS), np.float32)
        columns = (latest, quick, slow, before, noise.clip(0, 3), 2 * np.abs(latest - before))
        columns += (
            *by_beam[..., None],
            self.ages[:, None] == 0,
            self.ages[:, None].clip(0, 200) / 50,
        )
        for i, column in enumerate((*columns, np.log1p(levels).clip(0, 8) / 2)):
            inputs[..., i] = column
        return inputs
