"""Files of bare numbers, and the vector files of benchmarks."""

import io

import numpy as np
import pytest

from distindex.errors import InputError
from distindex.tables import infer_layout, open_dataset, read_series
from tests.tables.writing import block_of, put, series_of

X = np.random.default_rng(0).normal(size=(4, 6))
ROWS = X.tolist()


@pytest.mark.parametrize(("name", "dtype"), [("fvecs", "<f4"), ("ivecs", "<i4"), ("bvecs", "u1")])
def test_vector_files(tmp_path, name, dtype):
    matrix = (abs(X) * 50).astype(dtype)
    content = b"".join(np.int32(6).tobytes() + row.tobytes() for row in matrix)
    dataset = open_dataset(put(tmp_path, f"a.{name}", content))
    assert (
        read_series(dataset.pieces(2)[1:], infer_layout(dataset)).values.tolist()
        == matrix[2:].ravel().tolist()
    )
    with pytest.raises(InputError, match="cut short"):
        open_dataset(put(tmp_path, f"a.{name}", content[:-1]))
    middle = len(content) // 2
    with pytest.raises(InputError, match=r"row 2 of .* length as 5"):
        block_of(put(tmp_path, f"a.{name}", content[:middle] + b"\5" + content[middle + 1 :]))


def test_bare_numbers_and_the_advice_on_them(tmp_path):
    matrix = X.astype("<f4")
    path = put(tmp_path, "a.bin", matrix.tobytes())
    for options, message in [
        ({}, "format=float32"),
        ({"length": 6}, "format=float32"),
        ({"format": "float32"}, "read option length"),
        ({"format": "float32", "length": 5}, "no whole number"),
    ]:
        with pytest.raises(InputError, match=message):
            block_of(path, read_options=options)
    six = {"format": "float32", "length": "6"}
    assert [values for _, values in series_of(block_of(path, read_options=six))] == matrix.tolist()
    one = block_of(path, read_options=six | {"length": 1}, windowed=True)
    assert series_of(one) == [("a.bin", matrix.ravel().tolist())]
    npy = io.BytesIO()
    np.save(npy, matrix)
    for content, message in [
        (b"".join(np.int32(6).tobytes() + row.tobytes() for row in matrix), "format=fvecs"),
        (np.array([4, 6], "<i4").tobytes() + matrix.tobytes(), "begins with its shape"),
        (npy.getvalue(), "not bare numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            block_of(put(tmp_path, "b.bin", content), read_options=six | {"length": 1})
