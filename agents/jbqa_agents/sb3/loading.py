"""Loading a Stable-Baselines3 model whose algorithm is not known."""

import base64
import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3

from jbqa_agents.sb3.as_trained import AsTrained
from jbqa_agents.sb3.normalization import read_statistics, statistics_beside, was_normalized
from jbqa_agents.sb3.pickles import UntrustedError, unpickled
from jbqa_env.base.checks import search_working_folder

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
# The pickled entries that scoring needs. The last two tell whether observations were normalized.
_NEEDED = (
    "policy_class",
    "policy_kwargs",
    "observation_space",
    "action_space",
    "_last_obs",
    "_last_original_obs",
)
# What stands in for entries that only training needs.
_UNUSED = {
    "learning_rate": 0.0,
    "clip_range": 0.2,
    "delta_std": 0.0,
    "train_freq": 1,
    "buffer_size": 1,  # A replay buffer could take gigabytes.
    "replay_buffer_kwargs": {},
    "rollout_buffer_kwargs": {},
}


def load_model(path: Path, statistics: str | None = None, trust: bool = False) -> Any:
    """The model in a file, behind its `VecNormalize` if it was trained behind one.

    Args:
        statistics: that wrapper's file, or "none". By default, it is looked for beside the model.
        trust: whether these files may run code, as a policy class of the user's own needs.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        pickles = {
            name: base64.b64decode(entry[":serialized:"])
            for name, entry in saved.items()
            if isinstance(entry, dict) and ":serialized:" in entry
        }
    except (OSError, zipfile.BadZipFile, AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a model that Stable-Baselines3 has saved: {error}."
        ) from None
    if trust:
        search_working_folder()
    try:
        # Every pickle is replaced, so Stable-Baselines3 opens none. It reads weights safely.
        entries: dict[str, Any] = {
            name: unpickled(content, str(path), trust) if name in _NEEDED else _if_plain(content)
            for name, content in pickles.items()
        } | _UNUSED
        algorithm = _algorithm_of(entries["policy_class"], saved)
        model = algorithm.load(path, device="cpu", custom_objects=entries)
    except UntrustedError:
        raise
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
    if statistics == "none":
        return AsTrained(model, normalize=False)
    if statistics is not None:
        return AsTrained(model, normalize=read_statistics(Path(statistics), trust))
    if was_normalized(model):
        return AsTrained(model, normalize=statistics_beside(path, model, trust))
    return model


def _if_plain(content: bytes) -> Any:
    """An entry that scoring can do without, unless it is as plain as a NumPy number."""
    with suppress(Exception):
        if isinstance(value := unpickled(content, "", False), np.generic):
            return value
    return None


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
