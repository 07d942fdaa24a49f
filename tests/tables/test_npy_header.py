"""The header of a .npy file is read as NumPy reads it, on any number of threads."""

import ast
import gc
import io
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.lib import format as npy

from distindex import InputError
from distindex.tables import open_dataset, read_table
from distindex.tables.formats.binary import read_npy_header
from distindex.tables.names import parse_literal
from tests.tables.writing import put

DTYPES = [
    ">f8",
    "u1",
    "<M8[us]",
    [("id", "<i4"), ("v", "<f4", (2, 3))],
    [('it\'s, "so": (\\\n', "<f4"), ("é", "S3"), (("a title", "t"), [("inner", "?")])],
    np.dtype([("a", "u1"), ("b", "<f8")], align=True),
]


def saved(array, version=None):
    npy.write_array(sink := io.BytesIO(), array, version)
    return sink.getvalue()


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)], ids=str)
def test_it_agrees_with_numpy(version):
    for dtype in DTYPES:
        for shape, order in (((), "C"), ((4,), "C"), ((2, 3), "F"), ((0, 3, 2), "C")):
            array = np.zeros(shape, dtype, order)
            handle = io.BytesIO(saved(array, version))
            assert read_npy_header(handle) == (shape, order == "F", array.dtype)
            assert len(handle.read()) == array.nbytes


@pytest.mark.parametrize(
    "value", [("Close", "BRK'B"), ("a\\", -3, "€\t"), {"a": [None, True, ()]}], ids=ascii
)
def test_literals(value):
    assert parse_literal(repr(value)) == value
    for spoiled in (repr(value)[:-1], f"{value!r} 1", "(" * 5000, "{[]: 1}", "('a', f(1), 'b')"):
        with pytest.raises(ValueError, match="literal"):
            parse_literal(spoiled)


def test_a_header_from_python_2():
    text = b"{'descr': [(u'v', '<f8')], 'fortran_order': False, 'shape': (3L, 2L), }\n"
    handle = io.BytesIO(b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text)
    with pytest.warns(UserWarning, match="Python 2"):
        assert read_npy_header(handle) == ((3, 2), False, np.dtype([("v", "<f8")]))


def test_headers_are_parsed_on_many_threads_at_once():
    """Python 3.11 fails if the garbage collector lets another thread parse in the middle of a parse."""
    dtype = np.dtype([(f"field{at}", "<f4") for at in range(300)])
    content = saved(np.zeros(1, dtype))

    def read(depth):  # The failure needs threads whose stacks differ in depth.
        return read(depth - 1) if depth else read_npy_header(io.BytesIO(content))[2]

    gc.callbacks.append(switch_threads := lambda *_: time.sleep(1e-4))
    try:
        with ThreadPoolExecutor(8) as pool:
            assert set(pool.map(read, range(40))) == {dtype}
    finally:
        gc.callbacks.remove(switch_threads)


def test_a_parse_that_another_library_disturbs_is_repeated(tmp_path, monkeypatch):
    def disturbed(*_, **__):
        monkeypatch.undo()
        raise SystemError("AST constructor recursion depth mismatch")

    path = put(tmp_path, "a.npy", np.ones((2, 3)))
    monkeypatch.setattr(ast, "literal_eval", disturbed)
    assert read_table(path).num_rows == 2


def test_fields_named_in_any_script(tmp_path):
    records = np.array([(7, 1.5)], [("温度", "<i4"), ("é", "<f8")])
    assert read_table(put(tmp_path, "a.npy", saved(records, (3, 0)))).to_pylist() == [{"温度": 7, "é": 1.5}]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"\x01\x00v", b"\x04\x00v"),
        (b"'shape'", b"'shope'"),
        (b"(2, 3)", b"(2, ')"),
        (b"(2, 3)", b"[2, 3]"),
        (b"(2, 3)", b"(2.3,)"),
        (b"False", b"'no' "),
        (b"<f8", b"<x8"),
        (b"} ", b"  "),
        (b"} ", b"}}"),
    ],
)
def test_a_damaged_header_is_refused(tmp_path, old, new):
    with pytest.raises(InputError, match=r"a\.npy is truncated, damaged or not"):
        open_dataset(put(tmp_path, "a.npy", saved(np.ones((2, 3))).replace(old, new)))
