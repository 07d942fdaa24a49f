"""The int8 dot products of a few queries with the 64 series of a tile, in each CPU's own instructions.

A tile's codes lie as ``uint8[group, series, 4]``: four consecutive coefficients of one series fill a 32-bit
lane. Codes are stored 128 above their values, and a query is plain int8. An instruction set provides one
*step*, which adds to each lane of `sums` the dot product of that lane's four codes with `four` bytes of a
query. Each load of codes serves all the queries of a pass, and every instruction set gives the same integers.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from distindex.search.simd import I32, LANES, TILE_VECTOR, address, broadcast, call, emit_prefetch

#: What a stored code is above its value.
OFFSET = 128


#: The most queries in a pass.
BLOCK = 4


# Instruction sets


class InstructionSet(NamedTuple):
    """How one kind of CPU multiplies bytes."""

    step: Callable[[Any, Any, Any, Any], Any]  # (builder, sums, codes, four) emits the new sums
    needs: tuple[str, ...]  # any one of these sets of LLVM's features
    lanes: int  # in a register
    registers: int  # that can hold sums, beside those that a step works in
    query_limit: int = 127  # no code of a query may be larger
    keeps_offset: bool = True  # a step multiplies codes as they are stored


def _split(builder: Any, vector: Any, bits: int) -> Any:
    return builder.bitcast(vector, ir.VectorType(ir.IntType(bits), vector.type.count * 32 // bits))


def _vnni(builder: Any, sums: Any, codes: Any, four: Any) -> Any:
    lanes = sums.type.count
    name = f"llvm.x86.avx512.vpdpbusd.{32 * lanes}"
    return call(builder, name, sums.type, sums, codes, broadcast(builder, four, lanes))


def _by_pairs(multiply: str, widen: str) -> Callable[..., Any]:
    """Products are first added in pairs, in 16 bits. 255 x 63 x 2 fits, so a query must stay within 63."""

    def step(builder: Any, sums: Any, codes: Any, four: Any) -> Any:
        lanes = sums.type.count
        pairs = ir.VectorType(ir.IntType(16), 2 * lanes)
        query = _split(builder, broadcast(builder, four, lanes), 8)
        products = call(builder, multiply, pairs, _split(builder, codes, 8), query)
        return builder.add(sums, call(builder, widen, sums.type, products, pairs([1] * pairs.count)))

    return step


def _neon(builder: Any, sums: Any, codes: Any, four: Any) -> Any:
    # Both sides must be signed. The queries of a pass share the flip that takes the offset off.
    octets = _split(builder, codes, 8)
    values = builder.xor(octets, octets.type([-OFFSET] * octets.type.count))
    query = _split(builder, broadcast(builder, four, sums.type.count), 8)
    return call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", sums.type, sums, values, query)


def _portable(builder: Any, sums: Any, codes: Any, four: Any) -> Any:
    lanes = sums.type.count
    for shift in (0, 8, 16, 24):
        code = builder.and_(builder.lshr(codes, sums.type([shift] * lanes)), sums.type([255] * lanes))
        factor = builder.ashr(builder.shl(four, I32(24 - shift)), I32(24))
        sums = builder.add(sums, builder.mul(code, broadcast(builder, factor, lanes)))
    return sums


_avx512bw = _by_pairs("llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512")
_avx2 = _by_pairs("llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd")

#: Best first.
INSTRUCTION_SETS = {
    "avx512-vnni": InstructionSet(_vnni, ("+avx512vnni",), lanes=16, registers=16),
    "avx512bw": InstructionSet(_avx512bw, ("+avx512bw",), lanes=16, registers=16, query_limit=63),
    # AVX-512 has the same 256-bit instruction in another encoding, so its CPUs can check this version.
    "avx-vnni": InstructionSet(_vnni, ("+avxvnni", "+avx512vnni,+avx512vl"), lanes=8, registers=8),
    "avx2": InstructionSet(_avx2, ("+avx2",), lanes=8, registers=8, query_limit=63),
    "neon-dotprod": InstructionSet(_neon, ("+dotprod",), lanes=4, registers=16, keeps_offset=False),
    "portable": InstructionSet(_portable, ("",), lanes=4, registers=8),
}

_SUM_OF_PRODUCTS = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
define i32 @probe(<16 x i8> %a, <16 x i8> %b) {
  %x = sext <16 x i8> %a to <16 x i32>
  %y = sext <16 x i8> %b to <16 x i32>
  %products = mul <16 x i32> %x, %y
  %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
  ret i32 %sum
}
"""


def _has_sdot(triple: str, cpu: str, features: str) -> bool:
    """An ARM CPU's name can imply features that are not listed, so see what LLVM makes of a dot product."""
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features)
    module = binding.parse_assembly(_SUM_OF_PRODUCTS, binding.create_context())
    module.triple = triple
    return "sdot" in machine.emit_assembly(module)


@cache
def runnable(triple: str, cpu: str, features: str) -> tuple[str, ...]:
    """Return the instruction sets that LLVM can compile for a target, best first."""
    present = {"", *features.split(",")}
    if triple.startswith(("aarch64", "arm64")) and _has_sdot(triple, cpu, features):
        present.add("+dotprod")
    return tuple(
        name
        for name, isa in INSTRUCTION_SETS.items()
        if any(present.issuperset(needed.split(",")) for needed in isa.needs)
    )


