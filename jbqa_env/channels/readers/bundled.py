"""The channels that ship with the package."""

from pathlib import Path

import numpy as np

from jbqa_env.channels.readers.formats import list_variables
from jbqa_env.files.variables import Variable
from jbqa_env.system.config import SystemConfig

_DATA = Path(__file__).parents[2] / "data"
BUNDLED = {
    "munich": _DATA / "munich.npz",
    "munich-train": _DATA / "munich.npz",
    "munich-test": _DATA / "munich.npz",
    "munich-routes": _DATA / "munich-routes.npz",
    "munich-wideband": _DATA / "munich-wideband.npz",
}
# The x of the base station, in m. Its array lies along y, so both sides span the same angles.
_BORDER = 8.5


def bundled_variables(name: str, config: SystemConfig) -> list[Variable]:
    """What a name holds. A part of munich has the users on one side whom rays reach."""
    if BUNDLED[name] != BUNDLED["munich"]:
        return list_variables(BUNDLED[name], config)
    with np.load(BUNDLED[name]) as pool:
        channels, is_east = pool["channels"], pool["positions"][:, 0] >= _BORDER
    if name != "munich":
        channels = channels[(is_east == (name == "munich-train")) & channels.any(axis=1)]
    return [Variable.of("channels", channels, axes="user,antenna")]
