"""Machine code on disk. It only saves time, so no fault of it is ever an error."""

import contextlib
from typing import Any

from numba.core import caching


class _BesideTheSource(caching.InTreeCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        """Nothing is written there, so unlike Numba's own this accepts a read-only folder."""


class _ShippedImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_BesideTheSource,)


class _Shipped(caching.Cache):  # type: ignore[misc]
    _impl_class = _ShippedImpl


class ForgivingCache(caching.NullCache):  # type: ignore[misc]
    """Numba's cache where one can be written, and behind it whatever lies beside the source."""

    def __init__(self, function: Any) -> None:
        self._own, self._shipped = (
            _opened(kind, function) for kind in (caching.FunctionCache, _Shipped)
        )

    @property
    def cache_path(self) -> Any:
        return self._own.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in (self._own, self._shipped):
            with contextlib.suppress(Exception):  # A damaged pickle can raise nearly anything.
                if (compiled := cache.load_overload(signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # such as a full disk
            try:
                self._own.save_overload(signature, compiled)
            except Exception:  # The index may be damaged, so start a new one.
                self._own.flush()
                self._own.save_overload(signature, compiled)


def _opened(kind: Any, function: Any) -> Any:
    try:
        return kind(function)
    except (RuntimeError, OSError):  # No folder will do.
        return caching.NullCache()
