"""The header of a .npy file is read as NumPy reads it, with nothing compiled."""

import ast
import io

import numpy as np
import pytest
from numpy.lib import format as npy

from distindex import InputError
from distindex.tables import open_dataset, read_table
from distindex.tables.formats.binary import read_header
from distindex.tables.literals import parse_literal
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
            assert read_header(handle) == (shape, order == "F", array.dtype)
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
    assert read_header(handle) == ((3, 2), False, np.dtype([("v", "<f8")]))


def test_nothing_is_compiled(tmp_path, monkeypatch):
    path = put(tmp_path, "a.npy", np.ones((2, 3)))
    with monkeypatch.context() as patch:
        patch.delattr(ast, "parse")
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
