"""How an agent meets an environment: what it observes, how it acts, and what it is paid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike

from jbqa_env.base.array_api import AnyArray
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, from_tensors
from jbqa_env.base.arrays import IntArray as IntArray
from jbqa_env.base.checks import one_of, whole_number
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.interface import actions, features, observations, scores
from jbqa_env.interface.kinds import ONE_CHANNEL, ActionKind, Kind, Note
from jbqa_env.kernels.features import FEATURES
from jbqa_env.system.allocation import integers
from jbqa_env.system.beamspace import band_energy
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.variations import check_supported

ENV_IDS = ONE_CHANNEL.ids
CHOICES = {
    "observation": ("gains", "magnitudes", "features"),
    "reward": ("objective", "relative"),
    "powers": ("env", "agent"),
    "bit_actions": ("full", "centered"),
}
OPTIONS = (*CHOICES, "candidates")  # an environment's keywords that make its interface

# Stable-Baselines3 loads a model only beside the very bounds that it was trained with, so these and
# their marks for centered actions and candidates must stay. A new option needs no mark.
_LIMITS = {"gains": observations.LIMIT, "magnitudes": 16.0, "features": features.LIMIT}


@dataclass(frozen=True)
class Interface:
    """An environment's spaces, and the way between them and gains, codewords, bits and powers."""

    config: SystemConfig
    action: ActionKind = "indices"
    observation: str = "gains"
    reward: str = "objective"
    powers: str = "env"
    kind: Kind = field(default=ONE_CHANNEL, hash=False, repr=False)
    bit_actions: str = "full"
    candidates: int | None = None  # if set, codewords are places on a list of so many

    def __post_init__(self) -> None:
        for name, known in CHOICES.items():
            one_of(name, getattr(self, name), known)
        for name in ("powers", "bit_actions") if self.action != "scores" else ():
            if (value := getattr(self, name)) != CHOICES[name][0]:
                raise ValueError(
                    f"{name}={value!r} needs continuous actions, as in JBQA-Continuous-v0."
                )
        if self.candidates is not None:
            span = self.config.n_chains, self.config.n_codewords
            if (count := whole_number("candidates", self.candidates, 1)) > span[1]:
                raise ValueError(f"candidates={count} exceeds n_codewords={span[1]}. Raise that.")
            object.__setattr__(
                self, "candidates", whole_number("candidates", self.candidates, *span)
            )
        if self.powers == "agent":
            check_supported("powers='agent'", self.config)

    @cached_property
    def offered(self) -> SystemConfig:
        """The system as the agent meets it, in which only the candidates are codewords."""
        if self.candidates is None:
            return self.config
        return SystemConfig.restore(vars(self.config) | {"n_codewords": self.candidates})

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that give an environment these spaces."""
        names = ("observation", "powers", "bit_actions", "candidates")
        return {name: getattr(self, name) for name in names}

    @cached_property
    def view_size(self) -> int:
        """How many entries at the start of an observation show the gains."""
        n_codewords, n_users = self.offered.n_codewords, self.config.n_streams
        if self.observation == "gains":
            return 2 * math.prod(self.offered.gains_shape)
        sizes = {
            "magnitudes": n_codewords * (features.LARGEST + n_users) + n_users,
            "features": n_codewords * len(FEATURES),
        }
        return sizes[self.observation] + (self.powers == "agent") * n_users

    @property
    def notes(self) -> tuple[Note, ...]:
        """What follows the view in an observation, in order."""
        picks = (Note("picks", "codeword"),) if self.action == "picks" else ()
        return self.kind.notes + picks

    def observation_space(self) -> Space[Any]:
        """Its attribute `jbqa_options` declares the options, and is saved with a model."""
        counts = {"codeword": self.offered.n_codewords, "user": self.config.n_users, "system": 1}
        counts["chain"] = self.config.n_chains
        size = self.view_size + sum(counts[note.per] for note in self.notes)
        limit = _LIMITS[self.observation] + self._is_centered + 0.5 * bool(self.candidates)
        space = Box(-limit, limit, (size,), np.float32)
        vars(space)["jbqa_options"] = {"action": self.action, **self.options}
        return space

    def action_space(self) -> Space[Any]:
        config = self.offered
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

    def view(self, gains: AnyArray, found: FloatArray | None = None) -> AnyArray:
        """[n, `view_size`] for n problems' gains, whose `features` may have been `found`."""
        if self.observation == "gains":
            return observations.encode(gains).reshape(len(gains), -1)
        if self.observation == "magnitudes":
            view = features.magnitudes(self._flat(gains))
        else:
            found = features.features(gains, self.config) if found is None else found
            view = features.standardized(found)
        if self.powers == "env":
            return view
        # Both views hide which user is which, and an agent that sets their powers has to know.
        return np.hstack([view, scores.to_dials(self._equalized(gains))])

    def chains(self, wanted: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The codewords and bits [n, M] that checked actions ask for, before any repair."""
        if self.action == "scores":
            by_score = self.kind.fills_chains_in_order and self.candidates is None
            return scores.scored_chains(wanted, self.offered, self._is_centered, by_score)
        return actions.requested_chains(wanted, self.offered)

    def fractions(self, wanted: Array, gains: ComplexArray) -> FloatArray:
        """The powers over their limits, [n, K], that checked actions ask for at these gains."""
        centers = self._equalized(gains) if self._is_centered else None
        return scores.from_dials(wanted[:, -self.config.n_users :], centers)

    def to_action(
        self,
        codewords: ArrayLike,
        bits: ArrayLike,
        powers: ArrayLike | None = None,
        gains: ComplexArray | None = None,
    ) -> Array:
        """The one-step action for codewords and bits [..., M], and for watts if it sets them.

        Centered powers depend on the `gains` that are shown.
        """
        if self.candidates is not None:
            raise ValueError("With candidates, an action names places on a list, not codewords.")
        if self.action != "scores":
            return actions.to_action(codewords, bits, self.config)
        chains = integers("codewords", codewords), integers("bits", bits)
        action = scores.to_scores(*chains, self.config, self._is_centered)
        if self.powers == "env":
            return action
        if powers is None:
            raise ValueError("With powers='agent', an action needs the users' powers too.")
        if self._is_centered and gains is None:
            raise ValueError("With bit_actions='centered', an action's powers need the gains too.")
        centers = self._equalized(gains) if self._is_centered and gains is not None else None
        dials = scores.to_dials(np.asarray(from_tensors(powers)) / self.config.max_power, centers)
        return np.concatenate([action, dials], axis=-1)

    @property
    def _is_centered(self) -> bool:
        return self.bit_actions == "centered"

    def _flat(self, gains: ComplexArray) -> ComplexArray:
        """Over a band, the root of their mean power, so that views have a flat channel's size."""
        if self.config.n_subcarriers == 1:
            return gains
        return np.asarray(np.sqrt(band_energy(gains, self.config)), complex)

    def _equalized(self, gains: ComplexArray) -> AnyArray:
        return equalized_powers(self._flat(gains), self.config.n_chains)

    @cached_property
    def _action_space(self) -> Any:
        return self.action_space()


def interfaces_for(observed: Any, config: SystemConfig, kind: Kind) -> Iterator[Interface]:
    """Those that an agent with this observation space may be made for, the likeliest first."""
    declared = getattr(observed, "jbqa_options", {})
    if declared.get("action") in kind.ids:
        yield Interface(config, kind=kind, **declared)
    plain = [
        Interface(config, action, view, powers=powers, kind=kind)
        for action in kind.ids
        for powers in CHOICES["powers"]
        if powers == "env" or (action == "scores" and config.n_user_antennas == 1)
        for view in CHOICES["observation"]
    ]
    yield from plain
    # A space from JBQA 0.4, or from behind a wrapper, has only the marks in its bounds.
    limit = float(np.max(getattr(observed, "high", np.inf)))
    for each in plain:
        mark = limit - _LIMITS[each.observation]
        if mark == 0.5 or (mark in (1, 1.5) and each.action == "scores"):
            counts = range(config.n_chains, config.n_codewords + 1) if mark % 1 else [None]
            form = CHOICES["bit_actions"][int(mark)]
            yield from (replace(each, bit_actions=form, candidates=count) for count in counts)
