"""The operations on vectors of every type, against NumPy."""

import numba
import numpy as np
import pytest

from distindex.search import simd
from distindex.search.simd import at_most, fast_smaller, fused, larger, magnitude, negatives, root, store

LOADERS = [
    (simd.load, np.float32, simd.LANES),
    (simd.load_row, np.float32, simd.COLUMNS),
    (simd.load_doubles, np.float64, simd.DOUBLE_LANES),
    (simd.load_16_bytes, np.uint8, 16),
]


def mask(flags):
    return sum(1 << lane for lane in np.flatnonzero(flags).tolist())


@pytest.mark.parametrize(("load", "dtype", "lanes"), LOADERS)
def test_lanewise_operations_equal_numpy(load, dtype, lanes):
    @numba.njit
    def run(first, second, out):
        a, b = load(first, 0), load(second, 0)
        store(out[0], 0, 2 - a * b + 0.5)
        store(out[1], 0, fused(a, 3.0, b))
        store(out[2], 0, larger(a, b))
        store(out[3], 0, fast_smaller(a, b))
        store(out[4], 0, root(magnitude(a - b)))
        return at_most(a, b), negatives((a - b, a - 2.0))

    given = np.random.default_rng(lanes).integers(9, size=(2, lanes))
    out = np.empty((5, lanes), np.result_type(dtype, np.float32))
    masks = run(*given.astype(dtype), out)
    a, b = given.astype(out.dtype)
    expected = [2 - a * b + 0.5, 3 * a + b, np.maximum(a, b), np.minimum(a, b), np.sqrt(abs(a - b))]
    np.testing.assert_array_equal(out, expected)
    assert [one % 2**64 for one in masks] == [mask(a <= b), mask((a < b) | (a < 2))]


def test_a_nan_is_at_most_anything_so_that_it_prunes_nothing():
    run = numba.njit(lambda values: at_most(simd.load(values, 0), -1.0))
    values = np.zeros(simd.LANES, np.float32)
    values[5] = np.nan
    assert run(values) == 1 << 5
