"""A run's IQ and settings as a SigMF recording.

It has K + S + M channels of cf32: the users' symbols, the beam ports, and the chains' outputs.
Those of sleeping chains come last, and are zero.
Each measurement is one annotation. So it replays without the seed, the actions or the device.
"""

import contextlib
import dataclasses
import json
import os
from pathlib import Path

import numpy as np

from jbqa_env.base.arrays import BoolArray, ComplexArray
from jbqa_env.base.extras import require
from jbqa_env.base.outputs import PathLike, check_free
from jbqa_env.files.formats import read_start
from jbqa_env.files.variables import parsing
from jbqa_env.hardware.backends import open_receiver
from jbqa_env.hardware.connection import Connection
from jbqa_env.hardware.measurement import Burst, measure_rates
from jbqa_env.hardware.receiver import ChainSettings, Receiver
from jbqa_env.system.config import SystemConfig
from jbqa_env.system.custom import Objective
from jbqa_env.system.scoring import Evaluation
from jbqa_env.version import FORMAT_VERSION

_CLOSING = "\n]}\n"


class Recorder:
    """The recording is complete after every `add`, so a crash loses nothing that was measured."""

    def __init__(self, name: PathLike, config: SystemConfig) -> None:
        require("sigmf", "hardware")
        self._data, self._meta = map(check_free, _paths(name))
        self._config, self._length = config, 0

    def add(
        self,
        burst: Burst,
        samples: ComplexArray,
        n_pilots: int,
        total_power: float,
        present: BoolArray | bool = True,
    ) -> None:
        asleep = np.zeros((len(samples), self._config.n_chains - samples.shape[1]))
        block = np.hstack([burst.symbols, burst.ports, samples, asleep]).astype("<c8")
        if not self._length:
            self._begin(block.shape[1])
        with self._data.open("r+b") as file:
            file.seek(self._length * block[0].nbytes)
            file.write(block.tobytes())
        annotation = {
            "core:sample_start": self._length,
            "core:sample_count": len(block),
            "jbqa:settings": burst.settings and dataclasses.asdict(burst.settings),
            "jbqa:n_pilots": n_pilots,
            "jbqa:total_power": total_power,
        }
        if not self._config.maximizes_sum_rate:
            annotation["jbqa:present"] = np.asarray(present).tolist()
        # One write over the closing brackets, so that a step costs the same in a long recording.
        with self._meta.open("r+b") as file:
            file.seek(-len(_CLOSING), os.SEEK_END)
            file.write(f"{',' * bool(self._length)}\n{json.dumps(annotation)}{_CLOSING}".encode())
        self._length += len(block)

    def _begin(self, n_channels: int) -> None:
        recording = require("sigmf", "hardware").SigMFFile(
            global_info={
                "core:datatype": "cf32_le",
                "core:num_channels": n_channels,
                "core:sample_rate": min(self._config.sample_rate, 1e12),
                "core:description": "Channels: users' symbols, beam ports, chains' outputs.",
                "core:extensions": [{"name": "jbqa", "version": "1.0.0", "optional": True}],
                "jbqa:format_version": FORMAT_VERSION,
                "jbqa:config": self._config.to_dict(),
            }
        )
        recording.add_capture(0)
        sections = recording.ordered_metadata()
        opening = "".join(
            f'"{key}": {json.dumps(sections[key])},\n' for key in ("global", "captures")
        )
        check_free(self._data).parent.mkdir(parents=True, exist_ok=True)
        self._data.touch(exist_ok=False)
        self._meta.write_bytes(f'{{{opening}"annotations": [{_CLOSING}'.encode())


def replay(
    name: PathLike,
    receiver: str | Receiver | None = None,
    *,
    objective: Objective | str | None = None,
) -> list[Evaluation]:
    """Score the steps of a recording again from their samples.

    Args:
        name: The recording, as it was given to `record`.
        receiver: Another receiver to send the recorded input through, at the recorded power.
        objective: Your own objective function, if the recording was made with one.

    Returns:
        An `Evaluation` for each step, whose `objective` is the reward.

    Example:
        >>> options = {"record": "run"}
        >>> with gym.make("JBQA-v0", receiver="bit-true", receiver_options=options) as env:
        ...     _, (_, reward, *_) = env.reset(seed=0), env.step(env.action_space.sample())
        >>> jbqa.hardware.replay("run")[0].objective == reward
        True
    """
    if isinstance(receiver, str):
        with contextlib.closing(open_receiver(receiver)) as opened:
            return replay(name, opened, objective=objective)
    data, meta = _paths(name)
    for path in (meta, data):
        read_start(path, 1)
    sigmf = require("sigmf", "hardware")
    with parsing(meta):
        recording = sigmf.fromfile(str(meta), skip_checksum=True)
    version = recording.get_global_field("jbqa:format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{meta} was not recorded by JBQA."
            if version is None
            else f"{meta} has format_version {version}, newer than this jbqa reads. Upgrade jbqa."
        )
    config = SystemConfig.from_stored(recording.get_global_field("jbqa:config"), objective)
    scores = []
    for note in recording.get_annotations():
        with parsing(data):
            block = recording.read_samples(note["core:sample_start"], note["core:sample_count"])
            if len(block) != note["core:sample_count"] or not np.isfinite(block).all():
                raise EOFError("samples are missing or NaN")
            symbols, ports, samples = np.split(block, [config.n_users, -config.n_chains], axis=1)
            settings = note["jbqa:settings"]
            burst = Burst(symbols, ports, settings and ChainSettings(**settings))
        if receiver is not None:
            samples, _ = Connection(receiver).receive(burst.ports, burst.settings)
        rates = measure_rates(symbols, samples, note["jbqa:n_pilots"])
        present = note.get("jbqa:present", True)
        scores.append(Evaluation.under(config, rates, note["jbqa:total_power"], present))
    return scores


def _paths(name: PathLike) -> tuple[Path, Path]:
    stem = str(name).removesuffix(".sigmf-meta").removesuffix(".sigmf-data")
    return Path(f"{stem}.sigmf-data"), Path(f"{stem}.sigmf-meta")
