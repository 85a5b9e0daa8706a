"""Arrays of SIMD vectors, and the way single problems get into and out of their lanes."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from jbqa_env.kernels.lanes import VECTOR_BYTES, LanesType, native


@native
def zeros(_: Any, shape: Any, dtype: Any) -> Any:
    """A new array of vectors that starts on a cache line. `dtype` is a NumPy type, or a dtype."""
    scalar = dtype.instance_type if isinstance(dtype, types.NumberClass) else dtype.dtype
    kind = types.Array(LanesType(scalar), len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, values[0])
        itemsize = cgutils.intp_t(VECTOR_BYTES * (1 + kind.dtype.is_complex))
        strides = [itemsize]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        total = strides.pop(0)
        owner = context.nrt.meminfo_alloc_aligned(builder, total, VECTOR_BYTES)
        memory = context.nrt.meminfo_data(builder, owner)
        cgutils.memset(builder, memory, total, 0)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(memory, array.data.type)
        populate_array(array, data, sizes, strides, itemsize, owner)
        return array._getvalue()

    return kind(shape, dtype), generate


@native
def width(_: Any, array: Any) -> Any:
    """How many lanes the vectors in `array` have."""
    return types.intp(array), lambda *_: cgutils.intp_t(array.dtype.width)


def _lane_pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Addresses of one lane of one element: its real part, and its imaginary part if it has one."""
    kind, index, lane = signature.args[0], values[1], values[2]
    is_tuple = isinstance(signature.args[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, index) if is_tuple else [index]
    array = context.make_array(kind)(context, builder, values[0])
    element = cgutils.get_item_pointer(context, builder, kind, array, indices)
    scalars = builder.bitcast(element, kind.dtype.vector.element.as_pointer())
    offsets = [0, kind.dtype.width] if kind.dtype.is_complex else [0]
    return [builder.gep(scalars, [builder.add(lane, lane.type(offset))]) for offset in offsets]


@native
def get(_: Any, array: Any, index: Any, lane: Any) -> Any:
    """One lane of `array[index]`, as a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(p) for p in _lane_pointers(context, builder, signature, values)]
        return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)

    return array.dtype.scalar(array, index, types.intp), generate


@native
def put(_: Any, array: Any, index: Any, lane: Any, value: Any) -> Any:
    """Set one lane of `array[index]` to a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = context.cast(builder, values[3], value, array.dtype.scalar)
        for i, pointer in enumerate(_lane_pointers(context, builder, signature, values)):
            part = builder.extract_value(scalar, i) if array.dtype.is_complex else scalar
            builder.store(part, pointer)
        return context.get_dummy_value()

    return types.none(array, index, types.intp, value), generate
