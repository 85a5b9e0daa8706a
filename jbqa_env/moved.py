"""Import paths of earlier releases. Programs and pickles that name them keep working."""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each new folder, the package that its modules were in, and those modules.
_TABLE = (
    ("jbqa_env.base", "jbqa_env", "arrays checks extras outputs"),
    ("jbqa_env.runtime", "jbqa_env", "cores threads"),
    (
        "jbqa_env.runtime",
        "jbqa_env.kernels",
        "board cache compiler elementary lane_arrays lanes pulse streams",
    ),
    (
        "jbqa_env.system",
        "jbqa_env",
        "allocation beamspace config consumption physics problem quantizers",
    ),
    (
        "jbqa_env.channels",
        "jbqa_env",
        "channel_model pool raytrace readers sources standard_models",
    ),
    (
        "jbqa_env.files",
        "jbqa_env.channels.readers",
        "cells columns hdf5 hdf5_storage matlab numpy_files octave text variables",
    ),
    ("jbqa_env.control", "jbqa_env", "power power_equations precoder_equations precoding"),
    ("jbqa_env.interface", "jbqa_env", "actions observations"),
    (
        "jbqa_agents.one_step",
        "jbqa_agents",
        "architecture decoding network onnx_export policy probe sb3_policies torch_decoding",
    ),
)
MOVED = {f"{old}.{name}": f"{new}.{name}" for new, old, names in _TABLE for name in names.split()}
MOVED |= {
    "jbqa_env.system.support": "jbqa_env.system.variations",
    "jbqa_datasets.labeling": "jbqa_oracle.studies.labels",
    "jbqa_datasets.cluster": "jbqa_oracle.studies.jobs",
}
# Modules of jbqa_env that were split, by their present paths, and where the rest of each is.
_SPLIT = {
    "interface.actions": "system.chains",
    "system.custom": "system.codebooks system.quantizers",
    "system.physics": "system.scoring",
    "system.beamspace": "system.stack",
    "channels.readers": "files.codebooks",
    "channels.readers.formats": "files.formats channels.readers.delimited",
    "files.columns": "",
    "files.variables": "channels.readers.axes",
}
_RENAMED = {"ChannelFileError": "FileError", "channel_columns": "content_columns"}


def new_path(path: str) -> str | None:
    """Where a module is now, if it or a package above it has moved."""
    for old, new in MOVED.items():
        if path == old or path.startswith(f"{old}."):
            return new + path.removeprefix(old)
    return None


def moved_attribute(path: str, name: str) -> Any:
    """For a module's `__getattr__`: what has left it. A package's modules were its attributes."""
    if f"{path}.{name}" in MOVED:
        return importlib.import_module(f"{path}.{name}")
    others = [f"jbqa_env.{each}" for each in _SPLIT.get(path.removeprefix("jbqa_env."), "").split()]
    for part in () if name.startswith("__") else (path, *others):
        names = vars(importlib.import_module(part))
        if _RENAMED.get(name, name) in names:
            return names[_RENAMED.get(name, name)]
    raise AttributeError(f"module {path!r} has no attribute {name!r}")


class _Finder:
    """Makes an old path another name of the same module, so that no class exists twice."""

    def find_spec(self, path: str, *_: Any) -> ModuleSpec | None:
        is_moved = path.startswith("jbqa_") and new_path(path)
        return ModuleSpec(path, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, stand_in: ModuleType) -> None:
        sys.modules[stand_in.__name__] = importlib.import_module(str(new_path(stand_in.__name__)))


# It comes first, or Python would load the modules of a moved package a second time.
sys.meta_path.insert(0, _Finder())
for _path in (f"jbqa_env.{each}" for each in _SPLIT):
    vars(importlib.import_module(_path))["__getattr__"] = functools.partial(moved_attribute, _path)
