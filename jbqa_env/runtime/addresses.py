"""Memory that another library owns, as an array inside a kernel."""

from typing import Any

from numba import carray, types

from jbqa_env.runtime.lanes import native

__all__ = ["carray", "float32_pointer"]


@native
def float32_pointer(_: Any, address: Any) -> Any:
    kind = types.CPointer(types.float32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(address), generate
