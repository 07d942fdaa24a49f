"""SIMD vectors for Numba kernels, with prefetching and cache-aligned arrays.

A vector is a fixed number of float32 or float64 *lanes*, which LLVM splits into whatever registers the CPU
has. The loader decides the type of a vector, and all other operations work on any type:

    load, load_bytes    64 float32    one lane for each series of a tile
    load_row            32 float32    one lane for each column of an FFT panel
    load_16(_bytes)     16 float32    consecutive points of one series
    load_doubles        16 float64    one lane for each diagonal of a matrix profile

Vectors take ``+``, ``-`` and ``*``. In these and the other lanewise operations, a number stands for a vector
of copies of it. A *mask* is an int64 with a bit for each lane. Nothing here checks an index.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

#: The lanes of `load`.
LANES = 64
#: The lanes of `load_row`: half as many, so that an FFT panel stays in cache.
COLUMNS = 32
#: The lanes of `load_doubles`.
DOUBLE_LANES = 16
#: The side of the squares that `transpose` moves.
SIDE = 16
I32 = ir.IntType(32)
_CACHE_LINE = 64


class VectorType(types.Type):
    """Numba's type for `count` lanes of float32 or float64."""

    def __init__(self, number: Any, count: int):
        super().__init__(name=f"Vector({count} x {number})")
        self.number = number
        self.count = count

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.number == types.float32 else ir.DoubleType(), self.count)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType):
        super().__init__(manager, vector, vector.llvm)


TILE_VECTOR = VectorType(types.float32, LANES)
_ROW = VectorType(types.float32, COLUMNS)
_LINE = VectorType(types.float32, SIDE)


# Emitting LLVM code


def broadcast(builder: Any, value: Any, count: int) -> Any:
    """Emit a vector of `count` copies of a scalar."""
    one = builder.insert_element(ir.VectorType(value.type, 1)(None), value, I32(0))
    return builder.shuffle_vector(one, one, ir.VectorType(I32, count)(None))


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, target: Any) -> Any:
    """Emit a pointer to the LLVM type `target` at a flat index of a contiguous array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.as_pointer())


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call to one of LLVM's intrinsics."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _call_lanewise(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    return call(builder, f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", kind, *vectors)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(I32, len(order))(order))


def _bits(builder: Any, vector: Any) -> Any:
    """Emit the lanes as signed integers of the same width."""
    width = 32 if vector.type.element == ir.FloatType() else 64
    return builder.bitcast(vector, ir.VectorType(ir.IntType(width), vector.type.count))


def _mask(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), ir.IntType(64))


# Loading and storing


def _loader(vector: VectorType, *, step: int = 1, from_bytes: bool = False) -> Any:
    """Return ``load(array, index)``, which reads a vector at flat index ``index * step``."""
    stored = ir.VectorType(ir.IntType(8), vector.count) if from_bytes else vector.llvm

    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            at = builder.mul(given[1], given[1].type(step))
            value = builder.load(address(context, builder, array, given[0], at, stored), align=1)
            return builder.uitofp(value, vector.llvm) if from_bytes else value

        return vector(array, types.int64), generate

    return load


def _storer(*, step: int = 1) -> Any:
    """Return ``store(array, index, vector)``, which writes a vector at flat index ``index * step``."""

    @intrinsic
    def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
        stored = VectorType(array.dtype, vector.count)

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            at = builder.mul(given[1], given[1].type(step))
            value = given[2] if vector == stored else builder.fptrunc(given[2], stored.llvm)
            builder.store(value, address(context, builder, array, given[0], at, stored.llvm), align=1)

        return types.void(array, types.int64, vector), generate

    return store


#: ``load(array, index)`` reads the bytes at a flat index of an array of any type as 64 float32.
load = _loader(TILE_VECTOR)
#: ``load_bytes(array, index)`` converts 64 elements of a uint8 array to float32.
load_bytes = _loader(TILE_VECTOR, from_bytes=True)
load_16 = _loader(_LINE)
load_16_bytes = _loader(_LINE, from_bytes=True)
load_doubles = _loader(VectorType(types.float64, DOUBLE_LANES))
#: ``store(array, index, vector)`` writes at a flat index of a float array, rounding float64 to fit float32.
store = _storer()
#: These two take the number of a row of ``float32[row, COLUMNS]``.
load_row = _loader(_ROW, step=COLUMNS)
store_row = _storer(step=COLUMNS)


@intrinsic
def zeros(typing: Any) -> Any:
    """Return 64 float32 zeros."""
    return TILE_VECTOR(), lambda *_: TILE_VECTOR.llvm(None)


@intrinsic
def transpose(typing: Any, source: Any, top: Any, left: Any, target: Any, to_top: Any, to_left: Any) -> Any:
    """Copy a square, given by its corner, from one contiguous float32 matrix to another, transposed."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def lines(array_type: Any, array: Any, top: Any, left: Any) -> list[Any]:
            width = builder.extract_value(context.make_array(array_type)(context, builder, array).shape, 1)
            starts = [builder.mul(builder.add(top, top.type(line)), width) for line in range(SIDE)]
            return [
                address(context, builder, array_type, array, builder.add(at, left), _LINE.llvm)
                for at in starts
            ]

        half = SIDE // 2
        interleaved = [place + offset for place in range(SIDE) for offset in (0, SIDE)]
        square = [builder.load(line, align=4) for line in lines(source, *given[:3])]
        # Each perfect shuffle rotates the bits of an element's number by one, so four swap row and column.
        for _ in range(4):
            square = [
                _shuffle(builder, square[line], square[line + half], order)
                for line in range(half)
                for order in (interleaved[:SIDE], interleaved[SIDE:])
            ]
        for value, line in zip(square, lines(target, *given[3:]), strict=True):
            builder.store(value, line, align=4)

    return types.void(source, types.int64, types.int64, target, types.int64, types.int64), generate


