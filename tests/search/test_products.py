"""Every int8 kernel that this machine can run, against one twin."""

import os
import platform
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.registry import cpu_target

from distindex.search.codes import products
from distindex.search.lanes import store
from tests.conftest import REPO

RUNNABLE = products.runnable(cpu_target.target_context)


@pytest.mark.parametrize("version", products.VERSIONS)
def test_dot_products_are_exact(version):
    if version not in RUNNABLE:
        pytest.skip(f"this CPU cannot run {version}")
    dots = products.dots_version(version)

    @numba.njit
    def run(tile, queries, totals, out):
        width = queries.shape[1]
        first, second = dots(tile, 0, None, width, queries, (0, width), (totals[0], totals[1]))
        (third,) = dots(tile, 0, 0, width, queries, (2 * width,), (totals[2],))
        store(out, 0, first)
        store(out, 64, second)
        store(out, 128, third)

    rng = np.random.default_rng(0)
    for width in (16, 48, 256, 1 << 15):
        codes, queries = rng.integers(-127, 128, (64, width)), rng.integers(-127, 128, (3, width))
        codes[0], codes[1], queries[0], queries[2, ::2] = 127, -127, 127, -127  # the extremes, which saturate
        tile = (codes + 128).astype(np.uint8).reshape(64, -1, 4).transpose(1, 0, 2).ravel()
        out = np.empty((3, 64), np.float32)
        run(tile, queries.astype(np.int8), queries.sum(axis=1).astype(np.int32), out)
        np.testing.assert_array_equal(out, (queries @ codes.T).astype(np.float32))


@pytest.mark.slow
@pytest.mark.parametrize(("version", "features"), [("avx2", "+avx2,+avx,+fma"), ("portable", "")])
def test_the_bounds_hold_when_compiled_for_an_older_cpu(version, features):
    if version not in RUNNABLE or platform.machine() != "x86_64":
        pytest.skip(f"this CPU cannot run {version}")
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    script = (
        "import sys, pytest; from numba.core.registry import cpu_target;"
        "from distindex.search.codes import products;"
        f"assert products.runnable(cpu_target.target_context)[0] == {version!r};"
        "sys.exit(pytest.main(['-q', 'tests/search/test_bounds.py']))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=REPO, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
