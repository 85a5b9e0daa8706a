"""The tasks. A released one never changes: other problems or references need another version."""

import functools
import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from jbqa_env import Problem, SystemConfig, open_source
from jbqa_env.base.arrays import Array, ComplexArray, FloatArray
from jbqa_env.base.checks import one_of
from jbqa_env.interface import OPTIONS
from jbqa_env.interface.kinds import ONE_CHANNEL, TRACKING, TRAFFIC, Kind
from jbqa_env.system.allocation import check_feasible, integers
from jbqa_env.system.problem import stack_of
from jbqa_env.system.scoring import score
from jbqa_oracle.runner.columns import Columns, allocation_in

REFERENCES = Path(__file__).with_name("references")
TOLERANCE = 1e-6  # on an objective. It is wide enough for another processor's rounding.

# A task keeps its version of an environment, even when its kind gets a newer one.
_ENV_IDS: dict[str, Mapping[Any, str]] = {
    TRACKING.name: {"indices": "JBQA-Tracking-v0", "scores": "JBQA-Tracking-Continuous-v0"},
    TRAFFIC.name: {"indices": "JBQA-Traffic-v0", "scores": "JBQA-Traffic-Continuous-v0"},
}


class Definition(NamedTuple):
    asks: str
    options: Mapping[str, Any]  # of `open_source`, or of the environment
    size: int = 256
    kind: Kind = ONE_CHANNEL

    @property
    def tracks(self) -> bool:
        """Whether it has episodes."""
        return self.kind.is_endless


def _sized(antennas: int, users: int, codewords: int, chains: int) -> dict[str, int]:
    return {"n_antennas": antennas, "n_users": users, "n_codewords": codewords, "n_chains": chains}


TASKS = {
    "paper-v1": Definition("the paper's problem", {}),
    "low-snr-v1": Definition("bits matter", {"snr_db": -10}),
    "all-beams-v1": Definition("many choices", {"n_codewords": 64}),
    "sleep-v1": Definition("how many chains", {"min_bits": 0, "snr_range": (-10, 20)}),
    "fair-v1": Definition("every user counts", {"fairness": 1, "n_codewords": 64}),
    "admission-v1": Definition(
        "constraints", {"min_rate": 1.5, "admission_control": True, "n_codewords": 64}
    ),
    "estimate-v1": Definition("uncertainty", {"csi_error_db": -5, "detector_csi": "estimate"}),
    "wideband-v1": Definition("one choice for a band", {"n_subcarriers": 16}, 64),
    "munich-v1": Definition("transfer to ray-traced channels", {"channels": "munich-test"}),
    "large-v1": Definition("transfer to another size", _sized(256, 32, 64, 16), 64),
    "proven-v1": Definition("a true optimality gap", _sized(32, 5, 8, 4), 64),
    "tracking-v1": Definition("memory", {}, 64, TRACKING),
    "switching-v1": Definition("planning", {"switch_time": 0.3}, 64, TRACKING),
    "traffic-v1": Definition("energy against delay", {}, 64, TRAFFIC),
    "heavy-traffic-v1": Definition("scheduling", {"arrival_rate": 150}, 64, TRAFFIC),
}


