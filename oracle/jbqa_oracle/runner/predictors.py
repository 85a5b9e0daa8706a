"""Agents with Stable-Baselines3's `predict`: where each is played, and how."""

import inspect
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
from gymnasium import Space, spaces

from jbqa_env import Allocation
from jbqa_env.base.arrays import from_tensors
from jbqa_env.envs import staleness
from jbqa_env.interface import Interface
from jbqa_env.runtime.threads import breathe


class Predictor(Protocol):
    """Its `observation_space` and `action_space`, if it has any, say where it is played."""

    @property
    def predict(self) -> Callable[..., tuple[Any, Any]]: ...


class Step(NamedTuple):
    action: Any  # in the action space, and so without the powers of an allocation
    has_powers: bool  # whether the agent gave an allocation
    seconds: float  # that the agent took
    reward: float
    info: dict[str, Any]


def play_episode(
    agent: Predictor, env: gym.Env[Any, Any], options: dict[str, Any] | None = None
) -> Iterator[Step]:
    """Reset the environment with these options, and let the agent play to the end."""
    began = staleness.now()
    observation, info = env.reset(options=options)
    state, is_first, is_over = None, True, False
    while not is_over:
        breathe()
        offered = {"state": state, "episode_start": np.array([is_first])}
        if "action_mask" in info:
            offered["action_masks"] = info["action_mask"] > 0
        start = time.perf_counter()
        with staleness.scoring_since(began):
            action, state = act(agent, observation, **offered)
        seconds = time.perf_counter() - start
        observation, reward, terminated, truncated, info = env.step(action)
        if has_powers := isinstance(action, Allocation):
            action = env.get_wrapper_attr("interface").to_action(info["codewords"], info["bits"])
        action = np.array(from_tensors(action), env.action_space.dtype)
        yield Step(action, has_powers, seconds, float(reward), info)
        is_first, is_over = False, terminated or truncated


def interface_of(policy: object, candidates: Iterable[Interface], is_exact: bool) -> Interface:
    """The candidate that has the policy's spaces. Without any, it is the first.

    Args:
        is_exact: whether the bounds of its observations must fit too, and not only their shape.
    """
    observed = getattr(policy, "observation_space", None)
    acted = getattr(policy, "action_space", None)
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
        if is_exact:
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
        f"If it stacks {count} frames of {view}, pass jbqa.AsTrained(model, n_stack={count}). "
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
