"""An environment as a solver or a policy sees it from outside, through whatever wraps it."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array, ComplexArray, FloatArray, IntArray
from jbqa_env.base.checks import as_numbers
from jbqa_env.interface import Interface
from jbqa_env.interface.observations import LIMIT, encode
from jbqa_env.interface.wrapping import Layer, suspect_layers
from jbqa_env.system.beamspace import band_energy
from jbqa_env.system.config import config_of

_TOLERANCE = 1e-4


class Seat:
    """Lets an agent that works from gains act under any `Interface`.

    It refuses a wrapper that changes actions at once, and one that changes observations when it
    first does so.

    Args:
        system: a single or vector environment, wrapped or not, or a config for JBQA-v0's.

    Attributes:
        is_assumed: whether nobody has said that the agent plays in this system. It then cannot act.
    """

    is_assumed = False
    _suspects: tuple[str, ...] = ()  # wrappers that may change observations

    def __init__(self, system: Any) -> None:
        self.config = config_of(system)
        self.interface, self._env = Interface(self.config), None
        if not hasattr(system, "action_space"):
            return
        self.interface = per_env(system, "interface")[0]
        if self.interface.candidates is not None:
            raise ValueError("This agent chooses among all codewords. Leave out candidates.")
        layers = suspect_layers(system)
        for layer in filter(Layer.changes_actions, layers):
            raise ValueError(
                f"The wrapper {layer.name} changes actions, so this agent's would be misread. "
                "Play it in the environment without that wrapper."
            )
        self._suspects = tuple(dict.fromkeys(layer.name for layer in layers))
        shows_all = self.interface.observation == "gains" and self.config.has_orthogonal_beams
        if self._suspects or not shows_all or self._detects_on_estimate:
            self._env = system

    def with_gains(self, observation: ArrayLike | Mapping[str, Any]) -> Array:
        """The observation, or a batch of them, as it would be under `observation="gains"`."""
        if self.is_assumed:
            raise ValueError(
                "An observation does not show the system's costs and limits, so predict needs its "
                "environment or config. Load the policy with load_policy(name, env)."
            )
        given = _without_mask(observation)
        if self._env is None:
            self._check_ranked(given)
            return given
        rows = self.locate(self._env, given)
        if self.interface.observation == "gains":
            return given
        gains = np.array(per_env(self._env, "shown_gains"))[rows]
        notes = np.atleast_2d(given)[:, self.interface.view_size :]
        full = np.hstack([encode(gains).reshape(len(gains), -1), notes.astype(np.float32)])
        return full if given.ndim == 2 else full[0]

    def beam_noise(self, observation: ArrayLike | Mapping[str, Any]) -> ComplexArray | None:
        """[n, S, S] for the rows of an observation, or None if the beams are orthonormal."""
        if self.config.has_orthogonal_beams:
            return None
        if self._env is None:
            raise ValueError(
                "With oversampling or beam_matrix, an observation does not say how the beams "
                "overlap. Give the agent its environment, in place of the config."
            )
        return np.array(per_env(self._env, "shown_noise"))[self.locate(self._env, observation)]

    @property
    def _detects_on_estimate(self) -> bool:
        return self.config.detector_csi == "estimate" and self.config.csi_error_db is not None

    def error_variance(self, observation: ArrayLike | Mapping[str, Any]) -> FloatArray | None:
        """[n, K] for the rows of an observation, or None if the detector does not depend on it."""
        if not self._detects_on_estimate:
            return None
        if self._env is None:
            raise ValueError(
                "With detector_csi='estimate', an observation does not say how large the errors "
                "are. Give the agent its environment, in place of the config."
            )
        return np.array(per_env(self._env, "shown_errors"))[self.locate(self._env, observation)]

    def locate(self, env: Any, observation: ArrayLike | Mapping[str, Any]) -> IntArray:
        """For each row of an observation, which of these environments shows it now."""
        given = _without_mask(observation)
        try:
            shown = np.array(per_env(env, "shown_observation"))
        except gym.error.ResetNeeded:
            raise self._refusal("The agent's environment has not been reset") from None
        rows = np.atleast_2d(given)
        is_stacked = self._suspects and len(rows) != len(shown)
        if is_stacked or given.ndim not in (1, 2) or given.shape[-1:] != shown.shape[1:]:
            shapes = f"has shape {given.shape}, but the environment's is {shown.shape[1:]}"
            raise self._refusal(f"The observation {shapes}")
        # Without wrappers, an earlier step of a sequential episode may be labeled afterwards.
        is_loose = self.interface.action == "picks" and not self._suspects
        part = slice(self.interface.view_size if is_loose else None)
        if len(rows) == len(shown) and (np.abs(shown - rows)[:, part] < _TOLERANCE).all():
            return np.arange(len(rows))
        distances = np.array([np.abs(shown - row)[:, part].max(axis=1) for row in rows])
        if not (distances.min(axis=1) < _TOLERANCE).all():
            raise self._refusal("This is not what the environment shows now")
        return np.asarray(distances.argmin(axis=1))

    def _refusal(self, cause: str) -> ValueError:
        if self._suspects:
            return ValueError(
                f"{cause}, so the wrapper {' or '.join(self._suspects)} has changed it, or it is "
                "another environment's. Give the agent the very environment that it plays, "
                "without wrappers that change observations."
            )
        return ValueError(
            f"{cause}. This agent reads its environment, so give it the very one that it plays, "
            "with no wrapper that changes observations."
        )

    def _check_ranked(self, given: Array) -> None:
        """Codewords are ranks by energy. Normalized observations show by breaking that order."""
        config, size = self.config, self.interface.view_size
        is_ranked = self.interface.kind.ranks_codewords and not isinstance(
            config.max_power_dbm, tuple
        )
        if not is_ranked or given.ndim not in (1, 2) or given.shape[-1] < size or not given.size:
            return
        first = np.atleast_2d(given)[0, :size].clip(-LIMIT, LIMIT).view(complex)
        energy = band_energy(np.sinh(np.abs(first)).reshape(config.gains_shape), config).sum(axis=1)
        if (energy[1:] > 1.01 * energy[:-1]).any():
            raise ValueError(
                "The observation's codewords are not in order of energy, as an environment's are, "
                "so a wrapper such as VecNormalize has changed it. Give the agent the observation "
                "as it was before that wrapper."
            )


def _without_mask(observation: ArrayLike | Mapping[str, Any]) -> Array:
    if isinstance(observation, Mapping):  # from `MaskInObservation`
        observation = max(observation.values(), key=lambda part: np.asarray(part).dtype.kind == "f")
    return as_numbers("An observation", observation, float, copy=False)


def per_env(env: Any, name: str) -> list[Any]:
    """An attribute of each environment in a single env, any vector env, or SB3's `VecEnv`."""
    inner = env.unwrapped
    if hasattr(inner, "get_attr"):
        return list(inner.get_attr(name))
    return [getattr(inner, name)]
