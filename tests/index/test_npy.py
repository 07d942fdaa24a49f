"""The index's own reader of .npy arrays, against NumPy's."""

import io

import numpy as np
import pytest

from distindex.index.format.arrays import from_npy, from_npz, to_npy


def saved(array):
    np.save(sink := io.BytesIO(), array)
    return sink.getvalue()


@pytest.mark.parametrize("dtype", ["u1", "<i8", "<u8", "<f4", "<f8", "?"])
@pytest.mark.parametrize("shape", [(), (0,), (0, 0), (5,), (3, 4), (2, 17, 2, 64)])
@pytest.mark.parametrize("order", "CF")
def test_it_reads_what_numpy_saves(dtype, shape, order):
    array = np.asarray(np.random.default_rng(0).integers(3, size=shape), dtype, order=order)
    found, end = from_npy(b"before" + saved(array) + b"after", 6)
    np.testing.assert_array_equal(found, array, strict=True)
    assert end == 6 + len(saved(array))
    np.savez(sink := io.BytesIO(), first=array, second=array[..., None])
    np.testing.assert_equal(from_npz(sink.getvalue()), {"first": array, "second": array[..., None]})


def test_it_reads_the_indexs_own_vectors():
    np.testing.assert_array_equal(from_npy(to_npy(np.arange(7.0)).tobytes())[0], np.arange(7.0), strict=True)


WHOLE = saved(np.arange(6.0))
REFUSED = {
    "empty": b"",
    "cut short": WHOLE[:-8],
    "no magic": b"x" + WHOLE[1:],
    "no such type": WHOLE.replace(b"<f8", b"<f1"),
    "objects": saved(np.array([{}])),
    "text": saved(np.array(["a"])),
}


@pytest.mark.parametrize("name", REFUSED)
def test_anything_else_is_refused(name):
    with pytest.raises(ValueError, match=r"array|type"):
        from_npy(REFUSED[name])