class Task:
    """Fixed problems, with a frozen reference decision for each. `load_task` gives one.

    Args:
        name: A key of `TASKS`.

    Attributes:
        config: The system. In `sleep-v1`, each problem has an SNR of its own.
        size: The number of problems, or of episodes if `tracks` is true.

    Example:
        >>> task = jbqa.load_task("paper-v1")
        >>> len(task.problems()), round(float(task.reference.mean()), 2)
        (256, 13.07)
    """

    def __init__(self, name: str) -> None:
        self.name = one_of("task", name, TASKS)
        self.asks, self.options, self.size, self.kind = TASKS[name]
        self.tracks = TASKS[name].tracks
        if self.tracks:
            with closing(self.make_env()) as env:
                self.config: SystemConfig = env.get_wrapper_attr("config")
        else:
            self._source = open_source(**self.options)
            self.config = self._source.config

    def __repr__(self) -> str:
        return f"Task {self.name}: {self.size} {'episodes' if self.tracks else 'problems'}"

    @property
    def reference(self) -> FloatArray:
        """[size]: the references' objectives. That of an episode is the mean over its steps."""
        return self._stored["objective"].copy()

    @property
    def bound(self) -> FloatArray | None:
        """[size]: proven upper bounds on the objective, or None."""
        if (later := REFERENCES / f"{self.name}-bound.npy").exists():  # It is no part of the hash.
            return np.asarray(np.load(later))
        return self._stored["bound"].copy() if "bound" in self._stored else None

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the settings and the references, which pin the problems down."""
        digest = hashlib.blake2b(json.dumps([self.name, self.options]).encode(), digest_size=8)
        for name in sorted(self._stored):
            digest.update(name.encode() + self._stored[name].astype("<f8").tobytes())
        return digest.hexdigest()

    def problems(self, rows: range | None = None) -> list[Problem]:
        """All of them, or these rows, as the receiver knows them.

        Where the channel is estimated, they hold only the estimate, so use `score` for scores.
        """
        problems = self.true_problems
        return [problems[row].lend() for row in (range(self.size) if rows is None else rows)]

    @functools.cached_property
    def true_problems(self) -> list[Problem]:
        """What decisions are scored on. No method may be given these."""
        if self.tracks:
            raise ValueError(
                f"{self.name} has episodes, and no single problems. Use make_env and reset."
            )
        return [self._problem(row).seeded_by(f"{self.name} {row}") for row in range(self.size)]

    def allocations(self) -> list[Any]:
        """Each problem's reference `Allocation`, or each episode's actions [steps, 2M]."""
        if self.tracks:
            return list(self._stored["actions"].astype(np.int64))
        return [allocation_in(self._stored, row) for row in range(self.size)]

    def make_env(self, action: str = "indices", **interface: Any) -> gym.Env[Any, Any]:
        """The environment of its episodes, for `reset`. The keywords choose its spaces."""
        return gym.make(self.spec(action), **self._keywords(interface))

    def spec(self, action: str = "indices") -> EnvSpec:
        """That of `make_env`. For its id, Gymnasium would advise a version that is another task."""
        if not self.tracks:
            raise ValueError(f"{self.name} has single problems, and no episodes. Use problems.")
        ids = _ENV_IDS[self.kind.name]
        return gym.spec(ids[one_of("kind of action", action, ids)])

    def reset(self, env: gym.Env[Any, Any], row: int) -> Any:
        """Start one of the task's episodes, and return the first observation."""
        env.unwrapped.np_random = self.stream(row)
        return env.reset()[0]

    def stream(self, row: int) -> np.random.Generator:
        """No seed of a user's reaches this, because those all go to another kind of generator."""
        return np.random.Generator(np.random.PCG64DXSM([zlib.crc32(self.name.encode()), row]))

    def score(
        self, decisions: Columns, interface: Mapping[str, Any] | None = None, index_base: int = 0
    ) -> FloatArray:
        """The objective of each of the first rows. An error names the task and the row.

        Args:
            decisions: `codewords`, `bits` and `powers`. For episodes, they are `actions` under this
                `interface`, and the `powers` [rows, steps, K] that came with them, if any did.
            index_base: what rows count from in an error.
        """
        count = len(next(iter(decisions.values())))
        if self.tracks:
            return self._replay(decisions, index_base, **(interface or {}))
        for row in range(count):
            with self.naming(row, index_base):
                check_feasible(allocation_in(decisions, row), self.config)
        codewords, bits = (integers(name, decisions[name]) for name in ("codewords", "bits"))
        powers = np.asarray(decisions["powers"], float)
        return score(stack_of(self.true_problems[:count]), codewords, bits, powers).objective

    @contextmanager
    def naming(self, row: int, index_base: int = 0) -> Iterator[None]:
        """Add the task and the row to an error."""
        try:
            yield
        except ValueError as error:
            place = f"{self.name}, row {row + index_base}"
            raise ValueError(f"{place}: {error} Rows count from {index_base}.") from None

    def check(self) -> None:
        """Refuse to go on, unless the references still give their values here."""
        names = self._stored.keys() - {"objective", "bound"}
        found = self.score({name: self._stored[name] for name in names})
        if (is_off := ~np.isclose(found, self.reference, TOLERANCE, 0)).any():
            raise ValueError(
                f"{self.name}, row {is_off.argmax()}: the reference does not give its value, "
                "so these are not the task's problems. Install JBQA again, or report this with "
                "your versions of NumPy and Numba."
            )

    @functools.cached_property
    def _stored(self) -> Columns:
        with np.load(REFERENCES / f"{self.name}.npz") as file:
            return dict(file)

    def _problem(self, row: int) -> Problem:
        """Only uniform numbers are drawn, since NumPy may change how it draws any others."""
        source, stream = self._source, self.stream(row)
        if (pool := source.pool) is None:
            channel = source.draw_channel(stream)
        else:
            channel = pool.take(
                0, np.argsort(stream.random(pool.channels.shape[2]))[: pool.n_users]
            ).T
        low, high = source.snr_range or (self.config.snr_db, self.config.snr_db)
        assert low is not None and high is not None
        config = self.config.at_snr(low + (high - low) * stream.random())
        return Problem(channel, config, estimate=_estimate_of(channel, config, stream))

    def _keywords(self, interface: Mapping[str, Any]) -> dict[str, Any]:
        for name in interface:
            one_of("option of an environment's interface:", name, OPTIONS)
        return {**self.options, **interface}

    def _replay(
        self, decisions: Columns, index_base: int, action: str = "indices", **interface: Any
    ) -> FloatArray:
        """The episodes run side by side, in one batch."""
        actions, powers = decisions["actions"], decisions.get("powers")
        keywords = self._keywords(interface | {"reward": "objective"})
        envs: Any = gym.make_vec(self.spec(action), len(actions), **keywords)
        with closing(envs):
            for row, own in enumerate(actions):
                with self.naming(row, index_base):
                    _check_episode(envs, np.asarray(own), None if powers is None else powers[row])
            actions = np.asarray(actions)
            envs.reset(seed=list(map(self.stream, range(len(actions)))))
            rewards = [
                envs.step_with(actions[:, t], None if powers is None else powers[:, t] * 1.0)[1]
                for t in range(actions.shape[1])
            ]
        return np.asarray(np.mean(rewards, axis=0))


