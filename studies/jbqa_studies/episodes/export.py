"""A report's episodes as a Minari dataset."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from jbqa_datasets.minari_export import Script, store_episodes
from jbqa_env.base.checks import checked_keywords, one_of
from jbqa_env.base.outputs import PathLike
from jbqa_env.base.seeds import TEST_SEED
from jbqa_env.interface import Interface
from jbqa_studies.episodes.report import EpisodeReport

logger = logging.getLogger("jbqa")


def export_episodes(
    report: EpisodeReport, name: str, folder: PathLike, *, continuous: bool = False, **options: Any
) -> Path:
    """Store one method's episodes for Minari, by playing its actions again.

    Args:
        report: What `compare_episodes` returned. It must have been given a `seed`, so that the test
            episodes stay apart from training data.
        name: The method.
        folder: A new folder, as in `export_minari`.
        continuous: Store continuous actions, which d3rlpy takes.
        options: The `observation` and the `reward` to store, if not those that it played with.

    Returns:
        The folder that was written.

    Example:
        >>> report = jbqa.compare_trackers(rules="hold", episodes=2, n_steps=5, seed=0)
        >>> jbqa.export_episodes(report, "hold", "tracks-v0").name
        'tracks-v0'
    """
    plays = report.plays[one_of("method", name, report.plays)]
    if report.seed == TEST_SEED:
        raise ValueError(
            "These are the test episodes, on which a learner from this export would be scored. "
            "Give the comparison a seed."
        )
    if plays.env_options.get("powers") != "agent" and report.results[name]["own_powers"].any():
        logger.warning(
            f"The actions cannot hold the powers of {name}. So the stored rewards are those with "
            "the environment's powers, and differ from the report's."
        )
    scripts = [Script({"seed": report.seed + i}, each) for i, each in enumerate(plays.actions)]
    env_id = report.settings[name].interface.kind.ids["scores"] if continuous else plays.env_id
    checked_keywords(options, ("observation", "reward"))
    if plays.env_options.get("candidates") and env_id != plays.env_id:
        options["candidates"] = None  # The translated actions name codewords.
    with closing(gym.make(env_id, **plays.env_options | options)) as env:
        if env_id != plays.env_id:
            with closing(gym.make(plays.env_id, **plays.env_options)) as played:
                interface = env.get_wrapper_attr("interface")
                scripts = [_translated(script, played, interface) for script in scripts]
        return store_episodes(env, scripts, folder, name, f"{name} in {env_id}.")


def _translated(script: Script, env: gym.Env[Any, Any], interface: Interface) -> Script:
    """The actions of another interface for the chains that the script gets, after any repair."""
    env.reset(**script.start)
    infos = [env.step(action)[-1] for action in script.actions]
    actions = [interface.to_action(info["codewords"], info["bits"]) for info in infos]
    return script._replace(actions=np.array(actions))
