"""Joint beam and ADC bit allocation for mmWave receivers. Importing registers its environments.

Every public name is an attribute of this package, and is loaded when it is first used.
"""

import sys
from typing import Any

import jbqa_agents
import jbqa_datasets
import jbqa_env
import jbqa_oracle
import jbqa_studies
from jbqa_env import hardware, tracking

sys.modules.update({"jbqa.hardware": hardware, "jbqa.tracking": tracking})  # as with os.path

_PACKAGES = (jbqa_agents, jbqa_studies, jbqa_datasets, jbqa_oracle, jbqa_env)
_HOMES = {name: package for package in _PACKAGES for name in package.__all__}
__all__ = sorted([*_HOMES, "hardware", "tracking"])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jbqa' has no attribute {name!r}")
    return getattr(_HOMES[name], name)


def __dir__() -> list[str]:
    return __all__