@functools.cache
def load_task(name: str) -> Task:
    """Load a task of the suite, and check that its references give their values on this machine.

    Args:
        name: A key of `TASKS`.

    Returns:
        The `Task`.

    Example:
        >>> jbqa.load_task("paper-v1")
        Task paper-v1: 256 problems
    """
    task = Task(name)
    task.check()
    return task


def _check_episode(envs: Any, actions: Array, powers: Array | None) -> None:
    horizon, config = envs.horizon, envs.config
    if (count := len(actions) if actions.ndim else 0) != horizon:
        raise ValueError(f"An episode has {horizon} steps, not {count}.")
    envs.interface.checked(actions, horizon)
    if powers is None:
        return
    if powers.shape != (horizon, config.n_users) or powers.dtype.kind != "f":
        raise ValueError(f"powers must be real, of shape {(horizon, config.n_users)}.")
    if not ((powers >= 0) & (powers <= config.max_power * (1 + 1e-7))).all():
        raise ValueError(f"powers must lie from 0 to {config.max_power:g} W.")


def _estimate_of(
    channel: ComplexArray, config: SystemConfig, stream: np.random.Generator
) -> ComplexArray | None:
    """As a `Problem` draws it, but not from a hash, which the channel's last bit can change."""
    if config.csi_error_db is None:
        return None
    power = 10 ** (config.csi_error_db / 10) * (np.abs(channel) ** 2).mean(axis=0)
    size, turns = stream.random((2, *channel.shape))
    return np.asarray(channel + np.sqrt(-power * np.log1p(-size)) * np.exp(2j * np.pi * turns))
