"""Import paths of earlier releases. Programs and pickles that name them keep working."""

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
    ("jbqa_env.control", "jbqa_env", "power power_equations precoder_equations precoding"),
    ("jbqa_env.interface", "jbqa_env", "actions observations"),
    (
        "jbqa_agents.one_step",
        "jbqa_agents",
        "architecture decoding network onnx_export policy probe sb3_policies torch_decoding",
    ),
)
MOVED = {f"{old}.{name}": f"{new}.{name}" for new, old, names in _TABLE for name in names.split()}
# Modules that were split, and where the rest of each is.
_SPLIT = {"jbqa_env.actions": "jbqa_env.system.chains"}


def new_path(path: str) -> str | None:
    """Where a module is now, if it or a package above it has moved."""
    for old, new in MOVED.items():
        if path == old or path.startswith(f"{old}."):
            return new + path.removeprefix(old)
    return None


def moved_attribute(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`, since its modules were also its attributes."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


class _Finder:
    """Makes an old path another name of the same module, so that no class exists twice."""

    def find_spec(self, path: str, *_: Any) -> ModuleSpec | None:
        is_moved = path.startswith("jbqa_") and new_path(path)
        return ModuleSpec(path, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, stand_in: ModuleType) -> None:
        path = stand_in.__name__
        module = importlib.import_module(str(new_path(path)))
        if path not in _SPLIT:
            sys.modules[path] = module
            return
        for part in (importlib.import_module(_SPLIT[path]), module):
            vars(stand_in).update({k: v for k, v in vars(part).items() if not k.startswith("__")})


# It comes first, or Python would load the modules of a moved package a second time.
sys.meta_path.insert(0, _Finder())
