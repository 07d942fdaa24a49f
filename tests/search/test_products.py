"""Every int8 kernel against one twin: here if this CPU can run it, and otherwise under emulation."""

import os
import platform
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from llvmlite import binding, ir
from numba.core.registry import cpu_target

from distindex.search.codes import products
from distindex.search.codes.products import INSTRUCTION_SETS, OFFSET, runnable
from distindex.search.simd import I32, LANES, TILE_VECTOR, store
from tests.conftest import REPO

RUNNABLE = runnable(*cpu_target.target_context.codegen().magic_tuple())
ARM = "aarch64-unknown-linux-gnu"
X86 = "x86_64-unknown-linux-gnu"
WIDTHS = (16, 48, 256, 1 << 15)
#: The queries of each pass that a search makes.
PASSES = (range(4), range(4, 6), range(6, 7), range(7, 8))
#: The last meets only the high halves of the codes, which follow them in the tile.
HALVED = 7
QUERIES = 8


def problem(version, width):
    """A tile, queries and their corrections, and the products that they should give."""
    rng, limit = np.random.default_rng(width), INSTRUCTION_SETS[version].query_limit
    codes, queries = (
        rng.integers(-127, 128, (LANES, width)),
        rng.integers(-limit, limit + 1, (QUERIES, width)),
    )
    codes[0], codes[1] = 127, -127  # with the queries' extremes, these would saturate a narrow sum
    queries[0], queries[1], queries[4], queries[6, ::2] = limit, -limit, limit, -limit
    tile = (codes + OFFSET).astype(np.uint8).reshape(LANES, -1, 4).transpose(1, 0, 2).ravel()
    groups = tile.reshape(-1, 2, 4 * LANES)
    tile = np.append(tile, groups[:, 0] >> 4 | groups[:, 1] & 0xF0)
    corrections = (-OFFSET * queries.sum(axis=1)).astype(np.int32)
    expected = np.vstack([queries[:HALVED] @ codes.T, queries[HALVED] @ (codes & -16).T])
    return (tile, queries.astype(np.int8), corrections), expected.astype(np.float32)


@pytest.mark.parametrize("version", INSTRUCTION_SETS)
def test_dot_products_are_exact(version):
    if version not in RUNNABLE:
        pytest.skip(f"this CPU cannot run {version}")
    dots, halved_dots = products.dots_for(version), products.dots_for(version, is_halved=True)

    @numba.njit
    def run(tile, queries, c, out):
        w = queries.shape[1]
        block = dots(tile, 0, None, w, queries, (0, w, 2 * w, 3 * w), (c[0], c[1], c[2], c[3]))
        pair = dots(tile, 0, 0, w, queries, (4 * w, 5 * w), (c[4], c[5]))
        lone = dots(tile, 0, 0, w, queries, (6 * w,), (c[6],))
        halved = halved_dots(tile, LANES * w, 0, w, queries, (HALVED * w,), (c[HALVED],))
        for row, vector in enumerate(block + pair + lone + halved):
            store(out, row * LANES, vector)

    for width in WIDTHS:
        given, expected = problem(version, width)
        out = np.empty_like(expected)
        run(*given, out)
        np.testing.assert_array_equal(out, expected)


