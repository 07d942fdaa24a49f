"""The int8 dot products of queries with the 64 series of a tile, for each kind of CPU.

A tile's codes lie as ``uint8[group, series, 4]``, each 128 above its value: four consecutive coefficients
of one series fill a 32-bit lane. The query is plain int8. All versions give the same integers.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from distindex.search.lanes import I32, LANES, VECTOR, address, broadcast, call, emit_prefetch, lanes_type

_UNROLL = 4  # groups; stage widths are multiples of 16 coefficients


def _vnni(builder: Any, sums: Any, codes: Any, four: Any) -> Any:
    return call(builder, "llvm.x86.avx512.vpdpbusd.512", sums.type, sums, codes, broadcast(builder, four, 16))


def _avx2(builder: Any, sums: Any, codes: Any, four: Any) -> Any:
    # Pairs are added in 16 bits, which 255 x 127 x 2 would overflow. So take the offset off the codes and
    # move the query's signs onto them: 127 x 127 x 2 fits.
    octets = ir.VectorType(ir.IntType(8), 32)
    pairs = ir.VectorType(ir.IntType(16), 16)
    query = builder.bitcast(broadcast(builder, four, 8), octets)
    values = builder.xor(builder.bitcast(codes, octets), octets([-128] * 32))
    signed = call(builder, "llvm.x86.avx2.psign.b", octets, values, query)
    sizes = call(builder, "llvm.x86.avx2.psign.b", octets, query, query)
    products = call(builder, "llvm.x86.avx2.pmadd.ub.sw", pairs, sizes, signed)
    return builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.wd", sums.type, products, pairs([1] * 16)))


def _portable(builder: Any, sums: Any, codes: Any, four: Any) -> Any:
    count = sums.type.count
    for shift in (0, 8, 16, 24):
        code = builder.and_(builder.lshr(codes, sums.type([shift] * count)), sums.type([255] * count))
        factor = builder.ashr(builder.shl(four, I32(24 - shift)), I32(24))
        sums = builder.add(sums, builder.mul(code, broadcast(builder, factor, count)))
    return sums


#: Name: the CPU feature needed, lanes per register, the offset left in the codes, one step. Best first.
VERSIONS: dict[str, tuple[str, int, int, Callable[..., Any]]] = {
    "avx512-vnni": ("+avx512vnni", 16, 128, _vnni),
    "avx2": ("+avx2", 8, 0, _avx2),
    "portable": ("", 16, 128, _portable),
}


def runnable(context: Any) -> list[str]:
    """The versions for the CPU that a Numba target context compiles for, best first."""
    features = [*context.codegen().magic_tuple()[2].split(","), ""]
    return [name for name, version in VERSIONS.items() if version[0] in features]


def _emit(
    builder: Any, name: str, tile: Any, ahead: Any, width: Any, queries: list[tuple[Any, Any]]
) -> list[Any]:
    """One pass over a tile for some queries, each a pointer to its codes and their sum."""
    _, count, offset, step = VERSIONS[name]
    register = ir.VectorType(I32, count)
    registers = LANES // count
    integer = width.type
    tile = builder.bitcast(tile, register.as_pointer())
    initial = [broadcast(builder, builder.mul(total, I32(-offset)), count) for _, total in queries]
    sums = [[cgutils.alloca_once_value(builder, start) for _ in range(registers)] for start in initial]
    with cgutils.for_range(builder, builder.ashr(width, integer(4))) as loop:
        for unrolled in range(_UNROLL):
            group = builder.add(builder.mul(loop.index, integer(_UNROLL)), integer(unrolled))
            if ahead is not None:  # spread between the loads, prefetches double the rate from memory
                emit_prefetch(builder, builder.gep(ahead, [builder.mul(group, integer(LANES))]), 4)
            fours = [builder.load(builder.gep(pointer, [group]), align=1) for pointer, _ in queries]
            for i in range(registers):
                index = builder.add(builder.mul(group, integer(registers)), integer(i))
                part = builder.load(builder.gep(tile, [index]), align=1)
                for slots, four in zip(sums, fours, strict=True):
                    builder.store(step(builder, builder.load(slots[i]), part, four), slots[i])
    return [
        builder.sitofp(_concatenated(builder, [builder.load(s) for s in slots]), VECTOR) for slots in sums
    ]


def _concatenated(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        both = ir.VectorType(I32, 2 * parts[0].type.count)(list(range(2 * parts[0].type.count)))
        parts = [builder.shuffle_vector(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def dots_version(name: str | None) -> Any:
    """``dots(codes, at, ahead, width, query, starts, totals)`` in the named version, or the CPU's best.

    It multiplies the tile at byte `at` with the `width` query values from each of the tuple `starts`, whose
    sums are `totals`, and gives a tuple of vectors. Meanwhile it prefetches the tile at `ahead`, unless None.
    """

    @intrinsic
    def dots(
        typing: Any, codes: Any, at: Any, ahead: Any, width: Any, query: Any, starts: Any, totals: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            version = name or runnable(context)[0]
            tile = address(context, builder, codes, given[0], given[1], I32)
            later = None if ahead == types.none else address(context, builder, codes, given[0], given[2], I32)
            pointers = [
                address(context, builder, query, given[4], s, I32)
                for s in cgutils.unpack_tuple(builder, given[5])
            ]
            queries = list(zip(pointers, cgutils.unpack_tuple(builder, given[6]), strict=True))
            # Queries share a tile's loads only where there are registers for all their sums.
            passes = [queries] if version == "avx512-vnni" else [[one] for one in queries]
            vectors = [v for some in passes for v in _emit(builder, version, tile, later, given[3], some)]
            return context.make_tuple(builder, signature.return_type, vectors)

        size = len(starts)
        tuples = types.UniTuple(types.int64, size), types.UniTuple(types.int32, size)
        return types.UniTuple(lanes_type, size)(
            codes, types.int64, ahead, types.int64, query, *tuples
        ), generate

    return dots


dots = dots_version(None)
