"""Learning from the reward itself: the policy's samples on one channel compete with each other."""

import dataclasses
import math
from collections.abc import Mapping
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
from jbqa_agents.storage import checked_device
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
from jbqa_env import Problem, ProblemSource, SystemConfig, open_source
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.spelling import option
from jbqa_env.control.power import control, earned
from jbqa_env.control.power_equations import equalized_powers
from jbqa_env.hardware.bench import Bench, Receivers, is_hardware, open_bench
from jbqa_env.interface.actions import to_chains
from jbqa_env.interface.features import most_leverage
from jbqa_env.interface.observations import encode
from jbqa_env.runtime.threads import count_workers
from jbqa_env.system.chains import ranked_even_bits
from jbqa_env.system.problem import stack_of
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
        batch_size: The number of channels in a gradient step. Large systems get fewer.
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
    with ExitStack() as stack:
        if bench := open_bench(receiver, source.config, receiver_options, count_workers(None)):
            stack.callback(bench.close)
            settings |= bench.record
        run = stack.enter_context(training_run(out, settings, network, optimizer))
        if bench:
            bench.announce(run.units_left(n_batches, per_stage) * unit)
        for stretch, stream in run.stretches(n_batches, per_stage):
            leads: list[float] = []
            for done in stretch:
                config = _system(stream, fixed, network.architecture, versatile)
                problems = _problems(dataclasses.replace(source, config=config), batch_size, stream)
                loss, objectives = _loss(network, problems, stream, bench)
                descend(optimizer, loss, learning_rate * schedule((done + 0.5) / n_batches))
                if done % 8 == 0 or not leads:
                    leads.append(np.median(objectives.max(axis=1) / _by_leverage(problems)))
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


def _problems(source: ProblemSource, batch_size: int, stream: np.random.Generator) -> list[Problem]:
    config = source.config
    size = config.n_codewords * config.n_users * min(config.n_subcarriers, _SUBCARRIERS)
    streams = [stream] * math.ceil(batch_size * min(1, 240 / size))
    channels, snr_db = source.draw_rows(streams)
    return Problem.many(channels, config, snr_db)


def _by_leverage(problems: list[Problem]) -> FloatArray:
    config = problems[0].config
    codewords = most_leverage(np.array([problem.gains for problem in problems]), config)
    bits = np.broadcast_to(ranked_even_bits(config), codewords.shape)
    return earned(stack_of(problems), codewords, bits).objective.clip(1e-300)


def _loss(
    network: EquivariantNetwork,
    problems: list[Problem],
    stream: np.random.Generator,
    bench: Bench | None = None,
) -> tuple[Tensor, FloatArray]:
    """The loss, and the samples' objectives [n, samples].

    A channel's advantages sum to zero, so the probabilities' common denominator has no gradient.
    """
    config, device = problems[0].config, network.embed_picks.weight.device
    stack, count = stack_of(problems), len(problems)
    views = flat_views(encode(stack.gains).reshape(count, -1), config, _SUBCARRIERS)
    output, log_powers = network.decide(torch.tensor(views, device=device), config)
    logits = output.logits.reshape(count, -1, *output.logits.shape[1:]).mean(1)
    picks = _samples(logits.detach().cpu().numpy(), config, stream)
    chains = to_chains(picks.reshape(-1, config.n_codewords), config)
    stacks = stack.repeated(_SAMPLES)
    outcomes = control(stacks, *chains)
    if bench is None:
        objectives = earned(stacks, *chains, outcomes).objective.reshape(-1, _SAMPLES)
    else:  # A channel's samples meet the same device and the same burst.
        decisions = {"codewords": chains[0], "bits": chains[1], "powers": outcomes.powers}
        rows = np.arange(count).repeat(_SAMPLES).tolist()
        heard = measured(bench, rows, [problems[row] for row in rows], decisions, 0)
        objectives = heard["objective"].reshape(-1, _SAMPLES)
    if (objectives < 0).any():
        raise ValueError("Training compares objectives by their ratio, so none may be negative.")
    objectives = objectives.clip(1e-300)

    options = torch.tensor(options_of(picks, config), device=device)
    scores = pad(logits, (1, 0)).gather(2, options.mT).sum(1)
    merits = _HORIZON * (objectives / objectives.max(axis=1, keepdims=True)) ** (1 / _HORIZON)
    merits = torch.tensor(merits, dtype=scores.dtype, device=device)
    advantages = merits - _TEMPERATURE * scores.detach()
    advantages = advantages - advantages.mean(1, keepdim=True)
    loss = -(advantages * scores).mean() / _HORIZON
    if network.architecture.starts_powers and starts_powers_in(config):
        best = outcomes.powers.reshape(count, _SAMPLES, -1)[range(count), objectives.argmax(axis=1)]
        loss = loss + _POWER_WEIGHT * _power_loss(log_powers, best, stack)
    return loss, objectives


def _samples(logits: FloatArray, config: SystemConfig, stream: np.random.Generator) -> IntArray:
    """Picks [n, samples, S]."""
    if not config.n_sleepers:
        return sample_picks(logits, config, _SAMPLES, stream)
    shifts = _COUNT_SPREAD * np.array([0, 0, -1, 1]) * stream.exponential(size=4)
    return np.hstack(
        [sample_picks(logits + s, config, _SAMPLES // len(shifts), stream) for s in shifts]
    )


def _power_loss(log_powers: Tensor, watts: FloatArray, stack: Stack) -> Tensor:
    """The squared error in the logarithms, which does not mind how far off a user is."""
    off = log_powers.new_tensor(_OFF * equalized_powers(stack.gains, stack.config.n_chains))
    wanted = log_powers.new_tensor(watts / stack.config.power_limits)
    return ((log_powers.exp() + off).log() - (wanted + off).log()).square().mean()
