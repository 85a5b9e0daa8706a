"""A file's variables, with what the tools that write channels mean by them."""

import dataclasses
from functools import partial
from pathlib import Path

from jbqa_env.channels.readers import deepmimo, delimited
from jbqa_env.channels.readers.band import surveyed
from jbqa_env.channels.readers.config_file import dataset_settings
from jbqa_env.files import formats
from jbqa_env.files.variables import FileError, Variable
from jbqa_env.system.config import SystemConfig


def list_variables(path: Path, config: SystemConfig) -> list[Variable]:
    """What the file holds. `config` sizes the array that per-path data is summed onto."""
    if path.is_dir():
        return deepmimo.list_variables(path, config)
    if path.suffix.lower() == ".p2m":
        raise FileError(f"{path} {delimited.PER_PATH_ADVICE}")
    variables = formats.list_variables(path, partial(delimited.list_variables, config=config))
    held = {variable.name: variable for variable in variables}
    if "channel" in held and (settings := dataset_settings(path)):
        axes = f"sample,{'subcarrier,' * (len(held['channel'].shape) == 4)}antenna,user"
        return [dataclasses.replace(held["channel"], axes=axes, settings=settings)]
    if "survey" in held and formats.read_start(path, 2) == b"PK":
        return surveyed(path, held, config)
    return deepmimo.with_paths_summed(path, variables, config)
