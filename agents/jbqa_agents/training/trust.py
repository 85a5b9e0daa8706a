"""Teaching a policy how far to trust an estimated channel."""

from typing import Any

import numpy as np
import torch

from jbqa_agents.descent import descend, schedule, torch_for_our_networks
from jbqa_agents.policy.architecture import Architecture
from jbqa_agents.policy.policy import Policy
from jbqa_agents.policy.trust import Trust
from jbqa_agents.training.run import (
    Progress,
    channel_record,
    checked_settings,
    count_units,
    initial_policy,
    training_run,
)
from jbqa_env import ProblemSource, open_source
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.devices.places import checked_device
from jbqa_oracle.runner.overlap import source_prints

_STAGE_BATCHES = 250
_ERRORS_DB = (-25.0, 5.0)  # that it is trained at, unless `csi_error_db` is set


@torch_for_our_networks()
def train_trust(
    out: PathLike,
    *,
    steps: int = 16_000,
    batch_size: int = 8,
    learning_rate: float = 5e-3,
    init: PathLike | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = lambda done, total: None,
    **source_options: Any,
) -> Policy:
    """Give a policy a network that brings an estimated channel closer to the true one.

    Args:
        out: The folder for the result and its learning curve. After an interruption, the same call
            resumes there.
        steps: The number of channels to learn from.
        batch_size: The number of channels in a gradient step.
        learning_rate: The highest learning rate. It falls to zero during the run.
        init: The policy that decides on the improved estimate. By default, it is "pretrained".
        seed: The seed of the weights and of the training data.
        device: The PyTorch device, such as "cpu", "cuda" or "auto".
        progress: Is called with the work that is done, and with the total.
        source_options: As in `open_source`. Without `csi_error_db`, the error varies.

    Returns:
        That `Policy`, with the new network as its `trust`.

    Example:
        >>> jbqa.train_trust("run", steps=16).trust is not None
        True
    """
    init = init or "pretrained"
    settings = checked_settings("trust", seed, batch_size, learning_rate, init)
    seed, batch_size = settings["seed"], settings["batch_size"]
    steps = whole_number("steps", steps, 1)
    source = open_source(**source_options)
    policy = initial_policy(source.config, seed, init, Architecture.width, 1)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        trust = Trust().to(checked_device(device))
    optimizer = torch.optim.AdamW(trust.parameters(), weight_decay=0, fused=True)
    settings |= {
        "config": source.config.to_dict(),
        **channel_record(source),
        "steps": steps,
    }
    n_batches = count_units(steps, batch_size)
    with training_run(out, settings, trust, optimizer) as run:
        for stretch, stream in run.stretches(n_batches, _STAGE_BATCHES):
            losses = []
            for done in stretch:
                loss = _error_left(trust, source, batch_size, stream)
                rate = learning_rate * schedule((done + 0.5) / n_batches)
                losses.append(descend(optimizer, loss, rate))
                progress((done + 1) * batch_size, n_batches * batch_size)
            run.record(steps=(done + 1) * batch_size, share_of_error_left=float(np.mean(losses)))
        policy.trust = trust  # What is known of the deciding network stays as it is.
        policy.seen = np.union1d(policy.seen, np.array(source_prints(source), np.uint64))
        return run.finish(policy)


def _error_left(
    trust: Trust, source: ProblemSource, count: int, stream: np.random.Generator
) -> torch.Tensor:
    """The squared error after the network, over the error that a mere scaling would leave."""
    users = source.draw_channels([stream] * count).mT.reshape(-1, 1, source.config.n_antennas)
    users = users[users.any(axis=(1, 2))]
    users /= np.sqrt((np.abs(users) ** 2).mean(axis=2, keepdims=True))
    fixed = source.config.csi_error_db
    error_db = (
        stream.uniform(*_ERRORS_DB, len(users)) if fixed is None else np.full(len(users), fixed)
    )
    variance = 10 ** (error_db[:, None, None] / 10)
    errors = stream.standard_normal((*users.shape, 2)).view(complex)[..., 0]
    estimates = users + np.sqrt(variance / 2) * errors
    levels = np.sqrt((np.abs(estimates) ** 2).mean(axis=2, keepdims=True))
    weights = levels * np.sqrt(1 + 1 / variance)
    given, wanted, errors_db, weighing = (
        torch.tensor(values, dtype=kind, device=trust.head.weight.device)
        for values, kind in (
            (estimates / levels, torch.complex64),
            (users / levels, torch.complex64),
            (error_db, torch.float32),
            (weights, torch.float32),
        )
    )
    return 2 * torch.view_as_real((trust(given, errors_db) - wanted) * weighing).square().mean()
