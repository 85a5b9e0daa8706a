"""A Stable-Baselines3 model behind the wrappers that it was trained with."""

import os
from pathlib import Path
from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from jbqa_agents.sb3.normalization import (
    check_needs_no_statistics,
    check_statistics,
    read_statistics,
)
from jbqa_env.base.arrays import Array
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.interface.wrapping import suspect_layers
from jbqa_oracle.runner.predictors import act


class AsTrained:
    """A model with the wrappers that it was trained behind, so that it can play a bare environment.

    `compare` finds the wrappers itself while a model still holds its environment, but a saved
    `.zip` does not. Wrappers that are not named here are taken to change neither observations nor
    actions.

    Args:
        model: A Stable-Baselines3 model.
        normalize: Its `VecNormalize`, or the file that `VecNormalize.save` wrote. False says that
            its observations were not normalized, whatever the model suggests.
        n_stack: The number of observations that it sees at once. They are padded as in
            `VecFrameStack`, or as in `FrameStackObservation` if they have an axis of their own.
        trust: Whether that file may run code, as a subclass of `VecNormalize` needs.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from stable_baselines3.common.vec_env import VecNormalize
        >>> env = VecNormalize(jbqa.JBQAVecEnv("JBQA-Continuous-v0", 2))
        >>> agent = jbqa.AsTrained(PPO("MlpPolicy", env), normalize=env)
        >>> agent.predict(gym.make("JBQA-Continuous-v0").reset()[0])[0].shape
        (24,)
    """

    def __init__(
        self,
        model: Any,
        *,
        normalize: VecNormalize | PathLike | Literal[False] | None = None,
        n_stack: int = 1,
        trust: bool = False,
    ) -> None:
        if normalize is None and isinstance(model, BaseAlgorithm):
            normalize = _own_statistics(model)
        if isinstance(normalize, str | os.PathLike):
            normalize = read_statistics(Path(normalize), trust)
        if normalize is False:
            normalize = None
        if not isinstance(normalize, VecNormalize | None):
            raise ValueError(f"normalize takes a VecNormalize or its file, not {normalize!r}.")
        if normalize is not None and isinstance(model, BaseAlgorithm):
            check_statistics(normalize, model)
        self.model, self.normalize = model, normalize
        self.n_stack = whole_number("n_stack", n_stack, 1)
        self.action_space = getattr(model, "action_space", None)
        seen: Any = getattr(model, "observation_space", None)
        self.observation_space = seen
        self._shape = seen and seen.shape
        self._keys: list[str] = []  # of the observation and the mask, behind `MaskInObservation`
        if isinstance(self.observation_space, spaces.Dict):
            self._keys = sorted(seen, key=lambda key: isinstance(seen[key], spaces.MultiBinary))
            kinds = [type(seen[key]) for key in self._keys]
            if kinds != [spaces.Box, spaces.MultiBinary] or self.n_stack > 1:
                raise ValueError(
                    f"The model observes {seen}, which MaskInObservation does not give."
                )
            self.observation_space = seen = seen[self._keys[0]]
        if seen is not None and self.n_stack > 1:
            if seen.shape[0] % self.n_stack:
                raise ValueError(f"The model observes {seen.shape}, not n_stack={n_stack} frames.")
            low, high = (np.reshape(each, (self.n_stack, -1))[0] for each in (seen.low, seen.high))
            self.observation_space = spaces.Box(low, high, dtype=seen.dtype)

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Array, Any] | None = None,
        episode_start: ArrayLike | None = None,
        **keywords: Any,
    ) -> tuple[Any, tuple[Array, Any]]:
        """The model's action, and the `state` to pass with the next observation."""
        if self._keys:
            both: Any = observation
            if not isinstance(both, dict):
                mask = np.asarray(keywords["action_masks"], np.int8)
                both = dict(zip(self._keys, (observation, mask), strict=True))
            both = both if self.normalize is None else self.normalize.normalize_obs(both)
            return act(self.model, both, state=state, episode_start=episode_start, **keywords)
        frame = self._normalized(np.asarray(observation), is_stacked=False)[..., None, :]
        has_axis = len(self._shape or ()) == 2
        padding = (frame if has_axis else 0 * frame).repeat(self.n_stack, axis=-2)
        earlier, own_state = state or (padding, None)
        if episode_start is not None:
            starts = np.reshape(episode_start, (*frame.shape[:-2], 1, 1))
            earlier = np.where(starts, padding, earlier)
        frames = np.concatenate([earlier[..., 1:, :], frame], axis=-2)
        seen = frames if has_axis else frames.reshape(*frames.shape[:-2], -1)
        seen = self._normalized(seen, is_stacked=True)
        action, own_state = act(
            self.model, seen, state=own_state, episode_start=episode_start, **keywords
        )
        return action, (frames, own_state)

    def _normalized(self, values: Array, is_stacked: bool) -> Array:
        """Normalization may come before the stack or after it, which its own shape tells."""
        if self.normalize is None:
            return values
        comes_last = self._shape in (None, self.normalize.observation_space.shape)
        return np.asarray(
            self.normalize.normalize_obs(values) if comes_last == is_stacked else values
        )


def as_trained(policy: Any) -> Any:
    """A Stable-Baselines3 model behind its own wrappers. Any other agent is returned as it is."""
    if not isinstance(policy, BaseAlgorithm):
        return policy
    found: dict[str, Any] = {}
    for layer in [] if policy.get_env() is None else suspect_layers(policy.get_env()):
        if isinstance(layer.wrapper, VecNormalize) and "normalize" not in found:
            found["normalize"] = layer.wrapper
        elif layer.name == "VecFrameStack" and "n_stack" not in found:
            found["n_stack"] = layer.wrapper.stacked_obs.n_stack
        elif getattr(layer.wrapper, "padding_type", "") == "reset":
            found["n_stack"] = layer.wrapper.stack_size
        elif layer.is_for_observations or layer.changes_actions():
            raise ValueError(
                f"The model was trained behind the wrapper {layer.name}, which it would be scored "
                "without. Pass an object whose predict applies that wrapper's change itself."
            )
        else:
            raise ValueError(
                f"The model was trained behind the wrapper {layer.name}, whose effect is unknown. "
                "If it changes neither observations nor actions, pass AsTrained(model), and "
                "otherwise an object whose predict applies its change."
            )
    is_wrapped = (
        found or _own_statistics(policy) or isinstance(policy.observation_space, spaces.Dict)
    )
    return AsTrained(policy, **found) if is_wrapped else policy


def _own_statistics(model: BaseAlgorithm) -> VecNormalize | None:
    """The `VecNormalize` that a model holds. One that has lost its own is refused."""
    statistics = model.get_vec_normalize_env()
    is_new = model._last_obs is None and (statistics is None or statistics.ret_rms.count < 1)
    if statistics is not None and (statistics.norm_obs or not is_new):
        return statistics if statistics.norm_obs else None
    check_needs_no_statistics(model)
    return None
