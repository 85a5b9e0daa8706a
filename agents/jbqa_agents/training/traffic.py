"""Training the traffic controller by evolution strategies, in the rules' compiled simulation."""

import dataclasses
import functools
import math
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from jbqa_agents.descent import descend, schedule, torch_for_our_networks
from jbqa_agents.storage import load_policy
from jbqa_agents.traffic.controller import TrafficArchitecture, TrafficController, TrafficNetwork
from jbqa_agents.training.run import (
    Progress,
    channel_record,
    checked_settings,
    count_units,
    training_run,
)
from jbqa_env import ProblemSource
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.runtime.threads import thread_map
from jbqa_env.traffic.settings import TrafficSettings
from jbqa_oracle.runner.overlap import seen_files
from jbqa_oracle.traffic.tuning import MOST_STEPS, Episode

_PAIRS = 24  # of opposite changes, on each channel
_SPREAD = 0.08  # of those changes
_STAGE_BATCHES = 50
_RATES, _PRICES = (25.0, 200.0), (0.03, 1.5)  # that it meets, unless they are set


@torch_for_our_networks()
def train_traffic(
    out: PathLike,
    *,
    steps: int = 120_000_000,
    batch_size: int = 8,
    learning_rate: float = 0.03,
    init: PathLike | None = None,
    seed: int = 0,
    progress: Progress = lambda done, total: None,
    **env_options: Any,
) -> TrafficController:
    """Train a controller for JBQA-Traffic-v0, on channels that stand still.

    Unless you set them, `arrival_rate` varies from 25 to 200, and `delay_price` from 0.03 to 1.5.

    Args:
        out: The folder for the result and its learning curve. After an interruption, the same call
            resumes there.
        steps: The number of simulated steps.
        batch_size: The number of channels in a gradient step. Each has 48 episodes.
        learning_rate: The highest learning rate. It falls to zero during the run.
        init: A controller to start from.
        seed: The seed of the weights and of the episodes.
        progress: Is called with the work that is done, and with the total.
        env_options: The environment's keywords, as for `gym.make`.

    Returns:
        The trained `TrafficController`.

    Example:
        >>> jbqa.train_traffic("run", steps=1, batch_size=1, n_steps=20).training["algo"]
        'traffic'
    """
    settings = checked_settings("traffic", seed, batch_size, learning_rate, init)
    with closing(gym.make("JBQA-Traffic-v0", **env_options)) as env:
        source, traffic = (env.get_wrapper_attr(name) for name in ("source", "settings"))
    if traffic.speed:
        raise ValueError("A controller is trained on channels that stand still. Leave out speed.")
    network, known = _initial_network(settings["seed"], init)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0, fused=True)
    varied = [name for name in ("arrival_rate", "delay_price") if name not in env_options]
    settings |= {"config": source.config.to_dict(), **channel_record(source)}
    settings |= {
        "traffic": vars(traffic),
        "varied": varied,
        "earlier_channels": known or None,
        "steps": whole_number("steps", steps, 1),
    }
    unit = 2 * _PAIRS * settings["batch_size"] * min(traffic.n_steps, MOST_STEPS)
    n_batches = count_units(steps, unit)
    slope_on = functools.partial(_slope, network, source, traffic, varied)
    with training_run(out, settings, network, optimizer) as run:
        for stretch, stream in run.stretches(n_batches, _STAGE_BATCHES):
            gains = []
            for done in stretch:
                found = thread_map(slope_on, stream.spawn(settings["batch_size"]))
                slope = torch.tensor(np.mean([each for each, _ in found], axis=0)).float()
                loss = slope @ torch.cat([network.user, network.chain])
                descend(optimizer, loss, learning_rate * schedule((done + 0.5) / n_batches))
                gains += [gain for _, gain in found]
                progress((done + 1) * unit, n_batches * unit)
            run.record(steps=(done + 1) * unit, cost_over_the_bare_scheme=float(np.mean(gains)))
        return run.finish(TrafficController(network, source.config, is_assumed=True))


def _initial_network(seed: int, init: PathLike | None) -> tuple[TrafficNetwork, list[str]]:
    if init is None:
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            return TrafficNetwork(TrafficArchitecture()), []
    if not isinstance(start := load_policy(init), TrafficController):
        raise ValueError(f"{init} is no traffic controller. Give one as {option('init')}.")
    return start.network, seen_files(start.training)


def _slope(
    network: TrafficNetwork,
    source: ProblemSource,
    traffic: TrafficSettings,
    varied: list[str],
    stream: np.random.Generator,
) -> tuple[FloatArray, float]:
    """That of the log cost on a new channel, and the cost over that of the bare scheme."""
    drawn = {"arrival_rate": _log_uniform(_RATES, stream), "delay_price": traffic.delay_price}
    if stream.random() < 0.4:
        drawn["delay_price"] = _log_uniform(_PRICES, stream)
    changes: Any = {name: drawn[name] for name in varied}
    episode = Episode.drawn(source, dataclasses.replace(traffic, **changes), stream)
    directions = stream.standard_normal((_PAIRS, len(network.user) + len(network.chain)))
    keys, rises = stream.integers(2**53, size=_PAIRS).tolist(), []
    for direction, key in zip(directions, keys, strict=True):
        ahead, behind = (
            episode.cost(network.scheme(s * direction), key) for s in (_SPREAD, -_SPREAD)
        )
        rises.append((ahead - behind) / (ahead + behind + 1e-30))
    own = network.scheme()
    bare = own._replace(user_network=np.empty(0), chain_network=np.empty(0))
    ratio = episode.cost(own, keys[0]) / (episode.cost(bare, keys[0]) + 1e-30)
    return np.clip(rises, -0.05, 0.05) @ directions / (_PAIRS * _SPREAD), ratio


def _log_uniform(span: tuple[float, float], stream: np.random.Generator) -> float:
    return math.exp(stream.uniform(*np.log(span)))
