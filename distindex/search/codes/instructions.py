"""How each kind of CPU multiplies bytes, and which kinds a compiler's target can run.

A *step* adds to each 32-bit lane of `sums` the dot product of that lane's four codes with the `four` bytes
of a query. Codes are stored 128 above their values, and a query is plain int8.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding, ir

from distindex.search.lanes import I32, broadcast, call

#: What a stored code is above its value.
OFFSET = 128


class Version(NamedTuple):
    step: Callable[[Any, Any, Any, Any], Any]  # (builder, sums, codes, four) gives the new sums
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
VERSIONS = {
    "avx512-vnni": Version(_vnni, ("+avx512vnni",), lanes=16, registers=16),
    "avx512bw": Version(_avx512bw, ("+avx512bw",), lanes=16, registers=16, query_limit=63),
    # AVX-512 has the same 256-bit instruction in another encoding, so its CPUs can check this version.
    "avx-vnni": Version(_vnni, ("+avxvnni", "+avx512vnni,+avx512vl"), lanes=8, registers=8),
    "avx2": Version(_avx2, ("+avx2",), lanes=8, registers=8, query_limit=63),
    "neon-dotprod": Version(_neon, ("+dotprod",), lanes=4, registers=16, keeps_offset=False),
    "portable": Version(_portable, ("",), lanes=4, registers=8),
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
    """The versions that LLVM can compile for a target, best first."""
    present = {"", *features.split(",")}
    if triple.startswith(("aarch64", "arm64")) and _has_sdot(triple, cpu, features):
        present.add("+dotprod")
    return tuple(
        name
        for name, version in VERSIONS.items()
        if any(present.issuperset(needed.split(",")) for needed in version.needs)
    )
