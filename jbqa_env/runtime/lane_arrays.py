"""Arrays of SIMD vectors, and the way single problems get into and out of their lanes."""

import functools
from typing import Any

from numba import types
from numba.core import cgutils

from jbqa_env.runtime.lanes import VECTOR_BYTES, LanesType, native

# Kinds of vector in double precision. A tuple's length is part of its type, which Numba compiles
# for. Where 512 bits take two passes through the processor, the narrow kind takes half the time.
WIDE, NARROW = (0.0,) * 8, (0.0,) * 2


@native
def zeros(_: Any, shape: Any, kind: Any) -> Any:
    """A new array of vectors that starts on a cache line.

    `kind` is a NumPy type or a dtype, for a full vector of it, or else `WIDE` or `NARROW`.
    """
    return _new_array(shape, kind, _vector_type(kind))


@native
def complex_zeros(_: Any, shape: Any, kind: Any) -> Any:
    """The same, of complex vectors with the width and the precision of `kind`."""
    return _new_array(shape, kind, _vector_type(kind).with_parts(2))


@native
def scalar_zeros(_: Any, shape: Any, kind: Any) -> Any:
    """`np.zeros`, which Numba would compile once more for every type and number of axes."""
    return _new_array(shape, kind, kind.instance_type)


def _vector_type(kind: Any) -> LanesType:
    if isinstance(kind, types.UniTuple):
        return LanesType(kind.dtype, kind.count)
    return LanesType(kind.instance_type if isinstance(kind, types.NumberClass) else kind.dtype)


def _new_array(shape: Any, given: Any, element: Any) -> Any:
    kind = types.Array(element, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, values[0])
        total = functools.reduce(builder.mul, sizes, _itemsize(context, kind))
        owner = context.nrt.meminfo_alloc_aligned(builder, total, VECTOR_BYTES)
        memory = context.nrt.meminfo_data(builder, owner)
        cgutils.memset(builder, memory, total, 0)
        return _array_at(context, builder, kind, memory, sizes, owner)

    return kind(shape, given), generate


@native
def reshaped(_: Any, array: Any, shape: Any) -> Any:
    """A contiguous array in another shape of the same size, for as long as the array lives."""
    kind = array.copy(ndim=len(shape))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = context.make_array(array)(context, builder, values[0]).data
        return _array_at(context, builder, kind, memory, cgutils.unpack_tuple(builder, values[1]))

    return (kind(array, shape), generate) if array.layout == "C" else None


def _array_at(
    context: Any, builder: Any, kind: Any, memory: Any, sizes: list[Any], owner: Any = None
) -> Any:
    from numba.np.arrayobj import populate_array  # That would slow `import jbqa_env` by a tenth.

    strides = [_itemsize(context, kind)]
    for size in reversed(sizes[1:]):
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(memory, array.data.type)
    populate_array(array, data, sizes, strides, strides[-1], owner)
    return array._getvalue()


def _itemsize(context: Any, kind: Any) -> Any:
    return cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))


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
    scalars = builder.bitcast(element, context.get_value_type(types.CPointer(kind.dtype.real)))
    part = kind.dtype.vector.element
    offsets = [0, kind.dtype.width] if kind.dtype.is_complex else [0]
    places = (builder.add(lane, lane.type(offset)) for offset in offsets)
    return [builder.gep(scalars, [place], source_etype=part) for place in places]


@native
def get(_: Any, array: Any, index: Any, lane: Any) -> Any:
    """One lane of `array[index]`, as a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _lane_pointers(context, builder, signature, values)
        parts = [builder.load(pointer, typ=array.dtype.vector.element) for pointer in pointers]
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
