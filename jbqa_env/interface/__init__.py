"""How an agent meets an environment: what it observes, how it acts, and what it is paid."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import one_of
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.interface import actions, features, observations, scores
from jbqa_env.kernels.features import FEATURES
from jbqa_env.system.beamspace import band_energy
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.support import check_supported

ActionKind = Literal["indices", "picks", "scores"]

ENV_IDS: dict[ActionKind, str] = {
    "indices": "JBQA-v0",
    "picks": "JBQA-Sequential-v0",
    "scores": "JBQA-Continuous-v0",
}
CHOICES = {
    "observation": ("gains", "magnitudes", "features"),
    "reward": ("objective", "relative"),
    "powers": ("env", "agent"),
}

# No two are alike, so a trained model's observation space tells which view it expects.
_LIMITS = {"gains": observations.LIMIT, "magnitudes": 16.0, "features": features.LIMIT}
_LOWEST_RATIO = 0.01


@dataclass(frozen=True)
class Interface:
    """An environment's spaces, and the way between them and gains, codewords, bits and powers."""

    config: SystemConfig
    action: ActionKind = "indices"
    observation: str = "gains"
    reward: str = "objective"
    powers: str = "env"
    notes: int = 0  # numbers per codeword that the environment adds to the view

    def __post_init__(self) -> None:
        for name, known in CHOICES.items():
            one_of(name, getattr(self, name), known)
        if self.powers == "agent" and self.action != "scores":
            raise ValueError("powers='agent' needs continuous actions, as in JBQA-Continuous-v0.")
        if self.powers == "agent":
            check_supported("powers='agent'", self.config)

    @cached_property
    def view_size(self) -> int:
        """How many entries at the start of an observation show the gains."""
        n_codewords, n_users = self.config.n_codewords, self.config.n_streams
        if self.observation == "gains":
            return 2 * math.prod(self.config.gains_shape)
        sizes = {
            "magnitudes": n_codewords * (features.LARGEST + n_users) + n_users,
            "features": n_codewords * len(FEATURES),
        }
        return sizes[self.observation] + (self.powers == "agent") * n_users

    def observation_space(self) -> Space[Any]:
        size, limit = (
            self.view_size + self.notes * self.config.n_codewords,
            _LIMITS[self.observation],
        )
        return Box(-limit, limit, (size,), np.float32)

    def action_space(self) -> Space[Any]:
        config = self.config
        if self.action == "scores":
            size = 2 * config.n_codewords + (self.powers == "agent") * config.n_users
            return Box(-1, 1, (size,), np.float32)
        return (actions.pick_space if self.action == "picks" else actions.action_space)(config)

    def checked(self, wanted: ArrayLike, *batch: int) -> Array:
        """An action, or a batch of this size, if it is in the space or can be clipped to it."""
        space = self._action_space
        if self.action == "scores":
            return scores.checked_scores(wanted, (*batch, *space.shape))
        sizes = space.nvec if space.shape else space.n
        return actions.checked_actions(wanted, sizes, (*batch, *space.shape))

    def view(self, gains: ComplexArray, found: FloatArray | None = None) -> FloatArray:
        """[n, `view_size`] for n problems' gains, whose `features` may have been `found`."""
        if self.observation == "gains":
            return observations.encode(gains).reshape(len(gains), -1)
        # The other views go by the band's mean power, so their size is that of a flat channel's.
        flat = gains if gains.ndim == 3 else np.sqrt(band_energy(gains, self.config)) + 0j
        if self.observation == "magnitudes":
            view = features.magnitudes(flat)
        else:
            found = features.features(gains, self.config) if found is None else found
            view = features.standardized(found)
        if self.powers == "env":
            return view
        # Both views hide which user is which, and an agent that sets their powers has to know.
        return np.hstack([view, scores.to_dials(equalized_powers(flat, self.config.n_chains))])

    def chains(self, wanted: Array) -> tuple[IntArray, IntArray]:
        """The codewords and bits [n, M] that checked actions ask for, before any repair."""
        read: Any = scores.scored_chains if self.action == "scores" else actions.requested_chains
        codewords, bits = read(wanted, self.config)
        return codewords, bits

    def to_action(
        self, codewords: ArrayLike, bits: ArrayLike, powers: ArrayLike | None = None
    ) -> Array:
        """The one-step action for codewords and bits [..., M], and for watts if it sets them."""
        if self.action != "scores":
            return actions.to_action(codewords, bits, self.config)
        action = scores.to_scores(np.asarray(codewords), np.asarray(bits), self.config)
        if self.powers == "env":
            return action
        if powers is None:
            raise ValueError("With powers='agent', an action needs the users' powers too.")
        dials = scores.to_dials(np.asarray(powers) / self.config.max_power)
        return np.concatenate([action, dials], axis=-1)

    def pay(self, objective: FloatArray, reference: FloatArray) -> FloatArray:
        """Rewards. A relative one is 10·ln of the ratio, so one percent is worth a tenth."""
        if self.reward == "objective":
            return objective
        ratio = objective / np.maximum(reference, 1e-300)
        return np.asarray(10 * np.log(np.clip(ratio, _LOWEST_RATIO, 1 / _LOWEST_RATIO)))

    @cached_property
    def _action_space(self) -> Any:
        return self.action_space()


def every_interface(
    config: SystemConfig, kinds: Iterable[ActionKind], notes: int = 0
) -> Iterator[Interface]:
    """Each pair of spaces that environments with these kinds of action offer, the default first."""
    for kind in kinds:
        for powers in CHOICES["powers"][: 1 + (kind == "scores" and config.n_user_antennas == 1)]:
            for view in CHOICES["observation"]:
                yield Interface(config, kind, view, powers=powers, notes=notes + (kind == "picks"))
