"""The int8 dot products of a few queries with the 64 series of a tile.

A tile's codes lie as ``uint8[group, series, 4]``: four consecutive coefficients of one series fill a 32-bit
lane. Each load of codes serves all the queries of a pass. Every version gives the same integers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from distindex.search.codes.instructions import VERSIONS, Version, runnable
from distindex.search.lanes import I32, LANES, VECTOR, address, broadcast, emit_prefetch, lanes_type

#: The most queries in a pass.
BLOCK = 4


def best_version(context: Any) -> str:
    """The version for the CPU that a Numba target context compiles for."""
    return runnable(*context.codegen().magic_tuple())[0]


def emit_dots(
    builder: Any, version: Version, tile: Any, ahead: Any, width: Any, queries: list[tuple[Any, Any]]
) -> list[Any]:
    """LLVM code for one pass. Each query is a pointer to its codes and its correction, and gets a vector.

    The tile is taken in *slices* of as many series as the registers have sums for.
    """
    integer = width.type
    words = ir.VectorType(I32, version.lanes)
    floats = ir.VectorType(ir.FloatType(), version.lanes)
    in_tile = LANES // version.lanes
    in_slice = min(in_tile, version.registers // len(queries))
    tile = builder.bitcast(tile, words.as_pointer())
    results = [cgutils.alloca_once(builder, VECTOR) for _ in queries]
    sums = [[cgutils.alloca_once(builder, words) for _ in range(in_slice)] for _ in queries]

    def add_group(codes: Any, group: Any) -> None:
        if ahead is not None:  # spread between the loads, prefetches double the rate from memory
            emit_prefetch(builder, builder.gep(ahead, [builder.mul(group, integer(LANES))]), 4)
        row = builder.gep(codes, [builder.mul(group, integer(in_tile))])
        parts = [builder.load(builder.gep(row, [integer(i)]), align=1) for i in range(in_slice)]
        for slots, (query, _) in zip(sums, queries, strict=True):
            four = builder.load(builder.gep(query, [group]), align=1)
            for slot, part in zip(slots, parts, strict=True):
                builder.store(version.step(builder, builder.load(slot), part, four), slot)

    with cgutils.for_range(builder, integer(in_tile // in_slice)) as slices:
        first = builder.mul(slices.index, integer(in_slice))
        for slots, (_, correction) in zip(sums, queries, strict=True):
            start = broadcast(builder, correction if version.keeps_offset else I32(0), version.lanes)
            for slot in slots:
                builder.store(start, slot)
        # Unrolled, this would be slower: LLVM then regroups the sums, and runs out of AVX2's registers.
        with cgutils.for_range(builder, builder.ashr(width, integer(2))) as groups:
            add_group(builder.gep(tile, [first]), groups.index)
        for slots, result in zip(sums, results, strict=True):
            for i, slot in enumerate(slots):
                target = builder.gep(
                    builder.bitcast(result, floats.as_pointer()), [builder.add(first, integer(i))]
                )
                builder.store(builder.sitofp(builder.load(slot), floats), target)
    return [builder.load(result) for result in results]


def dots_version(name: str | None) -> Any:
    """``dots(codes, at, ahead, width, query, starts, corrections)`` in the named version, or the CPU's best.

    It multiplies the tile at byte `at` with the `width` query values from each of the tuple `starts`, and
    gives a tuple of vectors. A query's *correction* is the sum of its values times ``-OFFSET``. Meanwhile
    it prefetches the tile at `ahead`, unless that is None.
    """

    @intrinsic
    def dots(
        typing: Any, codes: Any, at: Any, ahead: Any, width: Any, query: Any, starts: Any, corrections: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            version = VERSIONS[name or best_version(context)]
            tile = address(context, builder, codes, given[0], given[1], I32)
            later = None if ahead == types.none else address(context, builder, codes, given[0], given[2], I32)
            pointers = [
                address(context, builder, query, given[4], start, I32)
                for start in cgutils.unpack_tuple(builder, given[5])
            ]
            queries = list(zip(pointers, cgutils.unpack_tuple(builder, given[6]), strict=True))
            vectors = emit_dots(builder, version, tile, later, given[3], queries)
            return context.make_tuple(builder, signature.return_type, vectors)

        size = len(starts)
        tuples = types.UniTuple(types.int64, size), types.UniTuple(types.int32, size)
        result = types.UniTuple(lanes_type, size)
        return result(codes, types.int64, ahead, types.int64, query, *tuples), generate

    return dots


dots = dots_version(None)


@intrinsic
def query_limit(typing: Any) -> Any:
    """The largest code of a query that `dots` takes on this CPU."""
    return types.float64(), lambda context, *_: ir.DoubleType()(VERSIONS[best_version(context)].query_limit)
