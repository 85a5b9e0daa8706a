"""A contestant by its name: a policy's folder, a .zip or .onnx file, or module:function."""

import base64
import json
import os
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from jbqa_agents.evaluation.normalization import statistics_beside, was_normalized
from jbqa_agents.evaluation.predictors import AsTrained
from jbqa_agents.one_step.onnx_agent import OnnxAgent
from jbqa_agents.storage import load_policy
from jbqa_env.base.checks import imported, search_working_folder

# Each with a setting that it saves, since some share their policies. The first that fits is taken.
_ALGORITHMS: dict[Any, str] = {
    MaskablePPO: "clip_range",
    RecurrentPPO: "clip_range",
    PPO: "clip_range",
    TRPO: "cg_max_steps",
    A2C: "gae_lambda",
    TQC: "top_quantiles_to_drop_per_net",
    CrossQ: "target_entropy",
    SAC: "target_entropy",
    TD3: "policy_delay",
    QRDQN: "exploration_rate",
    DQN: "exploration_rate",
    ARS: "n_delta",
}


def load_contestant(source: Any, config: Any = None) -> Any:
    """What a name stands for. Anything else is returned as it is.

    A `.zip` holds pickles, so load only one that you trust. Its `VecNormalize` file is found beside
    it, or is named after a plus sign, as in "model.zip+statistics.pkl". With "model.zip+none",
    observations are not normalized.
    """
    if not isinstance(source, str | os.PathLike):
        return source
    text = os.fspath(source)
    if found := re.fullmatch(r"(?i)(.*\.zip)(?:\+(.+))?", text):
        return _load_model(Path(found[1]), found[2])
    if text.lower().endswith(".onnx") and not Path(text).is_dir():
        return OnnxAgent(Path(text))
    if re.fullmatch(r"[\w.]+:[\w.]+", text) and not Path(text).exists():
        return imported("The policy", text)
    return load_policy(source, config)


def _load_model(path: Path, statistics: str | None) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        pickled_class = base64.b64decode(saved["policy_class"][":serialized:"])
    except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a model that Stable-Baselines3 has saved: {error}."
        ) from None
    search_working_folder()
    try:
        algorithm = _algorithm_of(pickle.loads(pickled_class), saved)
        # Scoring needs no replay buffer, which could take gigabytes.
        changes = {"buffer_size": 1} if issubclass(algorithm, OffPolicyAlgorithm) else {}
        model = algorithm.load(path, device="cpu", **changes)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"{path} needs the module {error.name}, which cannot be imported. Run this in the "
            "folder that holds it, or add that folder to PYTHONPATH."
        ) from None
    except Exception as error:  # Loading runs the user's own classes.
        raise ValueError(
            f"{path} cannot be loaded ({type(error).__name__}: {error}). Load the model with its "
            "own algorithm, and give that object, or its name as module:variable."
        ) from error
    if statistics is not None:
        return AsTrained(model, normalize=None if statistics == "none" else statistics)
    if was_normalized(model):
        return AsTrained(model, normalize=statistics_beside(path, model))
    return model


def _algorithm_of(policy: type, saved: dict[str, Any]) -> Any:
    """A file does not name it. A user's policy class derives from one of the algorithm's own."""
    fitting = [algorithm for algorithm, setting in _ALGORITHMS.items() if setting in saved]
    for algorithm in fitting:
        if issubclass(policy, tuple(algorithm.policy_aliases.values())):
            is_ddpg = algorithm is TD3 and (saved["policy_delay"], saved["target_noise_clip"]) == (
                1,
                0,
            )
            return DDPG if is_ddpg else algorithm
    raise ValueError(f"{policy.__name__} derives from no policy of a known algorithm")
