"""Episodes for Minari: a dataset's labels, or any actions, played in the real environment."""

import dataclasses
import json
import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from jbqa_datasets.dataset import Dataset, open_dataset
from jbqa_env import Allocation
from jbqa_env.base.arrays import Array
from jbqa_env.base.extras import require
from jbqa_env.base.outputs import PathLike, new_output
from jbqa_env.channels.own_model import names_function
from jbqa_env.channels.readers import BUNDLED
from jbqa_env.interface import ENV_IDS
from jbqa_env.interface.actions import to_pick
from jbqa_env.system.config import FIELDS

logger = logging.getLogger("jbqa")


class Script(NamedTuple):
    """An episode, as the keywords of its `reset` and its actions."""

    start: dict[str, Any]
    actions: Array


def export_minari(
    data: Dataset | PathLike,
    folder: PathLike,
    *,
    method: str | None = None,
    sequential: bool = False,
    continuous: bool = False,
    progress: Callable[[int], object] = lambda rows: None,
    **options: str,
) -> Path:
    """Store a dataset as Minari episodes for offline RL, by playing each row's label.

    Args:
        data: A dataset, or its path.
        folder: A new folder. Under MINARI_DATASETS_PATH, the path from there is the dataset's id.
        method: The solver whose labels are played. By default, it is each row's best.
        sequential: Play JBQA-Sequential-v0 in place of JBQA-v0.
        continuous: Play JBQA-Continuous-v0 in place of JBQA-v0.
        progress: Is called with 1 after each row.
        options: The environment's `observation`, `reward` and `powers`.

    Returns:
        The folder that was written.

    Example:
        >>> data = jbqa.generate("small.h5", jbqa.SystemConfig(), 4, solvers="rhc")
        >>> jbqa.export_minari(data, "expert-v0").name
        'expert-v0'
    """
    data = open_dataset(data)
    if sequential and continuous:
        raise ValueError("Episodes are sequential or continuous, not both.")
    env_id = ENV_IDS["picks" if sequential else "scores" if continuous else "indices"]
    by = "objective" if options.get("powers") == "agent" else "reward"

    def scripts(env: Any) -> Iterator[Script]:
        for index in range(len(data)):
            label = data.allocation(index, data.labeler(index, method, by))
            problem = data.problem(index)
            assert isinstance(label, Allocation)
            if sequential:
                actions = to_pick(label.codewords, label.bits, data.config)
            else:
                actions = env.interface.to_action(
                    label.codewords, label.bits, label.powers, problem.gains
                )[None]
            start = {"channel": data[index]["channel"]}
            if data.settings["snr_range"]:
                start["snr_db"] = problem.config.snr_db
            yield Script({"options": start}, actions)
            progress(1)

    with closing(data.make_env(env_id, **options)) as env:
        author = method or f"best of {', '.join(data.action_methods())}"
        description = f"Expert episodes from the JBQA dataset {data.path.name}."
        return store_episodes(env, scripts(env.unwrapped), folder, author, description)


def store_episodes(
    env: gym.Env[Any, Any],
    scripts: Iterable[Script],
    folder: PathLike,
    algorithm: str,
    description: str,
) -> Path:
    """Play the scripts into a new Minari dataset, and return its folder.

    Under MINARI_DATASETS_PATH, the path from there is the id that `minari.load_dataset` takes.
    """
    minari, (place, dataset_id) = require("minari", "export"), minari_place(folder)
    assert env.spec is not None
    with new_output(place, folder=True) as draft:
        # d3rlpy needs a time limit. This one is past every episode's end, so it never truncates.
        limit = env.get_wrapper_attr("horizon") + 1
        options = _storable(env, draft, place)
        spec = dataclasses.replace(env.spec, kwargs=options, max_episode_steps=limit)
        storage = minari.dataset.minari_storage.MinariStorage.new(
            draft / "data", env.observation_space, env.action_space, spec, data_format="hdf5"
        )
        storage.update_episodes(_played(minari, env, i, each) for i, each in enumerate(scripts))
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "minari_version": minari.__version__,
                "algorithm_name": algorithm,
                "description": description,
                "dataset_size": storage.get_size(),
            }
        )
    namespaces, namespace = require("minari.namespace", "export"), dataset_id.rpartition("/")[0]
    if namespace and namespace not in namespaces.list_local_namespaces():
        namespaces.create_namespace(namespace)
    return place


