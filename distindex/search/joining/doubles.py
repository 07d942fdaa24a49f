"""A vector of 16 float64 for kernels. LLVM splits it into whatever registers the CPU has."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from distindex.search.lanes import address, broadcast, call

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _DoublesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Doubles")


_doubles = _DoublesType()


@register_model(_DoublesType)
class _DoublesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any):
        super().__init__(manager, numba_type, _VECTOR)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The 16 numbers that start at a flat index of a float64 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, array, arguments[0], arguments[1], _VECTOR), align=8)

    return _doubles(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector at a flat index of a float64 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = address(context, builder, array, arguments[0], arguments[1], _VECTOR)
        builder.store(arguments[2], pointer, align=8)

    return types.void(array, types.int64, vector), generate


@intrinsic
def fused(typing: Any, first: Any, second: Any, added: Any) -> Any:
    """``first * second + added``, where each is a vector or a float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [one if one.type == _VECTOR else broadcast(builder, one, WIDTH) for one in arguments]
        return call(builder, f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, *vectors)

    return _doubles(first, second, added), generate


@intrinsic
def negatives(typing: Any, vectors: Any) -> Any:
    """A mask of the lanes in which any of a tuple of vectors has its sign bit set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = _BITS(None)
        for number in range(len(vectors)):
            bits = builder.or_(bits, builder.bitcast(builder.extract_value(arguments[0], number), _BITS))
        signs = builder.icmp_signed("<", bits, _BITS(None))
        return builder.zext(builder.bitcast(signs, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(vectors), generate