def best_instruction_set(context: Any) -> str:
    """Return the instruction set for the CPU that a Numba target context compiles for."""
    return runnable(*context.codegen().magic_tuple())[0]


# Dot products with a tile


def emit_dots(
    builder: Any,
    isa: InstructionSet,
    tile: Any,
    ahead: Any,
    width: Any,
    queries: list[tuple[Any, Any]],
    is_halved: bool = False,
) -> list[Any]:
    """Emit one pass over a tile, and return a vector of products for each query.

    A query is a pointer to its codes and its correction. The tile is taken in *slices* of as many series as
    the registers have sums for. If it `is_halved`, each row has the high halves of two groups of codes.
    """
    integer = width.type
    words = ir.VectorType(I32, isa.lanes)
    floats = ir.VectorType(ir.FloatType(), isa.lanes)
    in_tile = LANES // isa.lanes
    in_slice = min(in_tile, isa.registers // len(queries))
    tile = builder.bitcast(tile, words.as_pointer())
    results = [cgutils.alloca_once(builder, TILE_VECTOR.llvm) for _ in queries]
    sums = [[cgutils.alloca_once(builder, words) for _ in range(in_slice)] for _ in queries]

    def add_group(parts: list[Any], group: Any) -> None:
        for slots, (query, _) in zip(sums, queries, strict=True):
            four = builder.load(builder.gep(query, [group]), align=1)
            for slot, part in zip(slots, parts, strict=True):
                builder.store(isa.step(builder, builder.load(slot), part, four), slot)

    def add_row(codes: Any, row: Any) -> None:
        if ahead is not None:  # spread between the loads, prefetches double the rate from memory
            emit_prefetch(builder, builder.gep(ahead, [builder.mul(row, integer(LANES))]), 4)
        start = builder.gep(codes, [builder.mul(row, integer(in_tile))])
        parts = [builder.load(builder.gep(start, [integer(i)]), align=1) for i in range(in_slice)]
        if not is_halved:
            add_group(parts, row)
            return
        for half, shift in enumerate((4, 0)):
            shifted = [builder.shl(part, words([shift] * isa.lanes)) for part in parts]
            halves = [builder.and_(part, words([0xF0F0F0F0] * isa.lanes)) for part in shifted]
            add_group(halves, builder.add(builder.add(row, row), integer(half)))

    with cgutils.for_range(builder, integer(in_tile // in_slice)) as slices:
        first = builder.mul(slices.index, integer(in_slice))
        for slots, (_, correction) in zip(sums, queries, strict=True):
            start = broadcast(builder, correction if isa.keeps_offset else I32(0), isa.lanes)
            for slot in slots:
                builder.store(start, slot)
        # Unrolled, this would be slower: LLVM then regroups the sums, and runs out of AVX2's registers.
        with cgutils.for_range(builder, builder.ashr(width, integer(2 + is_halved))) as rows:
            add_row(builder.gep(tile, [first]), rows.index)
        for slots, result in zip(sums, results, strict=True):
            for i, slot in enumerate(slots):
                target = builder.gep(
                    builder.bitcast(result, floats.as_pointer()), [builder.add(first, integer(i))]
                )
                builder.store(builder.sitofp(builder.load(slot), floats), target)
    return [builder.load(result) for result in results]


def dots_for(name: str | None, is_halved: bool = False) -> Any:
    """Return the intrinsic `dots` for the named instruction set, or for the CPU's best.

    ``dots(codes, at, ahead, width, query, starts, corrections)`` multiplies the tile at byte `at` with the
    `width` query values from each of the tuple `starts`, and returns a tuple of vectors. A query's
    *correction* is the sum of its values times ``-OFFSET``. Meanwhile it prefetches the tile at `ahead`,
    unless that is None.
    """

    @intrinsic
    def dots(
        typing: Any, codes: Any, at: Any, ahead: Any, width: Any, query: Any, starts: Any, corrections: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            isa = INSTRUCTION_SETS[name or best_instruction_set(context)]
            tile = address(context, builder, codes, given[0], given[1], I32)
            later = None if ahead == types.none else address(context, builder, codes, given[0], given[2], I32)
            pointers = [
                address(context, builder, query, given[4], start, I32)
                for start in cgutils.unpack_tuple(builder, given[5])
            ]
            queries = list(zip(pointers, cgutils.unpack_tuple(builder, given[6]), strict=True))
            vectors = emit_dots(builder, isa, tile, later, given[3], queries, is_halved)
            return context.make_tuple(builder, signature.return_type, vectors)

        size = len(starts)
        tuples = types.UniTuple(types.int64, size), types.UniTuple(types.int32, size)
        result = types.UniTuple(TILE_VECTOR, size)
        return result(codes, types.int64, ahead, types.int64, query, *tuples), generate

    return dots


dots = dots_for(None)
halved_dots = dots_for(None, is_halved=True)


@intrinsic
def query_limit(typing: Any) -> Any:
    """Return the largest code of a query that `dots` takes on this CPU."""
    return types.float64(), lambda context, *_: ir.DoubleType()(
        INSTRUCTION_SETS[best_instruction_set(context)].query_limit
    )
