"""Learning from the reward itself: the policy's samples on one channel compete with each other."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jbqa_agents.descent import descend, schedule, torch_for_our_networks
from jbqa_agents.policy.architecture import Architecture
from jbqa_agents.policy.decoding import options_of, sample_picks
from jbqa_agents.policy.network import EquivariantNetwork, inform
from jbqa_agents.policy.policy import Policy, flat_views
from jbqa_agents.policy.quick import starts_powers_in
from jbqa_agents.policy.torch_decoding import chains_of, sample_options
from jbqa_agents.training.run import (
    Progress,
    channel_record,
    checked_settings,
    count_units,
    initial_policy,
    note_training,
    training_run,
)
from jbqa_agents.training.systems import draw_system, fixed_settings
from jbqa_env import Problem, SystemConfig, open_source
from jbqa_env.base.array_api import is_tensor
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.control.power import control, earned
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.devices.places import checked_device
from jbqa_env.devices.sources import Batches
from jbqa_env.hardware.bench import Bench, Receivers, is_hardware, open_bench
from jbqa_env.interface.actions import to_chains
from jbqa_env.interface.observations import encode
from jbqa_env.interface.rewards import by_leverage
from jbqa_env.runtime.threads import count_workers
from jbqa_env.system.stack import Stack
from jbqa_oracle.runner.measuring import measured
from jbqa_oracle.runner.overlap import source_prints

_SAMPLES = 16  # per channel
_SUBCARRIERS = 4  # that the network looks at
_STAGE_STEPS = 2**19
# In units of log objective. Samples further than the first below a channel's best are all just
# bad, and the second is the temperature at which near ties stay alive for best-of-n to choose from.
_HORIZON, _TEMPERATURE = 0.05, 0.0015
_COUNT_SPREAD = 3.0  # of a shift of all logits, which lets samples differ in their awake chains
_POWER_WEIGHT, _OFF = 0.1, 0.01  # of the loss on powers, and below which part of it a user is off


@torch_for_our_networks()
def train_on_reward(
    out: PathLike,
    *,
    steps: int = 2_000_000,
    batch_size: int = 32,
    learning_rate: float = 7e-4,
    width: int = Architecture.width,
    rounds: int | None = None,
    init: PathLike | None = None,
    versatile: bool = False,
    starts_powers: bool = False,
    receiver: Receivers = "model",
    receiver_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = lambda done, total: None,
    **source_options: Any,
) -> Policy:
    """Train a policy without labels, by comparing its own samples on each channel.

    Each batch is from another random system. Its sizes, SNR, `kappa`, bit budget, quantizer,
    converter and chain power, and limits vary, unless you fix them.

    Args:
        out: The folder for the result and its learning curve. After an interruption, the same call
            resumes there.
        steps: The number of allocations to score. It is rounded up to two or more whole batches.
        batch_size: The number of channels in a gradient step. Large systems get fewer. A GPU
            needs some thousands to be busy.
        learning_rate: The highest learning rate. It falls during the run.
        width: The width of a new network.
        rounds: The number of rounds of a new network.
        init: A policy to start from, to which `rounds` may add rounds.
        versatile: Vary the objective, the detector and the estimation error too.
        starts_powers: Have the network propose the powers too, which makes decisions faster.
        receiver, receiver_options: As in `compare`. Each allocation is then measured with one
            burst, and the system does not vary.
        seed: The seed of the weights and of the training data.
        device: The PyTorch device, such as "cpu", "cuda" or "auto".
        progress: Is called with the work that is done, and with the total.
        source_options: The settings to fix, and the channels, as in `open_source`.

    Returns:
        The trained `Policy`.

    Example:
        >>> jbqa.train_on_reward("run", steps=64, batch_size=2).training["algo"]
        'reward'
    """
    settings = checked_settings("reward", seed, batch_size, learning_rate, init)
    seed, batch_size = settings["seed"], settings["batch_size"]
    steps = whole_number("steps", steps, 1)
    source = open_source(**source_options)
    fixed = fixed_settings(source, source_options)
    if is_hardware(receiver):
        if versatile:
            raise ValueError(f"A receiver is one system, so leave out {option('versatile')}.")
        source = dataclasses.replace(source, config=source.config.used_with(receiver=True))
        fixed = dict(vars(source.config))
    policy = initial_policy(
        source.config, seed, init, width, rounds or Architecture.rounds, "train_on_reward"
    )
    network = inform(policy.network, rounds, seed, versatile=versatile, starts_powers=starts_powers)
    policy.network = network.to(checked_device(device))
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0, fused=True)
    settings |= {
        "fixed": fixed | {name: v for name, v in source.config.to_dict().items() if name in fixed},
        **channel_record(source),
        "steps": steps,
        "architecture": vars(network.architecture),
        "versatile": bool(versatile) or None,
    }
    unit = batch_size * _SAMPLES
    n_batches, per_stage = count_units(steps, unit), math.ceil(_STAGE_STEPS / unit)
    with ExitStack() as opened:
        if bench := open_bench(receiver, source.config, receiver_options, count_workers(None)):
            opened.callback(bench.close)
            settings |= bench.record
        run = opened.enter_context(training_run(out, settings, network, optimizer))
        if bench:
            bench.announce(run.units_left(n_batches, per_stage) * unit)
        batches = Batches(source, checked_device("cpu" if bench else device))
        for stretch, stream in run.stretches(n_batches, per_stage):
            leads: list[float] = []
            for done in stretch:
                config = _system(stream, fixed, network.architecture, versatile)
                problems, stack = batches.draw(_channels_in(batch_size, config), config, stream)
                loss, objectives = _loss(network, problems, stack, stream, bench)
                descend(optimizer, loss, learning_rate * schedule((done + 0.5) / n_batches))
                if done % 8 == 0 or not leads:
                    reference = torch.as_tensor(by_leverage(stack)).to(objectives)
                    leads.append(float((objectives.amax(1) / _positive(reference)).quantile(0.5)))
                progress((done + 1) * unit, n_batches * unit)
            run.record(steps=(done + 1) * unit, best_sample_over_leverage=float(np.median(leads)))
        goal = note_training(policy, source_prints(source)).trained_for
        if versatile:
            policy.trained_for = {n: v for n, v in goal.items() if n in ("objective", *fixed)}
        return run.finish(policy)


def _system(
    stream: np.random.Generator, fixed: dict[str, Any], architecture: Architecture, versatile: bool
) -> SystemConfig:
    """A system of the family that is within the network's range of bits."""
    config = draw_system(stream, fixed, versatile)
    low, high = architecture.min_bits * (architecture.min_bits > 1), architecture.max_bits
    if low <= config.fewest_bits and config.most_bits <= high:
        return config
    fewest, most = config.bit_limits.clip(low, high)
    budget = max(config.avg_bits, fewest.mean())
    return config.replace(min_bits=fewest, max_bits=most, avg_bits=budget)


