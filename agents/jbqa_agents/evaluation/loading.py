"""A contestant by its name: a policy's folder, a Stable-Baselines3 file, or module:function."""

import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3

from jbqa_agents.evaluation.predictors import AsTrained
from jbqa_agents.storage import load_policy
from jbqa_env.base.checks import imported

# By a word in the name of its policy's module. A2C's and TRPO's policies are PPO's.
_ALGORITHMS: dict[str, Any] = {
    "maskable": sb3_contrib.MaskablePPO,
    "recurrent": sb3_contrib.RecurrentPPO,
    "qrdqn": sb3_contrib.QRDQN,
    "tqc": sb3_contrib.TQC,
    "crossq": sb3_contrib.CrossQ,
    "ars": sb3_contrib.ARS,
    "dqn": stable_baselines3.DQN,
    "sac": stable_baselines3.SAC,
    "td3": stable_baselines3.TD3,
}


def load_contestant(source: Any, config: Any = None) -> Any:
    """What a name stands for. Anything else is returned as it is.

    A `.zip` holds pickles, so load only one that you trust. Its `VecNormalize` file is found beside
    it, or is named after a plus sign, as in "model.zip+statistics.pkl".
    """
    if not isinstance(source, str | os.PathLike):
        return source
    text = os.fspath(source)
    if found := re.fullmatch(r"(?i)(.*\.zip)(?:\+(.+))?", text):
        return _load_model(Path(found[1]), found[2])
    if re.fullmatch(r"[\w.]+:[\w.]+", text) and not Path(text).exists():
        return imported("The policy", text)
    return load_policy(source, config)


def _load_model(path: Path, statistics: str | Path | None) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        words = data["policy_class"]["__module__"].split(".")
    except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is not a model that Stable-Baselines3 has saved: {error}."
        ) from None
    usual = (
        sb3_contrib.MaskablePPO
        if "Maskable" in str(data["policy_class"])
        else stable_baselines3.PPO
    )
    model = next((_ALGORITHMS[word] for word in words if word in _ALGORITHMS), usual).load(
        path, device="cpu"
    )
    if statistics is None and model._last_original_obs is not None:
        statistics = _statistics_beside(path)
    return model if statistics is None else AsTrained(model, normalize=statistics)


def _statistics_beside(path: Path) -> Path:
    """The file of a model's `VecNormalize`, under the names that SB3 and its Zoo give it."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    names = [f"{path.stem}{joint}vecnormalize.pkl" for joint in "_-./"]
    names += [f"{path.stem}_vec_normalize.pkl", f"{checkpoint}.pkl"]
    if len(list(path.parent.glob("*.zip"))) == 1:  # With more, these could be another's.
        names += ["vecnormalize.pkl", "vec_normalize.pkl"]
    if len(found := [each for name in names if (each := path.parent / name).is_file()]) != 1:
        raise ValueError(
            f"{path} was trained behind VecNormalize, and {len(found)} files beside it could hold "
            f"its statistics. Name the one that VecNormalize.save wrote: {path}+FILE.pkl."
        )
    return found[0]
