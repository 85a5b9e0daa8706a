"""Training a tracker: its beliefs on the truth, and then its curiosity on the reward."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from jbqa_agents.descent import descend, schedule, torch_for_our_networks
from jbqa_agents.storage import load_policy
from jbqa_agents.tracker.belief import BeliefArchitecture, BeliefNetwork, pace_of
from jbqa_agents.tracker.tracker import Switching, Tracker
from jbqa_agents.training.run import (
    Progress,
    checked_settings,
    count_units,
    training_run,
)
from jbqa_env.base.arrays import FloatArray
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.control.power import even_objectives
from jbqa_env.devices.places import checked_device
from jbqa_env.interface import OPTIONS
from jbqa_env.interface.features import most_leverage
from jbqa_env.runtime.threads import thread_map
from jbqa_env.tracking import Knowledge, decode
from jbqa_oracle import TrackingRule
from jbqa_oracle.tracking.planner import QUANTILES

SPEEDS, SNRS = (1.0, 20.0), (-10.0, 20.0)

_BELIEF_STAGES = 4
_UPDATES_PER_STEP = 0.4  # of the beliefs, per environment step that was played for them
_KEPT_EVERY = 2  # steps: neighboring ones teach nearly the same
_FIRST_CURIOSITY = np.array([1.0, 1.0, 0.5, 0.5, 0.0, 0.0], np.float32)
_NUDGE = 0.5  # the spread of the curiosities that are tried
_CURIOSITY_RATE = 1.5  # per percent of reward and unit of nudge


class Lessons(NamedTuple):
    inputs: FloatArray  # [n, N, K, INPUTS]
    sizes: FloatArray  # [n, N, K] the next frame's, in the units of `Belief.quantiles`
    paces: FloatArray  # [n]


@torch_for_our_networks()
def train_tracker(
    out: PathLike,
    *,
    steps: int = 100_000,
    num_envs: int = 64,
    batch_size: int = 8,
    learning_rate: float = 5e-3,
    width: int = BeliefArchitecture.width,
    rounds: int = BeliefArchitecture.rounds,
    init: PathLike | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = lambda done, total: None,
    **env_options: Any,
) -> Tracker:
    """Train a tracker in JBQA-Tracking-v1, from 1 to 20 m/s and from -10 to 20 dB by default.

    Each stage plays `num_envs` episodes. The first few fit the network's predictions to the frames
    that followed. The others tune its exploration bonus by evolution strategies.

    Args:
        out: The folder for the result and its learning curve. After an interruption, the same call
            resumes there.
        steps: The number of environment steps. It is rounded up to two or more whole stages.
        num_envs: The number of environments that step together.
        batch_size: The number of frames in a gradient step.
        learning_rate: The highest learning rate. It falls during the run.
        width: The width of a new network.
        rounds: The number of rounds of a new network.
        init: A tracker to start from, in place of a new network.
        seed: The seed of the weights and of the training data.
        device: The PyTorch device, such as "cpu", "cuda" or "auto".
        progress: Is called with the work that is done, and with the total.
        env_options: The environment's keywords, as for `gym.make_vec`.

    Returns:
        The trained `Tracker`.

    Example:
        >>> jbqa.train_tracker("run", steps=16, num_envs=2, n_steps=4).training["algo"]
        'tracker'
    """
    settings = checked_settings("tracker", seed, batch_size, learning_rate, init)
    seed, batch_size = settings["seed"], settings["batch_size"]
    steps = whole_number("steps", steps, 1)
    num_envs = whole_number("num_envs", num_envs, 2)
    for name in env_options.keys() & OPTIONS:
        raise ValueError(f"A tracker is trained with the default {name}. Leave it out.")
    if not {"speed", "channels"} & env_options.keys():
        env_options.setdefault("speed_range", SPEEDS)
    if not {"snr_db", "noise_dbm", "noise_figure_db", "config"} & env_options.keys():
        env_options.setdefault("snr_range", SNRS)
    envs: Any = gym.make_vec("JBQA-Tracking-v1", num_envs // 2 * 2, **env_options)
    network, known = _initial_network(init, seed, width, rounds)
    network.to(checked_device(device))
    optimizer = torch.optim.AdamW([each for each in network.parameters() if each.requires_grad])
    settings |= {
        "config": envs.config.to_dict(),
        "tracking": vars(envs.settings),
        **envs.source.provenance(),
        "earlier_channels": known or None,
        "steps": steps,
        "num_envs": num_envs,
        "architecture": vars(network.architecture),
    }
    per_stage = envs.num_envs * envs.settings.n_steps
    n_stages = count_units(steps, per_stage)
    with training_run(out, settings, network, optimizer) as run:
        for (stage,), stream in run.stretches(n_stages, 1):

            def tick(step: int, done: int = stage * per_stage) -> None:
                progress(done + step * envs.num_envs, n_stages * per_stage)

            if stage < _BELIEF_STAGES:
                is_green = stage == 0 and init is None
                lessons, reward = _collect(envs, _tracker_of(network, envs), is_green, stream, tick)
                rate, updates = learning_rate / 2**stage, int(_UPDATES_PER_STEP * per_stage)
                _fit(network, optimizer, lessons, updates, batch_size, rate, stream)
            else:
                rate = _CURIOSITY_RATE * (n_stages - stage) / (n_stages - _BELIEF_STAGES)
                reward = _evolve(envs, network, rate, stream, tick)
            run.record(steps=(stage + 1) * per_stage, ratio_to_first_frame=reward)
        return run.finish(Tracker(network, envs, switching=Switching()))


def _tracker_of(network: BeliefNetwork, envs: Any) -> Tracker:
    """For playing, which is quickest on the processor."""
    return Tracker(copy.deepcopy(network).cpu(), envs, switching=Switching())


def _initial_network(
    init: PathLike | None, seed: int, width: int, rounds: int
) -> tuple[BeliefNetwork, list[str]]:
    if init is not None:
        tracker = load_policy(init)
        if not isinstance(tracker, Tracker):
            raise ValueError(
                f"{init} is not a tracker. Start from pretrained-tracker, or from none."
            )
        return tracker.network, tracker.seen
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        network = BeliefNetwork(BeliefArchitecture(width, rounds))
    network.curiosity.copy_(torch.from_numpy(_FIRST_CURIOSITY))
    return network, []


def _collect(
    envs: Any,
    tracker: Tracker,
    is_green: bool,
    stream: np.random.Generator,
    tick: Callable[[int], None],
) -> tuple[Lessons, float]:
    """Play with the tracker, or with a rule while it knows nothing yet."""
    observations, _ = envs.reset(seed=stream.integers(2**62, size=envs.num_envs).tolist())
    paces = pace_of(np.array(envs.get_attr("speed")) * envs.settings.step_time)
    rule, memories, lessons, rewards = TrackingRule(envs, "planner"), None, [], []
    usual = _usual(envs)
    for step in range(envs.settings.n_steps):
        rows = list(map(Knowledge, *decode(observations, envs)))
        if is_green:
            actions, memories = rule.predict(observations)[0], tracker.remember(rows, memories)
        else:
            actions, memories = tracker.predict(observations, memories)
        observations, reward, *_ = envs.step(actions)
        rewards.append(reward / usual)
        truth = np.abs(envs.get_attr("true_gains"))
        for row in range(step % _KEPT_EVERY, envs.num_envs, _KEPT_EVERY):
            sizes = np.arcsinh(truth[row] / memories[row].levels()).clip(0, 10)
            lessons.append((memories[row].inputs(rows[row]), sizes, paces[row]))
        tick(step + 1)
    columns = (np.array(each, np.float16) for each in zip(*lessons, strict=True))
    return Lessons(*columns), float(np.mean(rewards))


def _usual(envs: Any) -> FloatArray:
    """What `leverage` earns on each first frame. The learning curve would else show only SNRs."""
    gains = np.array(envs.get_attr("true_gains"))
    return even_objectives(gains, most_leverage(gains, envs.config), envs.config) + 1e-300


def _fit(
    network: BeliefNetwork,
    optimizer: torch.optim.Optimizer,
    lessons: Lessons,
    updates: int,
    batch_size: int,
    learning_rate: float,
    stream: np.random.Generator,
) -> None:
    """Quantile regression of the magnitudes, and least squares of the pace."""
    device = network.curiosity.device
    probabilities = (torch.arange(QUANTILES, device=device) + 0.5) / QUANTILES
    for done in range(updates):
        rows = stream.integers(len(lessons.paces), size=batch_size)
        inputs, sizes, paces = (torch.tensor(each[rows], device=device).float() for each in lessons)
        belief = network(inputs)
        errors = sizes[..., None] - belief.quantiles
        loss = (errors * (probabilities - (errors < 0).float())).mean()
        loss = loss + 0.01 * (belief.pace - paces).square().mean()
        descend(optimizer, loss, learning_rate * schedule((done + 0.5) / updates))


def _evolve(
    envs: Any,
    network: BeliefNetwork,
    rate: float,
    stream: np.random.Generator,
    tick: Callable[[int], None],
) -> float:
    """Play the same channels under opposite nudges of the curiosity, and follow the gains."""
    tracker, pairs = _tracker_of(network, envs), envs.num_envs // 2
    nudges = stream.normal(size=(pairs, len(network.curiosity)))
    tried = network.curiosity.cpu().numpy() + _NUDGE * np.vstack([nudges, -nudges])
    observations, _ = envs.reset(seed=2 * stream.integers(2**62, size=pairs).tolist())
    memories, returns, usual = None, np.zeros(envs.num_envs), _usual(envs)
    for step in range(envs.settings.n_steps):
        rows = list(map(Knowledge, *decode(observations, envs)))
        memories = tracker.remember(rows, memories)
        decisions = thread_map(
            lambda row: tracker.decide(*row), list(zip(rows, memories, tried, strict=True))
        )
        observations, rewards, *_ = envs.step(
            envs.interface.to_action(*zip(*decisions, strict=True))
        )
        returns += rewards
        tick(step + 1)
    up, down = np.split(returns, 2)
    percent = 100 * (up - down) / np.maximum(up + down, 1e-30)
    network.curiosity.add_(torch.tensor(rate * percent @ nudges / pairs).to(network.curiosity))
    return float(np.mean(returns / usual) / envs.settings.n_steps)
