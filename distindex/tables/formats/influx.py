"""Read InfluxDB's annotated CSV, in which each of several tables has its own annotations and header.

The tables become one. InfluxDB tells series apart by their *group key*, the columns that ``#group`` marks,
so those are joined as the column ``id``. Columns that only describe the query are left out.
"""

from __future__ import annotations

import csv
import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.formats.cells import stack_cells, type_columns
from distindex.tables.formats.options import ReadOptions
from distindex.tables.names import among, listed

_ANNOTATION = rb'"?#(?:group|datatype|default)"?(?P<delimiter>[,;\t])'
#: A table's annotations and its header.
_HEAD = re.compile(rb"(?mi)^(?:" + _ANNOTATION + rb".*\n(?:[ ,;\t]*\n)*)+.*\n?")
_BOUNDS = ("_start", "_stop")
_NUMERIC = ("double", "long", "unsignedLong")


def is_annotated(data: bytes) -> bool:
    """Return whether the text begins with annotations above a header whose first column has no name."""
    head = _HEAD.search(data, 0, 1 << 16)
    return head is not None and head[0].splitlines()[-1].lstrip(b'"').startswith(head["delimiter"])


def read_annotated(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Return the rows of all tables, and the notes of `type_columns`."""
    heads = list(_HEAD.finditer(data))
    ends = [*(head.start() for head in heads[1:]), len(data)]
    tables = [_read_table(head, data[head.end() : end], path) for head, end in zip(heads, ends, strict=True)]
    has_numbers = any(kinds.get("_value") in _NUMERIC for _, kinds, _ in tables)
    results = {name for cells, _, _ in tables if "result" in cells for name in cells["result"].unique()}
    for cells, kinds, key in tables:
        if has_numbers and kinds.get("_value") in ("string", "boolean"):  # They would make all values text.
            cells["_text"] = cells.pop("_value")
            remarks.warn("%s has fields that are not numbers; their values are in the column '_text'", path)
        key = sorted(
            set(key) - set(_BOUNDS), key=lambda name: (name != "_measurement", name != "_field", name)
        )
        key += ["result"] if len(results) > 1 and "result" in cells else []
        if key and not among(list(cells), ["id"]):
            cells["id"] = pc.binary_join_element_wise(*(cells[name] for name in key), "/")
    stacked = stack_cells([cells for cells, _, _ in tables])
    unused = among(list(stacked), ["result", "table", *(_BOUNDS if "_time" in stacked else ())])
    if unused := [name for name in unused if not among([name], [*options.text, *options.earlier])]:
        remarks.inform("%s is InfluxDB's annotated CSV; its columns %s are left out", path, listed(unused))
    tags = {name for _, kinds, _ in tables for name, kind in kinds.items() if kind == "string"} - {"_value"}
    wanted = {name: column for name, column in stacked.items() if name not in unused}
    columns, notes = type_columns(wanted, path, replace(options, text=(*options.text, *tags)))
    return pa.table(columns), notes


def _read_table(
    head: re.Match[bytes], body: bytes, path: str
) -> tuple[dict[str, pa.ChunkedArray], dict[str, str], list[str]]:
    """Return one table's cells with their defaults filled in, its columns' types, and its group key."""
    delimiter = head["delimiter"].decode()
    lines = csv.reader(head[0].decode().splitlines(), delimiter=delimiter, skipinitialspace=True)
    *rows, header = ([cell.strip() for cell in cells] for cells in lines if cells)
    if len(set(names := list(filter(None, header)))) < len(names):
        raise InputError(f"a table of {path} has two columns of one name: {listed(names)}")
    annotations = {row[0].lower(): dict(zip(header[1:], row[1:], strict=False)) for row in rows}
    body = re.sub(rb"\n[ ,;\t`]+(?=\n|$)", b"", b"\n" + body)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=header),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(header, pa.string())),
        )
    except pa.ArrowInvalid as error:
        line = head.string.count(b"\n", 0, head.start()) + 1
        raise InputError(f"a row of the table at line {line} of {path} is damaged: {error}") from None
    if header[1:3] == ["error", "reference"] and len(table):
        raise InputError(f"{path} is cut short by an error of InfluxDB: {table['error'][0].as_py():.200}")
    cells = {name: pc.utf8_trim_whitespace(table[name]) for name in names}
    for name, default in annotations.get("#default", {}).items():
        if name and default:
            cells[name] = pc.if_else(pc.equal(cells[name], ""), default, cells[name])
    key = [
        name for name, grouped in annotations.get("#group", {}).items() if name and grouped.lower() == "true"
    ]
    return cells, annotations.get("#datatype", {}), key
