"""Users' agents: which environment each was made for, and the wrappers that it expects."""

import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from jbqa_agents.evaluation.normalization import (
    check_needs_no_statistics,
    check_statistics,
    read_statistics,
)
from jbqa_env.base.arrays import Array
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.interface import Interface, marked_like
from jbqa_env.interface.wrapping import suspect_layers


class Predictor(Protocol):
    """Stable-Baselines3's `predict`. Its spaces, if it has any, say where it is played."""

    @property
    def predict(self) -> Callable[..., tuple[Any, Any]]: ...


class AsTrained:
    """A model behind the wrappers that it was trained with, so that it plays a bare environment.

    `compare` finds these itself while a model still holds its environment. A saved `.zip` does not.
    Wrappers that are not named here are taken to change neither observations nor actions.

    Args:
        normalize: its `VecNormalize`, or the file that `VecNormalize.save` wrote. False says that
            its observations were not normalized, whatever the model suggests.
        n_stack: the frames that it observes at once. They are padded as `VecFrameStack` does it, or
            if they have an axis of their own, as `FrameStackObservation` does by default.
        trust: whether that file may run code, as a subclass of `VecNormalize` needs.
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


def is_function(policy: Any) -> bool:
    """Whether it maps a `Problem` to an `Allocation`. If not, it has `predict`, or is refused."""
    if callable(getattr(policy, "predict", None)):
        return False
    try:
        inspect.signature(policy).bind("problem")
    except (TypeError, ValueError):
        raise ValueError(
            f"A policy needs a predict method, or to be a function of one problem. {policy!r} is "
            "neither."
        ) from None
    return True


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


def interface_of(policy: object, candidates: Sequence[Interface]) -> Interface:
    """The candidate that has the policy's spaces. Without any, it is the first."""
    observed = getattr(policy, "observation_space", None)
    acted = getattr(policy, "action_space", None)
    candidates = list(marked_like(candidates, observed))
    fitting = [c for c in candidates if acted is None or _is_alike(acted, c.action_space())]
    if not fitting:
        raise ValueError(
            f"The policy acts in {acted}, which no environment of this system has. Use the "
            "n_codewords, n_chains and bit limits that it was trained with. If a wrapper such as "
            "RescaleAction changed its actions, pass an object whose predict undoes that."
        )
    if observed is None:
        return fitting[0]
    # Two views can be of one size, and then their bounds tell them apart.
    for candidate in (c for c in fitting if observed == c.observation_space()):
        return candidate
    for candidate in (c for c in fitting if observed.shape == c.observation_space().shape):
        if isinstance(getattr(policy, "model", policy), BaseAlgorithm):
            raise ValueError(
                f"The model observes {observed}, but the environment gives "
                f"{candidate.observation_space()}, so it was trained behind a wrapper such as "
                "NormalizeObservation. Pass an object whose predict applies that change itself."
            )
        return candidate
    raise ValueError(_misfit(observed, fitting))


def _misfit(observed: Space[Any], fitting: Sequence[Interface]) -> str:
    sizes = {spaces.flatdim(c.observation_space()): c.observation for c in fitting}
    given = ", ".join(f"({size},) as {view}" for size, view in sizes.items())
    stacks = [
        f"If it stacks {count} frames of {view}, pass "
        f"jbqa_agents.AsTrained(model, n_stack={count}). "
        for size, view in sizes.items()
        for count, rest in [divmod(spaces.flatdim(observed), size)]
        if count > 1 and not rest
    ]
    return (
        f"The policy observes shape {observed.shape}, but this system gives {given}. "
        f"{''.join(stacks)}{'If not, use' if stacks else 'Use'} the sizes that it was trained with."
    )


def _is_alike(theirs: Space[Any], ours: Space[Any]) -> bool:
    if isinstance(theirs, spaces.Box) and isinstance(ours, spaces.Box):
        is_clipped = np.isinf(theirs.high).all()  # as behind ClipAction
        return theirs.shape == ours.shape and bool(
            is_clipped or (np.allclose(theirs.low, -1) and np.allclose(theirs.high, 1))
        )
    sizes = (getattr(space, "nvec", getattr(space, "n", None)) for space in (theirs, ours))
    return type(theirs) is type(ours) and np.array_equal(*sizes)  # type: ignore[arg-type]


def act(policy: Predictor, observation: Any, **offered: Any) -> tuple[Any, Any]:
    """A deterministic `predict`, with those of the keywords that the policy takes."""
    accepted = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    offered["deterministic"] = True
    keywords = {name: value for name, value in offered.items() if takes_any or name in accepted}
    return policy.predict(observation, **keywords)
