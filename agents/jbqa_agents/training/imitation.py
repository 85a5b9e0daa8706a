"""Learning from a dataset's labels."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jbqa_agents.descent import descend, schedule, torch_for_our_networks
from jbqa_agents.policy.decoding import best_picks, options_of
from jbqa_agents.policy.network import Architecture, EquivariantNetwork
from jbqa_agents.policy.policy import Policy
from jbqa_agents.training.run import (
    Progress,
    checked_settings,
    initial_policy,
    note_training,
    training_run,
)
from jbqa_datasets import Dataset, open_dataset
from jbqa_env import Problem, SystemConfig
from jbqa_env.base.arrays import FloatArray, IntArray
from jbqa_env.base.checks import whole_number
from jbqa_env.base.outputs import PathLike
from jbqa_env.control.power import earned
from jbqa_env.devices.places import checked_device
from jbqa_env.interface.actions import from_chains, to_chains
from jbqa_env.interface.observations import encode
from jbqa_env.system.problem import fingerprint, stack_of
from jbqa_env.system.variations import check_supported
from jbqa_oracle.runner.overlap import channel_prints, user_prints

_MONITORED_ROWS = 512
_TOLERATED_REGRET = 0.01  # An action that earns so much less than the best has 1/e of its weight.


class Examples(NamedTuple):
    config: SystemConfig
    observations: FloatArray  # [n, 2SK]
    picks: IntArray  # [n, A, S] the alternatives, or the best label alone
    weights: FloatArray  # [n, A] which sum to 1 in each row
    objective: FloatArray  # [n] the best label's
    fingerprints: list[int]
    monitored: list[Problem]  # the first rows

    @classmethod
    def of(cls, data: Dataset) -> "Examples":
        config = data.config
        if data.alternatives:
            merit = "measured_objective" if data.is_measured else "reward"
            chosen = [data.column(f"alternatives/{n}") for n in ("codewords", "bits", merit)]
        else:
            chosen = [values[:, None] for values in data.best_labels()]
        codewords, bits, rewards = chosen
        picks = from_chains(codewords, bits, config).astype(np.int8)
        observations = np.empty((len(data), 2 * config.n_codewords * config.n_users), np.float32)
        fingerprints = []
        for index in range(len(data)):
            problem = data.problem(index)
            observations[index] = encode(problem.gains)
            fingerprints += channel_prints([problem.channel])
            if data.settings["channel_digest"]:  # The model never draws a user twice.
                fingerprints += user_prints([problem.channel])
        monitored = list(map(data.problem, range(min(len(data), _MONITORED_ROWS))))
        weights, objective = _weights(rewards), data.best_objectives()
        return cls(config, observations, picks, weights, objective, fingerprints, monitored)


def _weights(rewards: FloatArray) -> FloatArray:
    """Each action's part in the target of its row."""
    best = rewards.max(axis=1, keepdims=True)
    regret = (best - rewards) / np.abs(best).clip(1e-300)
    weights = np.exp(-regret / _TOLERATED_REGRET)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


