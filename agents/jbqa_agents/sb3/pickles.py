"""Reading the pickles in a Stable-Baselines3 model's files, without running code from them."""

import io
import pickle
from typing import Any

import torch
from gymnasium import Space
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecNormalize

from jbqa_agents.policy.architecture import Architecture
from jbqa_env import SystemConfig
from jbqa_env.base.spelling import option
from jbqa_env.system.codebooks import BeamMatrix
from jbqa_env.system.custom import MissingObjective

# Classes of these kinds are admitted, if they are from one of these packages.
_KINDS = (
    Space,
    torch.nn.Module,
    torch.optim.Optimizer,
    VecNormalize,
    RunningMeanStd,
    Architecture,
    SystemConfig,
    BeamMatrix,
    MissingObjective,
)
_PACKAGES = (
    "gymnasium.spaces.",
    "torch.nn.modules.",
    "torch.optim.",
    "stable_baselines3.",
    "sb3_contrib.",
    "jbqa_env.",
    "jbqa_agents.",
)
# What plain values, arrays, tensors and the spaces' random generators are made with.
_MAKERS = {
    "builtins": {"bytearray", "complex", "frozenset", "range", "set", "slice"},
    "collections": {"OrderedDict"},
    "numpy": {"dtype", "ndarray"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "numpy.random._pickle": {"__bit_generator_ctor", "__generator_ctor"},
    "numpy.random._pcg64": {"PCG64"},
    "numpy.random.bit_generator": {"SeedSequence", "__pyx_unpickle_SeedSequence"},
    "jbqa_agents.policy.network": {"_restore"},
    "jbqa_agents.network": {"_invert"},  # Our network held it, by this name or the next.
    "jbqa_agents.one_step.network": {"_invert"},
    "torch._C._linalg": {"linalg_inv"},  # And before those, this.
    "torch._utils": {"_rebuild_parameter", "_rebuild_tensor_v2"},
}


class UntrustedError(ValueError):
    """A file cannot be read without running code that it names."""


def unpickled(content: bytes, file_name: str, trust: bool) -> Any:
    """The object in a pickle. Without `trust`, it may only consist of known classes."""
    if trust:
        return pickle.loads(content)
    try:
        return _KnownClasses(io.BytesIO(content)).load()
    except UntrustedError as error:
        raise UntrustedError(
            f"{file_name} needs {error}, so loading it would run code from outside the known "
            f"libraries. If you trust the file, pass {option('trust', True)}."
        ) from None


class _KnownClasses(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy.core.", "numpy._core.")  # as NumPy 1 called it
        if (module, name) == ("torch.storage", "_load_from_bytes"):
            return _storage_from  # PyTorch's own would unpickle anything.
        if name in _MAKERS.get(module, ()):
            return super().find_class(module, name)
        if module.startswith(_PACKAGES) and name.isidentifier():
            found = super().find_class(module, name)
            if isinstance(found, type) and issubclass(found, _KINDS):
                return found
        is_inline = module.startswith("cloudpickle")
        raise UntrustedError(
            "a class or function that it holds" if is_inline else f"{module}.{name}"
        )


def _storage_from(content: bytes) -> Any:
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
