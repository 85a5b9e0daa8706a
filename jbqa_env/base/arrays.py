"""Array types: their names in signatures, whose docstrings give the shapes, and their layout."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[np.bool_]
IntArray: TypeAlias = NDArray[np.integer[Any]]
FloatArray: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]


def plain(array: Array, dtype: type) -> Array:
    """`array`, contiguous and writable. Numba would compile a kernel anew for any other kind."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.writeable else array.copy()


def brief(values: Array, most: int = 12) -> str:
    """The first entries of a vector, to read at a prompt."""
    form = "d" if values.dtype.kind in "iu" else ".2f"
    more = f" ... ({len(values)} in all)" * (len(values) > most)
    return " ".join(format(value, form) for value in values[:most].tolist()) + more


def from_tensors(values: Any) -> Any:
    """A PyTorch tensor on any device, or a list of them, in NumPy. All else stays as it is."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        return list(map(from_tensors, values))
    if not hasattr(values, "detach"):
        return values
    is_short = values.is_floating_point() and values.element_size() < 4  # NumPy has no bfloat16.
    return (values.float() if is_short else values).numpy(force=True)
