"""A dataset's labels as expert episodes for Minari."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_env.actions import to_pick
from jbqa_env.extras import require
from jbqa_env.outputs import PathLike, new_output


def export_minari(
    data: Dataset | PathLike,
    folder: PathLike,
    *,
    method: str | None = None,
    sequential: bool = False,
    progress: Callable[[int], object] = lambda rows: None,
) -> None:
    """Play each row's label in the real environment, and store the episodes in `folder`.

    `minari.load_dataset(name)` opens it when the folder is `name` under MINARI_DATASETS_PATH.

    Args:
        method: whose labels to play; by default, each row's best.
        sequential: play JBQA-Sequential-v0 in place of JBQA-v0.
    """
    minari, data = require("minari", "export"), open_dataset(data)
    name = re.sub(r"[^-\w]", "-", Path(folder).resolve().name)
    env = data.make_env("JBQA-Sequential-v0" if sequential else "JBQA-v0")
    with env, new_output(folder, folder=True) as draft:
        storage = minari.dataset.minari_storage.MinariStorage.new(
            draft / "data", env.observation_space, env.action_space, env.spec, data_format="hdf5"
        )
        storage.update_episodes(_episodes(minari, env, data, method, progress))
        storage.update_metadata(
            {
                "dataset_id": name if re.search(r"-v\d+$", name) else f"{name}-v0",
                "minari_version": minari.__version__,
                "algorithm_name": method or f"best of {', '.join(data.action_methods())}",
                "description": f"Expert episodes from the JBQA dataset {data.path.name}.",
                "dataset_size": storage.get_size(),
            }
        )


def _episodes(
    minari: Any,
    env: gym.Env[Any, Any],
    data: Dataset,
    method: str | None,
    progress: Callable[[int], object],
) -> Iterator[Any]:
    for index in range(len(data)):
        actions = data.action(index, method)[None]
        if isinstance(env.action_space, gym.spaces.Discrete):
            codewords, levels = np.split(actions[0], 2)
            actions = to_pick(codewords, levels + data.config.min_bits, data.config)
        first, _ = env.reset(options={"problem": data.problem(index)})
        observations, rewards, ends, cuts, _ = zip(*map(env.step, actions), strict=True)
        yield minari.data_collector.EpisodeBuffer(
            id=index,
            observations=np.stack([first, *observations]),
            actions=actions,
            rewards=list(rewards),
            terminations=list(ends),
            truncations=list(cuts),
            infos={},
        )
        progress(1)
