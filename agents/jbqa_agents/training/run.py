"""The folder of a training run: its checkpoint, its learning curve, and in the end its policy."""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.torch
import torch
from matplotlib.figure import Figure

from jbqa_agents.policy.coverage import goal_of
from jbqa_agents.policy.network import Architecture, EquivariantNetwork
from jbqa_agents.policy.policy import Policy
from jbqa_agents.storage import DESCRIPTION, load_policy, save_policy
from jbqa_agents.tracker.tracker import Tracker
from jbqa_agents.traffic.controller import TrafficController
from jbqa_datasets.unfinished import check_same_run, contents, only_writer
from jbqa_env import ProblemSource, SystemConfig
from jbqa_env.base.checks import real_number, whole_number
from jbqa_env.base.outputs import PathLike, check_free, optional_plot, replacing
from jbqa_env.base.seeds import MAX_SEED
from jbqa_env.base.spelling import option, printable
from jbqa_env.system.variations import check_supported
from jbqa_oracle.runner.keys import series_key
from jbqa_studies.figures.page import save_figure
from jbqa_studies.tables import write_csv

# Called with the work done so far and the total, in any one unit.
Progress = Callable[[int, int], object]
Trained = TypeVar("Trained", Policy, Tracker, TrafficController)

_CHECKPOINT = "checkpoint.safetensors"
_CURVE_POINTS = 10  # about as many as a short run has


def count_units(steps: int, per_unit: int) -> int:
    """Steps rounded up to whole batches or rollouts, and to the two that a curve needs."""
    return max(2, math.ceil(steps / per_unit))


def checked_settings(
    algo: str, seed: int, batch_size: int, learning_rate: float, init: PathLike | None
) -> dict[str, Any]:
    """What every trainer takes, as its record of the run begins."""
    return {
        "algo": algo,
        "seed": whole_number("seed", seed, 0, MAX_SEED),
        "batch_size": whole_number("batch_size", batch_size, 1),
        "learning_rate": real_number("learning_rate", learning_rate, 1e-9, 1),
        "init": None if init is None else printable(Path(init).name),
    }


def channel_record(source: ProblemSource) -> dict[str, Any]:
    """What tells its channels from others. A function's parameters show in what it draws."""
    return source.provenance() | {"first_channels": series_key(source, 0).get("first_channels")}


@contextmanager
def training_run(
    folder: PathLike,
    settings: Mapping[str, Any],
    network: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
) -> Iterator["Run"]:
    """Be the only writer in the folder, and begin the run there or resume it."""
    folder = Path(folder)
    if settings["init"] is not None:  # Two policies may have one name.
        weights = b"".join(each.cpu().numpy().tobytes() for each in network.state_dict().values())
        settings = {**settings, "init_sha256": hashlib.sha256(weights).hexdigest()}
    _check_usable(folder)
    with only_writer(folder, f"training in {folder}"):
        _check_usable(folder)
        yield Run(folder, settings, network, optimizer)


def _check_usable(folder: Path) -> None:
    """Refuse a folder that holds anything but an unfinished run."""
    names = contents(folder)
    if folder.is_file() or (names and (_CHECKPOINT not in names or DESCRIPTION in names)):
        check_free(folder)


