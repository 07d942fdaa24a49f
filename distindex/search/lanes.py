"""A vector of 64 float32 *lanes* for kernels: one lane for each series of a tile.

It takes ``+``, ``-`` and ``*``, with another vector or a number. LLVM splits it into whatever registers
the CPU has. A *mask* is an int64 with a bit for each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 64
VECTOR = ir.VectorType(ir.FloatType(), LANES)
I32 = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes_type = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any):
        super().__init__(manager, numba_type, VECTOR)


def broadcast(builder: Any, value: Any, count: int) -> Any:
    """LLVM code for a vector of `count` copies of a scalar."""
    one = builder.insert_element(ir.VectorType(value.type, 1)(None), value, I32(0))
    return builder.shuffle_vector(one, one, ir.VectorType(I32, count)(None))


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, target: Any) -> Any:
    """LLVM code for a pointer to `target` at a flat index of a contiguous array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.as_pointer())


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """LLVM code that calls one of its intrinsics."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _lanewise(emit: Callable[..., Any], result: Any = lanes_type) -> Any:
    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = [
                value
                if kind == lanes_type
                else broadcast(builder, context.cast(builder, value, kind, types.float32), LANES)
                for value, kind in zip(arguments, signature.args, strict=True)
            ]
            return emit(builder, *vectors)

        return result(left, right), generate

    return operation


def _define(symbol: Any, instruction: str) -> None:
    operation = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    @overload(symbol, jit_options={"forceinline": True})
    def _(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if lanes_type in (left, right) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

#: ``larger(a, b)`` is the maximum in each lane.
larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
#: ``smaller(a, b)`` is the minimum in each lane.
smaller = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _by_bits(comparison: str) -> Any:
    """Floats that are not negative order as their bits do, and integers compare sooner, and on more ports."""

    def emit(builder: Any, first: Any, second: Any) -> Any:
        bits = [builder.bitcast(vector, ir.VectorType(I32, LANES)) for vector in (first, second)]
        return builder.bitcast(builder.select(builder.icmp_signed(comparison, *bits), *bits), VECTOR)

    return _lanewise(emit)


#: `smaller` and `larger`, if at most one of the two is negative and neither is NaN.
cheaper = _by_bits("<")
dearer = _by_bits(">")
#: ``at_most(a, b)`` is the mask of the lanes where a is not above b. A NaN passes, so it prunes nothing.
at_most = _lanewise(
    lambda builder, a, b: builder.bitcast(builder.fcmp_unordered("<=", a, b), ir.IntType(LANES)), types.int64
)


@intrinsic
def zeros(typing: Any) -> Any:
    """Zero in every lane."""
    return lanes_type(), lambda *_: VECTOR(None)


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root in each lane."""
    return lanes_type(value), lambda _, builder, __, given: call(builder, "llvm.sqrt.v64f32", VECTOR, *given)


@intrinsic
def magnitude(typing: Any, value: Any) -> Any:
    """The absolute value in each lane."""
    return lanes_type(value), lambda _, builder, __, given: call(builder, "llvm.fabs.v64f32", VECTOR, *given)


@intrinsic
def load_bytes(typing: Any, array: Any, index: Any) -> Any:
    """The 64 numbers that start at a flat index of a uint8 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        octets = ir.VectorType(ir.IntType(8), LANES)
        pointer = address(context, builder, array, arguments[0], arguments[1], octets)
        return builder.uitofp(builder.load(pointer, align=1), VECTOR)

    return lanes_type(array, types.int64), generate


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The 64 floats that start at a flat index of an array of any type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, array, arguments[0], arguments[1], VECTOR), align=1)

    return lanes_type(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector at a flat index of a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2], address(context, builder, array, arguments[0], arguments[1], VECTOR), align=1
        )

    return types.void(array, types.int64, value), generate


def emit_prefetch(builder: Any, pointer: Any, lines: int) -> None:
    """LLVM code that starts loading some cache lines into the second-level cache."""
    octets = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    for line in range(lines):
        at = builder.gep(octets, [I32(64 * line)])
        call(builder, "llvm.prefetch.p0", ir.VoidType(), at, I32(0), I32(2), I32(1))


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading the 1,024 bytes at a flat index of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit_prefetch(builder, address(context, builder, array, arguments[0], arguments[1], I32), 16)

    return types.void(array, types.int64), generate


@intrinsic
def prefetch_line(typing: Any, array: Any, index: Any) -> Any:
    """Start loading the cache line at a flat index of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit_prefetch(builder, address(context, builder, array, arguments[0], arguments[1], I32), 1)

    return types.void(array, types.int64), generate


@intrinsic
def first_lane(typing: Any, mask: Any) -> Any:
    """The lowest lane of a non-empty mask."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], cgutils.true_bit)
