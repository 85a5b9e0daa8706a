"""What equations need in order to run on NumPy's arrays and on PyTorch's tensors alike.

They are written on the Array API standard, and never read a value, so a GPU is not kept waiting.
"""

from typing import Any, TypeAlias

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import ArrayLike

AnyArray: TypeAlias = Any  # of either library, on any device


def is_tensor(array: AnyArray) -> bool:
    return not isinstance(array, np.ndarray | np.generic)


def namespace(array: AnyArray) -> Any:
    """The functions of its library. NumPy's own follow the standard, and are quicker to call."""
    return array_namespace(array) if is_tensor(array) else np


def beside(reference: AnyArray, values: ArrayLike) -> AnyArray:
    """Constants on its device. Those that are not whole get its precision."""
    values = np.asarray(values)
    if not is_tensor(reference):
        return values
    xp, kind = namespace(reference), None
    if values.dtype.kind in "fc":
        kind = reference.real.dtype
        kind = xp.result_type(kind, xp.complex64) if values.dtype.kind == "c" else kind
    return xp.asarray(values.copy(), dtype=kind, device=reference.device)


def counting(count: int, reference: AnyArray) -> AnyArray:
    """0, 1, ..., count - 1 on its device."""
    return namespace(reference).arange(count, device=reference.device)


def identity(size: int, reference: AnyArray) -> AnyArray:
    """The identity matrix, as true and false."""
    places = counting(size, reference)
    return places[:, None] == places


def taken(values: AnyArray, indices: AnyArray) -> AnyArray:
    """Of each row of values [n or 1, S, ...], those at its indices [n, M]."""
    return values[counting(values.shape[0], indices)[:, None], indices]


def abs2(values: AnyArray) -> AnyArray:
    """|z|² of complex numbers."""
    return values.real**2 + values.imag**2


def adjoint(matrices: AnyArray) -> AnyArray:
    return namespace(matrices).conj(matrices).mT


def times(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    return (matrices @ vectors[..., None])[..., 0]


def solve(matrices: AnyArray, right: AnyArray) -> AnyArray:
    """A⁻¹B. PyTorch's usual function would wait for the device, to learn whether A is singular."""
    linalg = namespace(matrices).linalg
    return (
        linalg.solve_ex(matrices, right)[0] if is_tensor(right) else linalg.solve(matrices, right)
    )