class Run:
    """Training in stages, each seeded by its number, so a resumed run equals an unbroken one."""

    def __init__(
        self,
        folder: Path,
        settings: Mapping[str, Any],
        network: torch.nn.Module,
        optimizer: torch.optim.Optimizer,
    ) -> None:
        self.folder, self.network, self.optimizer = folder, network, optimizer
        self.settings = json.loads(json.dumps(settings))
        self.curve: list[dict[str, float]] = []
        self._stages_done = 0
        self._checkpoint = folder / _CHECKPOINT
        if self._checkpoint.exists():
            self._restore()

    def stretches(self, total: int, per_stage: int) -> Iterator[tuple[range, np.random.Generator]]:
        """The units of work that are still to do, in a stretch for each point of the curve.

        A stage has one random stream, and ends with a checkpoint. A short run has few stages, so
        they are divided, which does not change what is learned.
        """
        longest = math.ceil(total / _CURVE_POINTS)
        for first in range(self._stages_done * per_stage, total, per_stage):
            seed = np.random.SeedSequence(self.settings["seed"], spawn_key=(self._stages_done, 0))
            stream, size = np.random.default_rng(seed), min(per_stage, total - first)
            count = math.ceil(size / longest)
            for start, stop in pairwise(first + size * i // count for i in range(count + 1)):
                yield range(start, stop), stream
            self._stages_done += 1
            self._write_checkpoint()

    def units_left(self, total: int, per_stage: int) -> int:
        """Of those that `stretches` is given."""
        return max(0, total - self._stages_done * per_stage)

    def record(self, **point: float) -> None:
        """Add a point to the learning curve."""
        self.curve.append(point)

    def _write_checkpoint(self) -> None:
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        for index, moments in self.optimizer.state_dict()["state"].items():
            tensors |= {f"{index}/{name}": value for name, value in moments.items()}
        notes = {"settings": json.dumps(self.settings), "curve": json.dumps(self.curve)}
        notes["stages"] = str(self._stages_done)
        with replacing(self._checkpoint) as draft:
            draft.write_bytes(safetensors.torch.save(tensors, notes))
        write_csv(self.folder / "curve.csv", self.curve)

    def finish(self, policy: Trained) -> Trained:
        """Store what was trained, with the record of how."""
        policy.training = self.settings
        write_csv(self.folder / "curve.csv", self.curve)
        with optional_plot("The learning curve"):
            self._plot()
        save_policy(policy, self.folder)
        self._checkpoint.unlink()
        return policy

    def _plot(self) -> None:
        step, *names = self.curve[0]
        figure = Figure(figsize=(4.5 * len(names), 3.4), layout="constrained")
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            axes.plot(*([point[key] for point in self.curve] for key in (step, name)), marker=".")
            axes.set(xlabel=step, ylabel=name.replace("_", " "))
            axes.locator_params("x", integer=True)
            axes.grid(alpha=0.3)
        save_figure(figure, self.folder / "curve.png", 120)

    def _restore(self) -> None:
        try:
            with safetensors.safe_open(self._checkpoint, "pt") as file:
                notes = file.metadata()
            tensors = safetensors.torch.load(self._checkpoint.read_bytes())
        except safetensors.SafetensorError as error:
            raise ValueError(
                f"{self._checkpoint} is damaged ({error}). Remove {self.folder} to start over."
            ) from None
        check_same_run(self.folder, json.loads(notes["settings"]), self.settings)
        groups: dict[str, dict[str, torch.Tensor]] = {}
        for key, value in tensors.items():
            group, name = key.split("/")
            groups.setdefault(group, {})[name] = value
        self.network.load_state_dict(groups.pop("network"))
        moments = {int(index): values for index, values in groups.items()}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
        self.curve = json.loads(notes["curve"])
        self._stages_done = int(notes["stages"])


def initial_policy(
    config: SystemConfig,
    seed: int,
    init: PathLike | None,
    width: int,
    rounds: int,
    part: str = "Training or exporting a policy",
) -> Policy:
    """A fresh policy or the policy `init`, in this system. A trainer changes it in place."""
    check_supported("A policy", config)
    check_supported(part, config)
    if init is not None:
        policy = load_policy(init)
        if not isinstance(policy, Policy):
            raise ValueError(
                f"{init} is a tracker or a traffic controller, and only its own kind can be "
                f"trained from it. Give a policy as {option('init')}."
            )
        policy.config = config
        return policy
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        architecture = Architecture(width, rounds, config.fewest_bits, config.most_bits)
        return Policy(EquivariantNetwork(architecture), config)


def note_training(policy: Policy, prints: Iterable[int], sequential: bool = False) -> Policy:
    """The policy, once it has been trained in its system, on channels with these prints."""
    policy.seen = np.union1d(policy.seen, np.fromiter(prints, np.uint64))
    policy.sequential, policy.trained_for = sequential, goal_of(policy.config)
    return policy
