"""SIMD vectors as Numba values: write the algebra for one problem, and it runs on 8 or 16.

A `Lanes` value holds a real per problem, 512 bits in all unless fewer are asked for; a complex one
holds two such vectors. Operators act lane by lane, and a scalar operand is broadcast. LLVM splits
the vectors where the processor's are narrower. No operator mixes lanes, so a problem's result never
depends on which problems share its vector, nor on its width.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# For annotations. These exist only inside kernels, where Numba does the type checking.
Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any

VECTOR_BYTES = 64
_FUSE = ("contract",)  # Allows fused multiply-adds, and no other liberty with rounding.

native: Callable[[Callable[..., Any]], Any] = intrinsic


class LanesType(types.Type):  # type: ignore[misc]
    """The Numba type of a vector of real or complex numbers, or of uint64 for hashing."""

    def __init__(self, scalar: Any, width: int | None = None) -> None:
        self.scalar = scalar
        self.is_complex = isinstance(scalar, types.Complex)
        self.real = scalar.underlying_float if self.is_complex else scalar
        self.width = width or 8 * VECTOR_BYTES // self.real.bitwidth
        super().__init__(f"Lanes({scalar}, {self.width})")

    @property
    def vector(self) -> Any:
        elements = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return ir.VectorType(elements.get(self.real, ir.IntType(64)), self.width)

    def with_parts(self, count: int) -> "LanesType":
        """The real (1) or complex (2) type of this precision."""
        pair = types.complex64 if self.real == types.float32 else types.complex128
        return LanesType(pair if count == 2 else self.real, self.width)


class MaskType(types.Type):  # type: ignore[misc]
    """The Numba type of a comparison between vectors."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Mask({width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        pair = ir.LiteralStructType([kind.vector] * 2)
        super().__init__(manager, kind, pair if kind.is_complex else kind.vector)


@register_model(MaskType)
class _MaskModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: MaskType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1), kind.width))


def _split(context: Any, builder: Any, value: Any, kind: Any, like: LanesType) -> list[Any]:
    """The LLVM vectors of an operand: [real], or [real, imaginary]."""
    if isinstance(kind, LanesType):
        return [builder.extract_value(value, i) for i in (0, 1)] if kind.is_complex else [value]
    if isinstance(kind, types.Complex):
        parts = (builder.extract_value(value, i) for i in (0, 1))
        return [_split(context, builder, part, kind.underlying_float, like)[0] for part in parts]
    scalar = context.cast(builder, value, kind, like.real)
    first = builder.insert_element(like.vector(ir.Undefined), scalar, cgutils.int32_t(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, like.width)(None))]


