"""Which stored channels and users a policy was trained on, so that no test meets them again."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from jbqa_agents.one_step.onnx_agent import OnnxAgent
from jbqa_agents.one_step.policy import Policy
from jbqa_env import ProblemSource
from jbqa_env.base.arrays import Array, ComplexArray
from jbqa_env.base.spelling import option
from jbqa_env.system.problem import fingerprint


def channel_prints(channels: Iterable[ComplexArray]) -> list[int]:
    """Each channel's `fingerprint`, in the precision of a dataset."""
    return [fingerprint(channel.astype(np.complex64)) for channel in channels]


def user_prints(channels: Iterable[ComplexArray]) -> list[int]:
    """The same for each column of these channels that is not all zero."""
    columns = (column for channel in channels for column in np.moveaxis(channel, -1, 0))
    return channel_prints(column for column in columns if column.any())


def source_prints(source: ProblemSource) -> list[int]:
    """Of the users in a source's file or array, and of the samples that it gives as they stand."""
    if (pool := source.pool) is None:
        return []
    prints = []
    for block in pool.blocks():
        prints += user_prints(block) + (channel_prints(block) if pool.is_ordered else [])
    return prints


def seen_by(agent: Any) -> Array:
    """The prints of what an agent is known to have been trained on."""
    agent = getattr(agent, "__self__", agent)  # of a method, such as a policy's `allocate`
    if isinstance(agent, Policy | OnnxAgent):
        return agent.seen
    model, prints = getattr(agent, "model", agent), []
    # An environment that a model has not played in yet tells nothing of its training.
    if isinstance(model, BaseAlgorithm) and model.env and model._last_obs is not None:
        prints = (
            source_prints(model.env.get_attr("source", 0)[0])
            if model.env.has_attr("source")
            else []
        )
    return np.array(prints, np.uint64)


def count_seen(prints: list[int], seen: Array) -> int:
    return int(np.isin(np.array(prints, np.uint64), seen).sum())


def refuse_training_rows(name: str, seen: Array, channels: Iterable[ComplexArray]) -> None:
    """Refuse test channels, if the agent `name` has `seen` any of them."""
    if len(seen) and (count := count_seen(prints := channel_prints(channels), seen)):
        raise ValueError(
            f"{name} was trained on {count} of these {len(prints)} test channels, so it gets no "
            f"score. Test on another {option('seed')}, or for a file of channels, on a part that "
            "was left out of training."
        )
