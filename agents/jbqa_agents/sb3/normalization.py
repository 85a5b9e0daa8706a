"""Whether a Stable-Baselines3 model was trained behind `VecNormalize`, and its statistics."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from jbqa_agents.sb3.pickles import UntrustedError, unpickled
from jbqa_env.base.arrays import Array
from jbqa_env.interface.observations import LIMIT
from jbqa_env.kernels.features import FEATURES


def was_normalized(model: BaseAlgorithm) -> bool | None:
    """What the model's last observations tell. It is None if they cannot.

    An on-policy model keeps an original observation only behind `VecNormalize`. An off-policy
    model always keeps one: behind that wrapper the last, and without it the one before. There, we
    look at whether the last observation is as an environment gives it.
    """
    original, last = model._last_original_obs, model._last_obs
    if original is None or not isinstance(model, OffPolicyAlgorithm):
        return original is not None
    if not (isinstance(last, np.ndarray) and isinstance(original, np.ndarray)):
        return None  # Giving a model an environment erases its last observation.
    if last.shape != original.shape:
        return True
    if _is_as_given(last[0].ravel(), original[0].ravel()):
        return False
    shows_gains = LIMIT <= np.max(getattr(model.observation_space, "high", 0)) < LIMIT + 2
    return not shows_gains or _have_same_signs(last, original)


def _is_as_given(last: Array, original: Array) -> bool:
    """Whether it has an exact relation that a shift and a scale for each entry would destroy."""
    last = np.trim_zeros(last, "f")  # the padding of a frame stack
    if not last.size:
        return False
    # Within an episode, a step leaves some entries as they were.
    if np.isin(last[last != 0], original).sum() > last.size / 200 + 1:
        return True
    # "magnitudes" begins with four times one of its later entries.
    if last[0] > 0 and last[0] / 4 in last:
        return True
    # "features" has a row for each codeword, and all columns but the first sum to zero.
    rows = last[: last.size - last.size % len(FEATURES)].reshape(-1, len(FEATURES))
    sums = np.median(np.abs(rows[:, 1:].cumsum(axis=0)), axis=1)
    return bool((sums[1:] < 1e-4 * sums[:-1]).any())


def _have_same_signs(last: Array, original: Array) -> bool:
    """Gains have zero mean, so normalizing keeps the signs of the large ones.

    Between two channels, the agreement is around zero, with the standard deviation `spread`.
    """
    agreement, spread = (np.sign(last) * original).sum(), np.linalg.norm(original)
    return bool(agreement > min(4 * spread, np.abs(original).sum() / 2))


def read_statistics(path: Path, trust: bool) -> VecNormalize:
    content = path.read_bytes()
    try:
        found = unpickled(content, str(path), trust)
    except UntrustedError:
        raise
    except Exception as error:  # A damaged pickle can raise anything.
        found = error
    if not isinstance(found, VecNormalize):
        raise ValueError(f"{path} is not a file that VecNormalize.save wrote: {found!r:.100}.")
    return found


def statistics_beside(path: Path, model: BaseAlgorithm, trust: bool) -> VecNormalize:
    """Those of the model in this file, under the names that SB3 and RL Zoo give them."""
    stem = path.stem if path.suffix.lower() == ".zip" else path.name
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", stem)
    names = [f"{stem}{joint}vecnormalize.pkl" for joint in "_-./"]
    names += [f"{stem}_vec_normalize.pkl"]
    names += [f"{checkpoint}.pkl"] if checkpoint != stem else []
    found = [each for name in names if (each := path.parent / name).is_file()]
    if not found and re.fullmatch(r"best_model|rl_model_\d+_steps", stem):
        # RL Zoo keeps one for all models of a run, in a folder named after the environment.
        found = list(path.parent.glob("*-v[0-9]*/vecnormalize.pkl"))
    found = found or _saved_with(model, path.parent, trust)
    if len(found) != 1:
        verb = "seems to have been" if isinstance(model, OffPolicyAlgorithm) else "was"
        raise ValueError(
            f"{path} {verb} trained behind VecNormalize, and {len(found)} files beside it are "
            f"known to hold its statistics. Name the file as {path}+FILE.pkl, or if its "
            f"observations were not normalized, write {path}+none."
        )
    return read_statistics(found[0], trust)


def _saved_with(model: BaseAlgorithm, folder: Path, trust: bool) -> list[Path]:
    """Files that are named after no model, and are shown by their content to serve this one."""
    names = ("vecnormalize.pkl", "vec_normalize.pkl")
    files = [each for name in names if (each := folder / name).is_file()]
    return [each for each in files if _were_saved_together(read_statistics(each, trust), model)]


def _were_saved_together(statistics: VecNormalize, model: BaseAlgorithm) -> bool:
    """Then the wrapper's last observation, normalized, is the model's last."""
    if vars(statistics).get("old_obs") is None:  # It has never been reset.
        return False
    theirs: Any = statistics.normalize_obs(statistics.old_obs)
    ours: Any = model._last_obs
    return np.array_equal(theirs, ours)


def check_statistics(statistics: VecNormalize, model: BaseAlgorithm) -> None:
    """Refuse statistics that cannot be the model's."""
    theirs, ours = statistics.observation_space.shape, model.observation_space.shape
    if not statistics.norm_obs or theirs is None or ours is None:
        return
    if math.prod(ours) % math.prod(theirs):
        raise ValueError(
            f"The VecNormalize is for observations of shape {theirs}, but the model observes "
            f"{ours}. Give the one that it was trained behind."
        )
    if _were_saved_together(statistics, model):
        return
    if model.num_timesteps and was_normalized(model) is False:
        raise ValueError(
            "This model was trained without VecNormalize, so it must not be scored behind one. "
            "Pass the model without that wrapper."
        )
    if (count := getattr(statistics.obs_rms, "count", math.inf)) < model.num_timesteps / 2:
        raise ValueError(
            f"This model was trained for {model.num_timesteps} steps, but its VecNormalize has "
            f"seen only {count:.0f} observations, so that is another one. Pass "
            "AsTrained(model, normalize=FILE), with the file of VecNormalize.save."
        )


def check_needs_no_statistics(model: BaseAlgorithm) -> None:
    """Refuse a model that has no `VecNormalize` now, unless it was trained without one."""
    if (verdict := was_normalized(model)) is None:
        raise ValueError(
            "This model was given a new environment, which hides whether it was trained behind "
            "VecNormalize. Load it without env=, or pass AsTrained(model, normalize=FILE or False)."
        )
    if verdict:
        raise ValueError(
            "This model was trained behind VecNormalize, which its .zip does not hold. Pass "
            "AsTrained(model, normalize=FILE) with the file of VecNormalize.save, or "
            "normalize=False if only its rewards were normalized."
        )
