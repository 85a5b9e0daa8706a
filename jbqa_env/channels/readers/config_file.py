"""`SystemConfig` fields from a TOML file or a dataset."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jbqa_env.base.checks import one_of
from jbqa_env.base.outputs import PathLike
from jbqa_env.files.formats import is_hdf5
from jbqa_env.files.text import read_text
from jbqa_env.files.variables import parsing
from jbqa_env.system.config import FIELDS, SystemConfig

_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


def read_settings(path: PathLike) -> dict[str, Any]:
    """The settings that a dataset or a TOML file gives. A dataset's may include its `snr_range`.

    In TOML, they stand at the top level or under one heading like [system]. Names may be spelled as
    flags are. TOML has no null, so the link budget is snr_db = "none".
    """
    if stored := dataset_settings(Path(path)):
        span = stored.pop("snr_range")
        return SystemConfig.from_stored(stored).given | ({"snr_range": span} if span else {})
    text = read_text(Path(path)).translate(_STRAIGHT_QUOTES)
    text = re.sub(r"(?im)^(\s*\w[\w-]*\s*=\s*)none\b", r'\1"none"', text)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.strip().split("\n")[-1]
        raise ValueError(
            f"{path} is not valid TOML: {error}, in {line.strip()[:80]!r}. Write each setting "
            'once, as in kappa = 0.5 or quantizer = "uniform", with a decimal point.'
        ) from None
    if len(document) == 1 and isinstance(section := next(iter(document.values())), dict):
        document = section

    settings: dict[str, Any] = {}
    for spelled, value in document.items():
        name = one_of(f"setting in {path}:", spelled.lower().replace("-", "_"), FIELDS)
        if name in settings:
            raise ValueError(f"{path} sets {name} twice. Remove one.")
        settings[name] = None if isinstance(value, str) and value.lower() == "none" else value
    if isinstance(settings.get("beam_matrix"), str):
        settings["beam_matrix"] = Path(path).parent / settings["beam_matrix"]
    return settings


def dataset_settings(path: Path) -> dict[str, Any] | None:
    """The fields that a JBQA dataset was made with, and its `snr_range`. None for other files."""
    if not (path.is_file() and is_hdf5(path)):
        return None
    from jbqa_env.files.hdf5_storage import open_hdf5  # It loads h5py.

    with open_hdf5(path) as file, parsing(path):
        if not {"format_version", "config"} <= file.attrs.keys():
            return None
        snr_range = json.loads(file.attrs.get("snr_range", "null"))
        return {**json.loads(file.attrs["config"]), "snr_range": snr_range}
