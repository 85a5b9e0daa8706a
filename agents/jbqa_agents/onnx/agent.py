"""An exported policy as an agent again, by way of the system that its file records."""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbqa_agents.policy.policy import Policy
from jbqa_env import SystemConfig, __version__
from jbqa_env.base.arrays import Array
from jbqa_env.base.checks import checked_array, warn
from jbqa_env.base.extras import require
from jbqa_env.interface import ENV_IDS, Interface
from jbqa_env.system.variations import settings_that_affect


def metadata_of(policy: Policy) -> dict[str, str]:
    env_id = ENV_IDS["picks" if policy.sequential else "indices"]
    return {
        "jbqa_version": __version__,
        "jbqa_env_id": env_id,
        "jbqa_config": policy.config.to_json(),
        "jbqa_seen": base64.b64encode(policy.seen.astype("<u8").tobytes()).decode(),
    }


class OnnxAgent:
    """Runs a file of `export_onnx` in ONNX Runtime.

    Attributes:
        config: the system that the file is for.
        seen: as in `Policy`.
    """

    def __init__(self, path: Path) -> None:
        runtime, self._name = require("onnxruntime", "export"), path.name
        options = runtime.SessionOptions()
        options.intra_op_num_threads = 1  # One decision is too small to share.
        try:
            self._session = runtime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
        except Exception as error:  # It has error classes of its own.
            raise ValueError(f"{path} cannot be read as ONNX: {error}") from None
        facts = self._session.get_modelmeta().custom_metadata_map
        if "jbqa_config" not in facts:
            raise ValueError(f"{path} does not record its system. Export the policy again.")
        self.config = SystemConfig.from_stored(json.loads(facts["jbqa_config"]))
        self.seen = np.frombuffer(base64.b64decode(facts.get("jbqa_seen", "")), "<u8")
        is_sequential = facts.get("jbqa_env_id") == ENV_IDS["picks"]
        interface = Interface(self.config, "picks" if is_sequential else "indices")
        self.observation_space = interface.observation_space()
        self.action_space = interface.action_space()

    def check_fits(self, config: SystemConfig) -> None:
        """The graph has its system's limits and costs built in."""
        ours, theirs = self.config.to_dict(), config.to_dict()
        built_in = settings_that_affect(config, "spaces", "objective", "scores")
        names = [name for name in built_in if ours[name] != theirs[name]]
        if names:
            listed = ", ".join(
                f"{n}={getattr(self.config, n)!r}, not {getattr(config, n)!r}" for n in names
            )
            message = f"{self._name} was exported for {listed}. Export it again for this system."
            if set(names) & set(settings_that_affect(config, "spaces")):
                raise ValueError(message)
            warn(message, UserWarning)

    def predict(self, observation: ArrayLike, *_: Any, **__: Any) -> tuple[Array, None]:
        rows, size = np.shape(observation)[:-1][:1], self.observation_space.shape or ()
        given = checked_array("The observation", observation, np.float32, *rows, *size)
        (actions,) = self._session.run(["action"], {"observation": np.atleast_2d(given)})
        return actions if given.ndim == 2 else actions[0], None
