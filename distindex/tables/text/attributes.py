"""Formats that declare their attributes above ``@data``: Weka's ARFF, and the Monash archive's ``.tsf``."""

from __future__ import annotations

import csv
import re

import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError
from distindex.tables.buffers import strings
from distindex.tables.names import names_label, numbered_run, place
from distindex.tables.options import ReadOptions
from distindex.tables.text.columns import identifiers
from distindex.tables.text.dates import plain_dates
from distindex.tables.text.dialect import check_width
from distindex.tables.text.numerals import try_cast
from distindex.tables.text.ucr import head_and_lines, parse_values, without_padding

_ATTRIBUTE = re.compile(r"""(?im)^[ \t]*@attribute[ \t]+(?:'(.*?)'|"(.*?)"|([^\s{]+))[ \t]*(\{|\w*)""")
_NUMERIC = ("numeric", "real", "integer")


def _parts(data: bytes, path: str, title: str) -> tuple[dict[str, str], list[str]]:
    """Return the attributes' types by name, and the lines of data."""
    head, lines = head_and_lines(data, path, title)
    declared = _ATTRIBUTE.findall(head)
    check_width(len(declared), path)
    kinds = {"".join(names): kind.lower() for *names, kind in declared}
    if len(kinds) < len(declared):
        raise InputError(f"{path} declares an attribute twice")
    return kinds, lines


def _cells(rows: list[list[str]], width: int, path: str) -> list[pa.ChunkedArray]:
    for number, row in enumerate(rows):
        if len(row) != width:
            raise InputError(f"{place(path, number)} has {len(row)} field(s), not {width}")
    return [pa.chunked_array([strings([row[at].strip() for row in rows])]) for at in range(width)]


def _typed(cells: pa.ChunkedArray, kind: str) -> pa.ChunkedArray:
    found = identifiers(pc.replace_substring_regex(cells, r"^\?$", ""))
    if kind == "date" and pa.types.is_string(found.type):
        dates = plain_dates(pc.replace_substring_regex(found, r" (\d\d)-(\d\d)-(\d\d)$", r" \1:\2:\3"))
        return found if dates is None else dates
    floats = try_cast(found, pa.float64()) if kind in _NUMERIC and pa.types.is_string(found.type) else None
    return found if floats is None else floats


def read_arff(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Read an ARFF file. Numbered numeric attributes become the list column ``values``."""
    kinds, lines = _parts(data, path, "an ARFF file")
    if not kinds or "relational" in kinds.values() or any(line.startswith("{") for line in lines):
        raise InputError(
            f"{path} is a sparse, relational or empty ARFF file, which cannot be read; save it as .ts"
        )
    quote = "'" if any("'" in line for line in lines) else '"'
    rows = list(csv.reader(lines, quotechar=quote, skipinitialspace=True))
    cells = dict(zip(kinds, _cells(rows, len(kinds), path), strict=True))
    run = numbered_run([name for name, kind in kinds.items() if kind in _NUMERIC and not names_label(name)])
    points = [cells.pop(name) for name in run if "values" not in kinds]
    columns = {name: _typed(column, kinds[name]) for name, column in cells.items()}
    if points:
        columns["values"] = without_padding(
            parse_values(pc.binary_join_element_wise(*points, ","), ",", path)
        )
    return pa.table(columns), {}


def read_tsf(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Read a ``.tsf`` file: its attributes, of which ``series_name`` is the id, and ``values``."""
    kinds, lines = _parts(data, path, "a .tsf file")
    *cells, values = _cells([line.split(":") for line in lines], len(kinds) + 1, path)
    columns = {}
    for (name, kind), column in zip(kinds.items(), cells, strict=True):
        columns["id" if name == "series_name" and "id" not in kinds else name] = _typed(column, kind)
    return pa.table(columns | {"values": parse_values(values, ",", path)}), {}
