"""An environment as a solver or a policy sees it from outside, through whatever wraps it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbqa_env.base.arrays import Array
from jbqa_env.interface import Interface
from jbqa_env.interface.observations import encode
from jbqa_env.system.config import config_of


class Seat:
    """Lets an agent that works from gains act under any `Interface`.

    Args:
        system: a single or vector environment, wrapped or not, or a config for JBQA-v0's.
    """

    def __init__(self, system: Any) -> None:
        self.config = config_of(system)
        is_env = hasattr(system, "action_space")
        self.interface: Interface = (
            per_env(system, "interface")[0] if is_env else Interface(self.config)
        )
        self._env = None if self.interface.observation == "gains" else system

    def with_gains(self, observation: ArrayLike | Mapping[str, Any]) -> Array:
        """The observation, or a batch of them, as it would be under `observation="gains"`."""
        if isinstance(observation, Mapping):  # from `MaskInObservation`
            observation = next(part for key, part in observation.items() if "mask" not in key)
        given, interface = np.asarray(observation), self.interface
        if self._env is None:
            return given
        shape = interface.observation_space().shape
        if given.ndim not in (1, 2) or given.shape[-1:] != shape:
            raise ValueError(
                f"The observation has shape {given.shape}, but the environment's is {shape}."
            )
        gains = np.array(per_env(self._env, "shown_gains"))
        views, notes = np.split(np.atleast_2d(given), [interface.view_size], axis=1)
        current = interface.view(gains)
        distances = np.array([np.abs(current - view).max(axis=1) for view in views])
        if not (distances.min(axis=1) < 1e-4).all():
            raise ValueError(
                f"This is not what the environment shows now, and {interface.observation} alone do "
                "not tell the gains. Give the agent the very environment that it plays, with no "
                "wrapper that changes observations, or use observation='gains'."
            )
        # Of environments that show the same, a whole batch's row is its own.
        if len(views) == len(gains):
            distances[np.diag_indices(len(gains))] -= 1e-4
        full = np.hstack([encode(gains[distances.argmin(axis=1)]), notes.astype(np.float32)])
        return full if given.ndim == 2 else full[0]


def per_env(env: Any, name: str) -> list[Any]:
    """An attribute of each environment in a single env, any vector env, or SB3's `VecEnv`."""
    inner = env.unwrapped
    if hasattr(inner, "get_attr"):
        return list(inner.get_attr(name))
    return [getattr(inner, name)]