def _join(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _lanewise(emit: Callable[..., list[Any]], *kinds: Any, parts: int | None = None) -> Any:
    """Signature and code of an operation, from `emit(builder, *split operands)`."""
    like = next(kind for kind in kinds if isinstance(kind, LanesType))
    is_complex = any(isinstance(getattr(kind, "scalar", kind), types.Complex) for kind in kinds)
    result = like.with_parts(parts or 1 + is_complex)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return _join(builder, emit(builder, *(_split(context, builder, *p, like) for p in pairs)))

    return result(*kinds), generate


def _add(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    sums = [builder.fadd(a, b, flags=_FUSE) for a, b in zip(x, y, strict=False)]
    return sums + x[len(sums) :] + y[len(sums) :]


def _negate(builder: Any, x: list[Any]) -> list[Any]:
    return [builder.fneg(part) for part in x]


def _subtract(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    differences = [builder.fsub(a, b, flags=_FUSE) for a, b in zip(x, y, strict=False)]
    return differences + x[len(differences) :] + _negate(builder, y[len(differences) :])


def _multiply(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    terms = [builder.fmul(a, b, flags=_FUSE) for a in x for b in y]
    if len(terms) < 4:
        return terms
    return _subtract(builder, terms[:1], terms[3:]) + _add(builder, terms[1:2], terms[2:3])


def _divide(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    (divisor,) = y
    return [builder.fdiv(part, divisor) for part in x]


def _define_operator(symbols: list[Any], operation: Callable[[Any, Any], Any]) -> None:
    """Directly, since `overload` would compile a function for each pair of operand types."""

    def typer(x: Any, y: Any) -> Any:
        has_lanes = isinstance(x, LanesType) or isinstance(y, LanesType)
        return operation(x, y)[0] if has_lanes else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return operation(*signature.args)[1](context, builder, signature, values)

    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        lower_builtin(symbol, LanesType, LanesType)(lower)
        for scalar in (types.Number, types.Boolean):
            lower_builtin(symbol, LanesType, scalar)(lower)
            lower_builtin(symbol, scalar, LanesType)(lower)


def _comparison(symbol: str, x: Any, y: Any) -> Any:
    signature, generate = _lanewise(lambda b, x, y: [b.fcmp_ordered(symbol, *x, *y)], x, y)
    return MaskType(signature.return_type.width)(x, y), generate


_define_operator([operator.add, operator.iadd], lambda x, y: _lanewise(_add, x, y))
_define_operator([operator.sub, operator.isub], lambda x, y: _lanewise(_subtract, x, y))
_define_operator([operator.mul, operator.imul], lambda x, y: _lanewise(_multiply, x, y))
_define_operator([operator.truediv], lambda x, y: _lanewise(_divide, x, y))
_define_operator([operator.lt], lambda x, y: _comparison("<", x, y))
_define_operator([operator.gt], lambda x, y: _comparison(">", x, y))


@native
def real(_: Any, z: Any) -> Any:
    return _lanewise(lambda builder, z: z[:1], z, parts=1)


@native
def conj(_: Any, z: Any) -> Any:
    return _lanewise(lambda builder, z: [z[0], builder.fneg(z[1])], z)


@native
def abs2(_: Any, z: Any) -> Any:
    """|z|² of a complex vector."""
    return _lanewise(
        lambda b, z: _add(b, _multiply(b, z[:1], z[:1]), _multiply(b, z[1:], z[1:])), z, parts=1
    )


@native
def cartesian(_: Any, x: Any, y: Any) -> Any:
    """x + jy."""
    return _lanewise(lambda builder, x, y: x + y, x, y, parts=2)


@native
def constant(_: Any, value: Any, like: Any) -> Any:
    """A real scalar in every lane, at the precision of `like`."""
    return _lanewise(lambda builder, value, like: value, value, like, parts=1)


def _bits(vector: Any) -> int:
    return 32 if isinstance(vector.element, ir.FloatType) else 64


def _llvm_function(name: str, kind: str = "f") -> Callable[..., list[Any]]:
    def emit(builder: Any, *operands: list[Any]) -> list[Any]:
        vector = operands[0][0].type
        full_name = f"llvm.{name}.v{vector.count}{kind}{_bits(vector)}"
        prototype = ir.FunctionType(vector, [vector] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, prototype, full_name)
        return [builder.call(function, [part for (part,) in operands])]

    return emit


sqrt = native(lambda _, x: _lanewise(_llvm_function("sqrt"), x))
rint = native(lambda _, x: _lanewise(_llvm_function("rint"), x))


@native
def multiply_add(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x·y + z. In a sum of two products, LLVM would choose which one is spared its rounding."""
    return _lanewise(_llvm_function("fmuladd"), x, y, z)


@native
def polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """By Horner's rule, for a tuple of coefficients with the highest order first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = cgutils.unpack_tuple(builder, values[0])
        total, *rest = (_split(context, builder, c, coefficients.dtype, x) for c in scalars)
        for coefficient in rest:
            total = _add(builder, _multiply(builder, total, [values[1]]), coefficient)
        return _join(builder, total)

    return x(coefficients, x), generate


@native
def where(_: Any, mask: Any, x: Any, y: Any) -> Any:
    """x in the lanes where `mask` holds, y in the others. Both are real, or both complex."""
    signature, _unused = _lanewise(_add, x, y)
    result = signature.return_type

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = (_split(context, builder, values[i], signature.args[i], result) for i in (1, 2))
        return _join(builder, [builder.select(values[0], *p) for p in zip(*sides, strict=True)])

    return result(mask, x, y), generate


def _exchange(builder: Any, vector: Any, distance: int) -> Any:
    count = vector.type.count
    places = ir.VectorType(cgutils.int32_t, count)([lane ^ distance for lane in range(count)])
    return builder.shuffle_vector(vector, vector, places)


@native
def neighbor(_: Any, x: Any) -> Any:
    """x with lanes 0 and 1 exchanged, 2 and 3, and so on."""
    return _lanewise(lambda builder, x: [_exchange(builder, part, 1) for part in x], x)


@native
def total(_: Any, x: Any) -> Any:
    """The sum of all lanes, as a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts, distance = _split(context, builder, values[0], x, x), x.width // 2
        while distance:
            parts = [builder.fadd(part, _exchange(builder, part, distance)) for part in parts]
            distance //= 2
        return _join(builder, [builder.extract_element(p, cgutils.int32_t(0)) for p in parts])

    return x.scalar(x), generate


def _float_layout(vector: Any) -> tuple[Any, Any, Any]:
    """The integer vector of the same size, and in it the mantissa width and the exponent bias."""
    size = _bits(vector)
    integers = ir.VectorType(ir.IntType(size), vector.count)
    mantissa, bias = (23, 127) if size == 32 else (52, 1023)
    return integers, integers([mantissa] * vector.count), integers([bias] * vector.count)


@native
def binary_exponent(_: Any, x: Any) -> Any:
    """⌊log2 x⌋ of positive, normal numbers."""

    def emit(builder: Any, x: list[Any]) -> list[Any]:
        integers, mantissa, bias = _float_layout(x[0].type)
        biased = builder.lshr(builder.bitcast(x[0], integers), mantissa)
        return [builder.sitofp(builder.sub(biased, bias), x[0].type)]

    return _lanewise(emit, x)


@native
def power_of_two(_: Any, n: Any) -> Any:
    """2^n of whole numbers, where that is a normal number."""

    def emit(builder: Any, n: list[Any]) -> list[Any]:
        integers, mantissa, bias = _float_layout(n[0].type)
        biased = builder.add(builder.fptosi(n[0], integers), bias)
        return [builder.bitcast(builder.shl(biased, mantissa), n[0].type)]

    return _lanewise(emit, n)


@native
def wrapping_add(_: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda builder, x, y: [builder.add(*x, *y)], x, y)


@native
def rotated_xor(_: Any, x: Any, y: Any, distance: Any) -> Any:
    """x ^ y, rotated to the right."""

    def emit(builder: Any, x: list[Any], y: list[Any], distance: list[Any]) -> list[Any]:
        word = [builder.xor(*x, *y)]
        return _llvm_function("fshr", "i")(builder, word, word, distance)

    return _lanewise(emit, x, y, distance)