def program(version, width, given):
    """The IR of a `main` that has these arrays built in, and leaves the products in `out`."""
    module = ir.Module()
    tile, queries, corrections = given

    def constant(name, array):
        kind = ir.ArrayType(ir.IntType(8), array.nbytes)
        variable = ir.GlobalVariable(module, kind, name)
        variable.initializer = kind(bytearray(array.tobytes()))
        return variable.bitcast(I32.as_pointer())

    out = ir.GlobalVariable(module, ir.ArrayType(TILE_VECTOR.llvm, QUERIES), "out")
    out.initializer = out.value_type(None)
    builder = ir.IRBuilder(
        ir.Function(module, ir.FunctionType(ir.VoidType(), []), "main").append_basic_block()
    )
    codes, values = constant("tile", tile), constant("queries", queries)
    for rows in PASSES:
        asked = [(builder.gep(values, [I32(row * width // 4)]), I32(int(corrections[row]))) for row in rows]
        own = builder.gep(codes, [I32(LANES * width // 4 if HALVED in rows else 0)])
        vectors = products.emit_dots(
            builder, INSTRUCTION_SETS[version], own, own, ir.IntType(64)(width), asked, HALVED in rows
        )
        for row, vector in zip(rows, vectors, strict=True):
            builder.store(vector, builder.gep(out, [I32(0), I32(row)]))
    builder.ret_void()
    return str(module)


def machine(triple, cpu, features=""):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding.Target.from_triple(triple).create_target_machine(cpu, features, codemodel="small")


@pytest.mark.parametrize(
    ("triple", "cpu", "features", "best"),
    [
        (ARM, "neoverse-n1", "+neon", "neon-dotprod"),  # Graviton 2, whose listed features lack it
        ("arm64-apple-darwin", "apple-m1", "", "neon-dotprod"),
        (ARM, "generic", "+dotprod", "neon-dotprod"),
        (ARM, "cortex-a72", "+neon", "portable"),
        (X86, "alderlake", "+avx2,+avxvnni,-avx512vnni", "avx-vnni"),
        (X86, "skylake-avx512", "+avx2,+avx512bw,+avx512vl,-avx512vnni", "avx512bw"),
        (X86, "znver2", "+avx2,-avx512bw,-avxvnni", "avx2"),
    ],
)
def test_a_cpu_gets_the_best_version_that_it_can_run(triple, cpu, features, best):
    machine(triple, cpu)
    assert runnable(triple, cpu, features)[0] == best


def test_avx_vnni_compiles_for_a_cpu_without_avx512():
    """With `test_dot_products_are_exact`, which an AVX-512 CPU runs in that instruction's other encoding."""
    module = binding.parse_assembly(program("avx-vnni", 48, problem("avx-vnni", 48)[0]))
    lines = machine(X86, "alderlake").emit_assembly(module).splitlines()
    steps = [line for line in lines if "vpdpbusd" in line]
    assert steps
    assert all("{vex}" in line and "%ymm" in line for line in steps)


#: With no C library: call `main`, write `out` to standard output, and exit.
ARM_START = f"""
    .text
    .globl _start
_start:
    bl main
    mov x0, #1
    ldr x1, =out
    mov x2, #{QUERIES * LANES * 4}
    mov x8, #64
    svc #0
    mov x0, #0
    mov x8, #93
    svc #0
"""


def tool(name):
    if not (path := shutil.which(name)) and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    return path or name


@pytest.mark.slow
@pytest.mark.parametrize(("version", "cpu"), [("neon-dotprod", "neoverse-n1"), ("portable", "cortex-a72")])
def test_dot_products_are_exact_on_an_emulated_arm_cpu(version, cpu, tmp_path):
    target = machine(ARM, cpu)
    for width in WIDTHS:
        given, expected = problem(version, width)
        source = program(version, width, given).replace("unknown-unknown-unknown", ARM)
        assembly = target.emit_assembly(binding.parse_assembly(source))
        assert ("sdot" in assembly) == (version == "neon-dotprod")
        (tmp_path / "dots.s").write_text(assembly + ARM_START)
        assemble = [tool("aarch64-linux-gnu-as"), "-march=armv8.2-a+dotprod", "dots.s", "-o", "dots.o"]
        for command in (assemble, [tool("aarch64-linux-gnu-ld"), "dots.o", "-o", "dots"]):
            subprocess.run(command, cwd=tmp_path, check=True)
        out = subprocess.check_output([tool("qemu-aarch64"), "-cpu", cpu, tmp_path / "dots"])
        np.testing.assert_array_equal(np.frombuffer(out, np.float32).reshape(expected.shape), expected)


_AVX2 = "+avx2,+avx,+fma"
_AVX512 = f"{_AVX2},+avx512f,+avx512vl"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "features"), [("avx512bw", f"{_AVX512},+avx512bw"), ("avx2", _AVX2), ("portable", "")]
)
def test_the_bounds_hold_when_compiled_for_an_older_cpu(version, features):
    if version not in RUNNABLE or platform.machine() != "x86_64":
        pytest.skip(f"this CPU cannot run {version}")
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    script = (
        "import sys, pytest; from numba.core.registry import cpu_target;"
        "from distindex.search.codes import products;"
        f"assert products.best_instruction_set(cpu_target.target_context) == {version!r};"
        "sys.exit(pytest.main(['-q', 'tests/search/test_bounds.py', 'tests/search/test_pyramid.py']))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=REPO, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