def _channels_in(batch_size: int, config: SystemConfig) -> int:
    size = config.n_codewords * config.n_users * min(config.n_subcarriers, _SUBCARRIERS)
    return math.ceil(batch_size * min(1, 240 / size))


def _loss(
    network: EquivariantNetwork,
    problems: Sequence[Problem],
    stack: Stack,
    stream: np.random.Generator,
    bench: Bench | None = None,
) -> tuple[Tensor, Tensor]:
    """The loss, and the samples' objectives [n, samples].

    A channel's advantages sum to zero, so the probabilities' common denominator has no gradient.
    """
    config, count, device = stack.config, len(problems), network.embed_picks.weight.device
    views = flat_views(encode(stack.gains).reshape(count, -1), config, _SUBCARRIERS)
    output, log_powers = network.decide(torch.as_tensor(views, device=device), config)
    logits = output.logits.reshape(count, -1, *output.logits.shape[1:]).mean(1)
    options, chains = _samples(logits.detach(), stack, stream)
    stacks = stack.repeated(_SAMPLES)
    outcomes = control(stacks, *chains)
    if bench is None:
        earnings = earned(stacks, *chains, outcomes).objective
    else:  # A channel's samples meet the same device and the same burst.
        decisions = {"codewords": chains[0], "bits": chains[1], "powers": outcomes.powers}
        rows = np.arange(count).repeat(_SAMPLES).tolist()
        earnings = measured(bench, rows, [problems[row] for row in rows], decisions, 0)["objective"]
    if config.objective is not None and (earnings < 0).any():
        raise ValueError("Training compares objectives by their ratio, so none may be negative.")
    objectives = _positive(torch.as_tensor(earnings).reshape(count, _SAMPLES))

    scores = pad(logits, (1, 0)).gather(2, options.mT).sum(1)
    merits = _HORIZON * (objectives / objectives.amax(1, keepdim=True)) ** (1 / _HORIZON)
    advantages = merits.to(scores) - _TEMPERATURE * scores.detach()
    advantages = advantages - advantages.mean(1, keepdim=True)
    loss = -(advantages * scores).mean() / _HORIZON
    if network.architecture.starts_powers and starts_powers_in(config):
        powers = torch.as_tensor(outcomes.powers).reshape(count, _SAMPLES, -1)
        best = powers.take_along_dim(objectives.argmax(1)[:, None, None], 1)[:, 0]
        loss = loss + _POWER_WEIGHT * _power_loss(log_powers, best, stack)
    return loss, objectives


def _positive(objectives: Tensor) -> Tensor:
    return objectives.clamp(min=torch.finfo(objectives.dtype).tiny)


def _samples(
    logits: Tensor, stack: Stack, stream: np.random.Generator
) -> tuple[Tensor, tuple[Any, Any]]:
    """Each codeword's option [n, samples, S], and the chains [n·samples, M] where the stack is."""
    config, shifts = stack.config, [0.0]
    if config.n_sleepers:
        shifts = (_COUNT_SPREAD * np.array([0, 0, -1, 1]) * stream.exponential(size=4)).tolist()
    count = _SAMPLES // len(shifts)
    if is_tensor(stack.gains):
        generator = torch.Generator("cpu" if logits.is_meta else logits.device)
        generator.manual_seed(int(stream.integers(2**63)))
        draws = [sample_options(logits + shift, config, count, generator) for shift in shifts]
        options = torch.cat(draws, 1)
        return options, chains_of(options.flatten(0, 1), config)
    own = logits.double().numpy(force=True)
    picks = np.hstack([sample_picks(own + shift, config, count, stream) for shift in shifts])
    options = torch.tensor(options_of(picks, config), device=logits.device)
    return options, to_chains(picks.reshape(-1, config.n_codewords), config)


def _power_loss(log_powers: Tensor, watts: Tensor, stack: Stack) -> Tensor:
    """The squared error in the logarithms, which does not mind how far off a user is."""
    equalized = torch.as_tensor(equalized_powers(stack.gains, stack.config.n_chains))
    off = _OFF * equalized.to(log_powers)
    wanted = watts.to(log_powers) / log_powers.new_tensor(stack.config.power_limits)
    return ((log_powers.exp() + off).log() - (wanted + off).log()).square().mean()