# Arithmetic


def _lanewise(emit: Callable[..., Any], *operands: Any, result: Any = None) -> Any:
    """Return an intrinsic's signature and code for ``emit(builder, *vectors)``, broadcasting any numbers."""
    vector = next(kind for kind in operands if isinstance(kind, VectorType))

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        vectors = [
            value
            if kind == vector
            else broadcast(builder, context.cast(builder, value, kind, vector.number), vector.count)
            for value, kind in zip(given, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    return (result or vector)(*operands), generate


def _binary(emit: Callable[..., Any], result: Any = None) -> Any:
    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        return _lanewise(emit, left, right, result=result)

    return operation


def _define_operator(symbol: Any, instruction: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    @overload(symbol, jit_options={"forceinline": True})
    def _(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if isinstance(left, VectorType) or isinstance(right, VectorType) else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")

#: ``larger(a, b)`` is the maximum in each lane, and ``smaller(a, b)`` the minimum.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _select_by_bits(comparison: str) -> Any:
    """Floats that are not negative order as their bits do, and integers compare sooner, and on more ports."""

    def emit(builder: Any, first: Any, second: Any) -> Any:
        bits = _bits(builder, first), _bits(builder, second)
        return builder.bitcast(builder.select(builder.icmp_signed(comparison, *bits), *bits), first.type)

    return _binary(emit)


#: `larger` and `smaller` for operands of which at most one is negative and neither is NaN.
fast_larger = _select_by_bits(">")
fast_smaller = _select_by_bits("<")


@intrinsic
def fused(typing: Any, first: Any, second: Any, added: Any) -> Any:
    """Return ``first * second + added``, fused where the CPU can."""
    return _lanewise(lambda builder, *all3: _call_lanewise(builder, "fmuladd", *all3), first, second, added)


@intrinsic
def root(typing: Any, vector: Any) -> Any:
    """Return the square root of each lane."""
    return _lanewise(lambda builder, value: _call_lanewise(builder, "sqrt", value), vector)


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    """Return the absolute value of each lane."""
    return _lanewise(lambda builder, value: _call_lanewise(builder, "fabs", value), vector)


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes, added in halves."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        (value,) = given
        while half := value.type.count // 2:
            parts = (_shuffle(builder, value, value, list(range(at, at + half))) for at in (0, half))
            value = builder.fadd(*parts)
        return builder.extract_element(value, I32(0))

    return vector.number(vector), generate


@intrinsic
def widened(typing: Any, vector: Any) -> Any:
    """Convert float32 lanes to float64."""
    wide = VectorType(types.float64, vector.count)
    return _lanewise(lambda builder, value: builder.fpext(value, wide.llvm), vector, result=wide)


@intrinsic
def times_i(typing: Any, vector: Any) -> Any:
    """Multiply complex numbers by i, exactly. Their real parts are the first half of the lanes."""
    half = vector.count // 2
    order = list(range(half, 3 * half))
    return _lanewise(lambda builder, value: _shuffle(builder, builder.fneg(value), value, order), vector)


# Masks

#: ``at_most(a, b)`` is the mask of the lanes where a is not above b. A NaN passes, so it prunes nothing.
at_most = _binary(lambda builder, a, b: _mask(builder, builder.fcmp_unordered("<=", a, b)), types.int64)


@intrinsic
def negatives(typing: Any, vectors: Any) -> Any:
    """Return the mask of the lanes in which any of a tuple of vectors has its sign bit set."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        bits, *others = (_bits(builder, vector) for vector in cgutils.unpack_tuple(builder, given[0]))
        for other in others:
            bits = builder.or_(bits, other)
        return _mask(builder, builder.icmp_signed("<", bits, bits.type(None)))

    return types.int64(vectors), generate


@intrinsic
def first_lane(typing: Any, mask: Any) -> Any:
    """Return the lowest lane of a non-empty mask."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], cgutils.true_bit)


# Cache lines


def emit_prefetch(builder: Any, pointer: Any, lines: int) -> None:
    """Emit prefetches of some consecutive cache lines into the second-level cache."""
    octets = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    for line in range(lines):
        at = builder.gep(octets, [I32(_CACHE_LINE * line)])
        call(builder, "llvm.prefetch.p0", ir.VoidType(), at, I32(0), I32(2), I32(1))


def _prefetcher(lines: int) -> Any:
    @intrinsic
    def prefetch(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            emit_prefetch(builder, address(context, builder, array, given[0], given[1], I32), lines)

        return types.void(array, types.int64), generate

    return prefetch


#: ``prefetch(array, index)`` starts loading the 1,024 bytes at a flat index, and `prefetch_line` 64 of them.
prefetch = _prefetcher(16)
prefetch_line = _prefetcher(1)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return an array that starts on a cache line. A vector load that straddles two lines costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _CACHE_LINE, np.uint8)
    skipped = -buffer.ctypes.data % _CACHE_LINE
    return buffer[skipped : skipped + size].view(dtype).reshape(shape)