def with_absolute_paths(options: Mapping[str, Any]) -> dict[str, Any]:
    """An environment's keywords, in a form that means the same in any working directory."""
    paths = {
        name: str(Path(value).absolute())
        for name, value in options.items()
        if name in ("channels", "config", "beam_matrix")
        and isinstance(value, str | os.PathLike)
        and value not in BUNDLED
        and not names_function(value)
    }
    return {**options, **paths}


def _storable(env: gym.Env[Any, Any], draft: Path, place: Path) -> dict[str, Any]:
    """The env's keywords as JSON can hold them. An array of channels goes into the folder."""
    assert env.spec is not None
    options, source = with_absolute_paths(env.spec.kwargs), env.get_wrapper_attr("source")
    options = {name: value for name, value in options.items() if name not in (*FIELDS, "snr_range")}
    config = source.config
    options["config"] = config.to_dict() | {"snr_range": source.snr_range}
    if config.objective is not None:
        options["objective"] = _reference(config.objective) or config.to_dict()["objective"]
        if not isinstance(options["objective"], str):
            logger.warning(
                "The objective is not a function of an importable module, so it cannot be stored. "
                "Supply it again, as in recover_environment(objective=function)."
            )
    if callable(model := options.get("channels")):
        if (reference := _reference(model)) is None:
            raise ValueError("To store the channel function, define it in a module of its own.")
        options["channels"] = reference
    elif not isinstance(model, str | None):
        np.save(draft / "channels.npy", array := np.asarray(options["channels"]))
        options["channels"] = str(place.absolute() / "channels.npy")
        if env.get_wrapper_attr("kind").is_endless and array.ndim == 3 and not options.get("axes"):
            options["axes"] = "time,antenna,user"
    if (receiver := options.get("receiver", "model")) != "model":
        options["quantizer"] = config.quantizer  # As a keyword, it follows no receiver.
        if not isinstance(receiver, str):
            options["receiver"] = {"object": type(receiver).__name__}
    if of_receiver := options.get("receiver_options"):  # A recording is never written twice.
        options["receiver_options"] = {k: v for k, v in of_receiver.items() if k != "record"}
    return dict(json.loads(json.dumps(options, default=_plain)))


def _reference(function: Any) -> str | None:
    """The "module:function" by which another process finds it, if there is one."""
    module, name = getattr(function, "__module__", ""), getattr(function, "__qualname__", "")
    is_found = module != "__main__" and getattr(sys.modules.get(module), name, None) is function
    return f"{module}:{name}" if is_found else None


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return str(Path(value).absolute())
    if isinstance(value, Mapping):
        return dict(value)
    if dataclasses.is_dataclass(value):
        return vars(value)
    if (array := np.asarray(value)).dtype.kind not in "biufU":
        raise ValueError(f"Minari stores an environment's settings as JSON, and not {value!r:.60}.")
    return array.tolist()


def minari_place(folder: PathLike) -> tuple[Path, str]:
    """Where a dataset goes, and its id. One folder of a bad name would break Minari's listing."""
    root = Path(require("minari.storage", "export").get_dataset_path()).resolve()
    place = Path(folder).resolve()
    version = "" if re.search(r"-v\d+$", place.name) else "-v0"
    if root not in place.parents:
        dataset_id = re.sub(r"[^-\w]", "-", place.name) + version
        if dataset_id != place.name:
            logger.warning(f"For Minari to list {place.name}, its folder must be {dataset_id}.")
        return Path(folder), dataset_id
    dataset_id = place.relative_to(root).as_posix() + version
    if not re.fullmatch(r"([-\w][-\w/]*[-\w]/)?[-\w]+-v\d+", dataset_id):
        raise ValueError(
            f"{dataset_id!r} cannot be a Minari id. Use letters, digits, - and _, as in "
            "jbqa/expert-v0, with at least two of them in a namespace."
        )
    if version:
        logger.warning(f"Minari's names end in a version, so the dataset is {dataset_id}.")
    return root / dataset_id, dataset_id


def _played(minari: Any, env: gym.Env[Any, Any], index: int, script: Script) -> Any:
    first, _ = env.reset(**script.start)
    observations, rewards, ends, cuts, _ = zip(*map(env.step, script.actions), strict=True)
    return minari.data_collector.EpisodeBuffer(
        id=index,
        seed=script.start.get("seed"),
        options=script.start.get("options"),
        observations=np.stack([first, *observations]),
        actions=script.actions,
        rewards=list(rewards),
        terminations=list(ends),
        truncations=list(cuts),
        infos={},
    )
