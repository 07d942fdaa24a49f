"""A *row* for kernels: one number from each of the 32 columns of a panel, as a vector.

Rows take ``+``, ``-`` and ``*``. To the FFT a row is 16 complex numbers, with the real parts first. LLVM
splits it into whatever registers the CPU has. It is half as wide as `lanes`, so that a panel stays in cache.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from distindex.search.lanes import I32, address, broadcast

COLUMNS = 32
#: The side of the squares that `transpose` moves.
SIDE = COLUMNS // 2

_SINGLES = ir.VectorType(ir.FloatType(), COLUMNS)
_DOUBLES = ir.VectorType(ir.DoubleType(), COLUMNS)
_LINE = ir.VectorType(ir.FloatType(), SIDE)


class _RowType(types.Type):
    def __init__(self, number: Any, vector: Any):
        super().__init__(name=f"Row({number})")
        self.number = number
        self.vector = vector


@register_model(_RowType)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any):
        super().__init__(manager, numba_type, numba_type.vector)


_single = _RowType(types.float32, _SINGLES)
_double = _RowType(types.float64, _DOUBLES)


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments
            if right != left:
                second = broadcast(builder, context.cast(builder, second, right, left.number), COLUMNS)
            return getattr(builder, instruction)(first, second, flags=("contract",))

        return left(left, right), generate

    @overload(symbol, jit_options={"forceinline": True})
    def _(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if isinstance(left, _RowType) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(I32, len(order))(order))


def _row_address(context: Any, builder: Any, array_type: Any, arguments: Any) -> Any:
    index = builder.mul(arguments[1], arguments[1].type(COLUMNS))
    return address(context, builder, array_type, arguments[0], index, _SINGLES)


@intrinsic
def get_row(typing: Any, array: Any, number: Any) -> Any:
    """A row of ``float32[row, column]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_address(context, builder, array, arguments), align=4)

    return _single(array, types.int64), generate


@intrinsic
def set_row(typing: Any, array: Any, number: Any, row: Any) -> Any:
    """Write a row of ``float32[row, column]``, rounding it if it is of float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[2] if row == _single else builder.fptrunc(arguments[2], _SINGLES)
        builder.store(value, _row_address(context, builder, array, arguments), align=4)

    return types.void(array, types.int64, row), generate


@intrinsic
def widened(typing: Any, row: Any) -> Any:
    """A row of float32 as one of float64."""
    return _double(_single), lambda _, builder, __, given: builder.fpext(given[0], _DOUBLES)


@intrinsic
def times_i(typing: Any, row: Any) -> Any:
    """A row of complex numbers times the imaginary unit, which is exact."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [*range(SIDE, COLUMNS), *range(COLUMNS, COLUMNS + SIDE)]
        return _shuffle(builder, builder.fneg(arguments[0]), arguments[0], order)

    return _single(_single), generate


@intrinsic
def transpose(typing: Any, source: Any, top: Any, left: Any, target: Any, to_top: Any, to_left: Any) -> Any:
    """Copy a square, given by its corner, from one contiguous float32 matrix to another, transposed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def lines(array_type: Any, array: Any, top: Any, left: Any) -> list[Any]:
            width = builder.extract_value(context.make_array(array_type)(context, builder, array).shape, 1)
            starts = [builder.mul(builder.add(top, top.type(line)), width) for line in range(SIDE)]
            return [
                address(context, builder, array_type, array, builder.add(at, left), _LINE) for at in starts
            ]

        half = SIDE // 2
        interleaved = [place + offset for place in range(SIDE) for offset in (0, SIDE)]
        square = [builder.load(line, align=4) for line in lines(source, *arguments[:3])]
        # Each perfect shuffle rotates the bits of an element's number by one, so four swap line and place.
        for _ in range(4):
            square = [
                _shuffle(builder, square[line], square[line + half], order)
                for line in range(half)
                for order in (interleaved[:SIDE], interleaved[SIDE:])
            ]
        for value, line in zip(square, lines(target, *arguments[3:]), strict=True):
            builder.store(value, line, align=4)

    return types.void(source, types.int64, types.int64, target, types.int64, types.int64), generate