@torch_for_our_networks()
def train_imitation(
    datasets: Dataset | PathLike | Sequence[Dataset | PathLike],
    out: PathLike,
    *,
    epochs: int = 10,
    batch_size: int = 64,
    learning_rate: float = 3e-3,
    width: int = Architecture.width,
    rounds: int = Architecture.rounds,
    init: PathLike | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = lambda done, total: None,
) -> Policy:
    """Train a policy to imitate the best label in each row of one or more datasets.

    Where a dataset has alternatives, it learns from all of those, weighted by their rewards.
    In a dataset that was measured through a receiver, those are the measured ones.

    Args:
        datasets: A dataset, its path, or a list of those. They may differ in size, SNR and budget.
        out: The folder for the result and its learning curve. After an interruption, the same call
            resumes there.
        epochs: The number of passes over the data.
        batch_size: The number of rows in a gradient step.
        learning_rate: The highest learning rate. It falls during the run.
        width: The width of a new network.
        rounds: The number of rounds of a new network.
        init: A policy to start from, in place of a new network.
        seed: The seed of the weights and of the training data.
        device: The PyTorch device, such as "cpu", "cuda" or "auto".
        progress: Is called with the work that is done, and with the total.

    Returns:
        The trained `Policy`.

    Example:
        >>> data = jbqa.generate("train.h5", jbqa.SystemConfig(), 16, solvers="leverage")
        >>> jbqa.train_imitation(data, "run", epochs=1).training["algo"]
        'imitation'
    """
    if isinstance(datasets, Dataset | str | os.PathLike):
        datasets = [datasets]
    opened = [open_dataset(each) for each in datasets]
    if not opened:
        raise ValueError("Imitation needs a dataset. Make one with: jbqa generate DATA.h5")
    settings = checked_settings("imitation", seed, batch_size, learning_rate, init)
    seed, batch_size = settings["seed"], settings["batch_size"]
    epochs = whole_number("epochs", epochs, 1)
    policy = initial_policy(opened[0].config, seed, init, width, rounds)
    network = policy.network
    for data in opened:
        network.architecture.check_fits(data.config)
        check_supported("Training or exporting a policy", data.config)
    optimizer = torch.optim.AdamW(network.to(checked_device(device)).parameters(), fused=True)
    settings |= {
        "datasets": [data.provenance for data in opened],
        "rows": [fingerprint(data.column("channel", slice(32))) for data in opened],
        "epochs": epochs,
        "architecture": vars(network.architecture),
    }
    with training_run(out, settings, network, optimizer) as run:
        groups = [Examples.of(data) for data in opened]
        per_epoch = sum(math.ceil(len(examples.picks) / batch_size) for examples in groups)
        total = epochs * per_epoch

        def record(done: int, loss: float) -> None:
            run.record(epoch=done / per_epoch, loss=loss, training_share=_share(network, groups[0]))

        for stretch, stream in run.stretches(total, per_epoch):
            if stretch.start % per_epoch == 0:
                batches = _shuffled_batches(groups, batch_size, stream)
            if stretch.start == 0:
                record(0, _loss(network, *batches[0]).item())
            losses = []
            for done in stretch:
                loss = _loss(network, *batches[done % per_epoch])
                losses.append(
                    descend(optimizer, loss, learning_rate * schedule((done + 0.5) / total))
                )
                progress(done + 1, total)
            record(stretch.stop, float(np.mean(losses)))
        prints = (value for examples in groups for value in examples.fingerprints)
        return run.finish(note_training(policy, prints))


def _shuffled_batches(
    groups: list[Examples], batch_size: int, stream: np.random.Generator
) -> list[tuple[Examples, IntArray]]:
    batches = [
        (examples, rows)
        for examples in groups
        for count in [len(examples.picks)]
        for rows in np.array_split(stream.permutation(count), math.ceil(count / batch_size))
    ]
    return [batches[i] for i in stream.permutation(len(batches))]


def _loss(network: EquivariantNetwork, examples: Examples, rows: IntArray) -> Tensor:
    """Cross-entropy per codeword, over "off" and each resolution, in the mean over actions."""
    config, device = examples.config, network.embed_picks.weight.device
    logits = network(torch.tensor(examples.observations[rows], device=device), config).logits
    labels = torch.tensor(options_of(examples.picks[rows], config), device=device)
    chances = pad(logits, (1, 0)).log_softmax(-1).gather(-1, labels.mT.long()).sum(1)  # [n, A]
    weights = torch.tensor(examples.weights[rows], device=device)
    total = -(weights * chances).sum()
    return total / (len(rows) * config.n_chains)


def _share(network: EquivariantNetwork, examples: Examples) -> float:
    """Many allocations are nearly tied, so this says more than the loss or an accuracy would."""
    config, observations = examples.config, examples.observations[:_MONITORED_ROWS]
    picks = best_picks(Policy(network, config).logits(observations, config), config)
    outcomes = earned(stack_of(examples.monitored), *to_chains(picks, config))
    return float(np.mean(outcomes.objective / examples.objective[:_MONITORED_ROWS].clip(1e-300)))
