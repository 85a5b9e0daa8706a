"""A shorter way from Numba's form of a kernel to LLVM's, with the same meaning.

Compiling takes time in proportion to the instructions that Numba writes. Most of them only move
values through the stack, and LLVM removes them again. Here, the commonest statements do without.
"""

import functools
from typing import Any

from numba import types
from numba.core import cgutils, ir_utils, typed_passes, untyped_passes
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import default_manager, models
from numba.core.lowering import Lower

from jbqa_env.version import PACKAGES

# These look for closures and for arithmetic on whole arrays, which kernels do not have.
_IDLE_PASSES = (untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites)


class _Lower(Lower):  # type: ignore[misc]
    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:  # Otherwise there is no reference to give up.
            super().delvar(name)

    def lower_getitem(self, kind: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(kind, expr, array, index, signature)
        element = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, element, address)
        return self.context.cast(self.builder, value, element, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        element, given = self.typeof(array.name).dtype, self.typeof(value.name)
        converted = self.context.cast(self.builder, self.loadvar(value.name), given, element)
        return self.context.pack_value(self.builder, element, converted, address)

    def lower_expr(self, kind: Any, expr: Any) -> Any:
        if expr.op != "getiter" or not self._counts_by_one(expr.value):
            return super().lower_expr(kind, expr)
        builder = self.builder
        start, stop, _ = cgutils.unpack_tuple(builder, self.loadvar(expr.value.name))
        iterator = self.context.make_helper(builder, kind)
        iterator.iter, iterator.step = cgutils.alloca_once_value(builder, start), start.type(1)
        iterator.count = cgutils.alloca_once_value(builder, builder.sub(stop, start))
        return iterator._getvalue()

    def _counts_by_one(self, variable: Any) -> bool:
        """Whether this is a `range` without a step."""
        call = ir_utils.guard(ir_utils.get_definition, self.func_ir, variable)
        return (
            self.typeof(variable.name) == types.range_state64_type
            and getattr(call, "op", "") == "call"
            and getattr(self.typeof(call.func.name), "typing_key", None) is range
            and len(call.args) < 3
            and call.vararg is None
        )

    def _address(self, array: Any, index: Any) -> Any:
        """Of one element of a contiguous array, or None for any other kind of indexing."""
        kind, given = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(given, types.BaseTuple)
        parts = [types.unliteral(part) for part in (given if is_tuple else [given])]
        is_plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned
        if not is_plain or parts != [types.int64] * kind.ndim or self.context.enable_boundscheck:
            return None
        builder, model = self.builder, self.context.data_model_manager[kind]
        value, place = self.loadvar(array.name), self.loadvar(index.name)
        shape, offset = model.get(builder, value, "shape"), cgutils.intp_t(0)
        for axis, i in enumerate(cgutils.unpack_tuple(builder, place) if is_tuple else [place]):
            size = builder.extract_value(shape, axis)
            wrapped = builder.select(cgutils.is_neg_int(builder, i), builder.add(i, size), i)
            offset = builder.add(builder.mul(offset, size), wrapped) if axis else wrapped
        element = self.context.get_data_type(kind.dtype)
        return builder.gep(model.get(builder, value, "data"), [offset], source_etype=element)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):  # type: ignore[misc]
    _name, lowering_class = "jbqa_lowering", _Lower

    def run_pass(self, state: Any) -> bool:
        for kind in state.args:
            _pass_whole(kind)
        return bool(super().run_pass(state))


class _WholeTuple(models.TupleModel):  # type: ignore[misc]
    """Passed as one argument, where Numba would pass each word of each of its arrays."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


@functools.cache
def _pass_whole(kind: Any) -> None:
    """For this one type, if it is a tuple of ours. Numba keeps its rules for all others."""
    is_named = isinstance(kind, types.NamedTuple)
    if is_named and kind.instance_class.__module__.partition(".")[0] in PACKAGES:
        default_manager._cache[kind] = _WholeTuple(default_manager, kind)


class _Remembering:
    """A typing context that looks up each call once. Inference asks again in every round."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._resolve = functools.cache(lambda f, args: context.resolve_function_type(f, args, {}))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        if keywords:
            return self._context.resolve_function_type(function, args, keywords)
        return self._resolve(function, tuple(args))


class LeanCompiler(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        self.state.typingctx = _Remembering(self.state.typingctx)
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step not in _IDLE_PASSES
        ]
        pipeline._ENFORCING = False  # It would analyze the function again after every pass.
        pipeline.finalize()
        return [pipeline]
