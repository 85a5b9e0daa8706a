"""A single environment's `info`, in a form that Minari can record.

Only a step that pays has a score, and programs tell such steps by `"ee" in info`. Minari's
`DataCollector` stacks infos through JAX, which wants the same keys in all of them. So where Minari
is in use, an info is a dict that JAX alone sees with blanks for the keys that it lacks.
"""

import functools
import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any


class _Info(dict[str, Any]):
    blanks: dict[str, Any] = {}  # noqa: RUF012


def recordable(info: dict[str, Any], blanks: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    if "minari" not in sys.modules or not _register_with_jax():
        return info
    padded = _Info(info)
    padded.blanks = blanks()
    return padded


@functools.cache
def _register_with_jax() -> bool:
    if find_spec("jax") is None:
        return False
    from jax import tree_util

    def flatten(info: _Info) -> tuple[list[Any], tuple[str, ...]]:
        full = info.blanks | info
        return [full[name] for name in sorted(full)], tuple(sorted(full))

    tree_util.register_pytree_node(_Info, flatten, lambda k, v: _Info(zip(k, v, strict=True)))
    return True
