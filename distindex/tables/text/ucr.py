"""The UCR archive's formats: ``.tsv`` (a label, then the values) and ``.ts``."""

from __future__ import annotations

import logging
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError
from distindex.tables.buffers import nulls, numbers, text, to_arrow
from distindex.tables.names import place
from distindex.tables.options import ReadOptions, settle
from distindex.tables.text.columns import identifiers, number_lists
from distindex.tables.text.numerals import all_match, exact_integers, try_cast

log = logging.getLogger(__name__)


def is_ucr(cells: list[pa.ChunkedArray], path: str, options: ReadOptions) -> bool:
    """Tell a header-less UCR file by its name, or by a few whole labels before fractional values."""
    if len(cells) > 2 and re.search(r"_(train|test)\.(tsv|txt)(\.\w+)?$", path, re.IGNORECASE):
        if options.earlier:
            return "label" in options.earlier
        return _begins_with_labels(cells, path)
    if len(cells) < 9 or ".tsv" not in path.lower() or exact_integers(cells[0]) is None:
        return False
    fractional = not any(all_match(column, r"^-?\d*$") for column in cells[1:9])
    return fractional and 1 < len(pc.unique(cells[0])) < len(cells[0])


def _begins_with_labels(cells: list[pa.ChunkedArray], path: str) -> bool:
    """Other archives name their files as UCR does, but begin each line with a value."""
    floats = try_cast(cells[0], pa.float64())
    if floats is None:
        return True
    first = numbers(floats.combine_chunks())
    if np.any(first != np.floor(first)):
        return False
    classes = len(np.unique(first))
    if len(first) > 2 and classes > len(first) / 2 and all(_is_whole(column) for column in cells[1:9]):
        log.warning(
            "%s is read as a UCR file for its name, so each line's first number is a label; "
            "if it is a value, %s",
            path,
            settle("format=csv"),
        )
    return True


def _is_whole(cells: pa.ChunkedArray) -> bool:
    floats = try_cast(cells, pa.float64())
    return floats is not None and try_cast(floats, pa.int64()) is not None


def without_padding(lists: pa.ChunkedArray) -> pa.Array:
    """Cut the missing values from the ends of equally long lists, as the archive pads shorter series so."""
    whole = lists.combine_chunks()
    if not len(whole):
        return whole
    present = ~nulls(whole.values).reshape(len(whole), -1)
    inside = np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    offsets = np.concatenate([[0], np.cumsum(inside.sum(axis=1))]).astype(np.int32)
    return pa.ListArray.from_arrays(to_arrow(offsets), whole.values.take(to_arrow(np.flatnonzero(inside))))


def label_and_values(cells: list[pa.ChunkedArray], path: str) -> tuple[pa.Table, dict[str, str]]:
    if len(cells) < 2:
        raise InputError(f"{path} is not a UCR file: each line must have a label and then values")
    values = without_padding(parse_values(pc.binary_join_element_wise(*cells[1:], text("\t")), "\t", path))
    # Its older files write the labels as 1.0000000e+00.
    floats = try_cast(cells[0], pa.float64()) if all_match(cells[0], r"e[-+]\d+$") else None
    whole = None if floats is None else try_cast(floats, pa.int64())
    return pa.table({"label": identifiers(cells[0]) if whole is None else whole, "values": values}), {}


def head_and_lines(data: bytes, path: str, title: str) -> tuple[str, list[str]]:
    """Return what stands above ``@data``, and the lines below it that are neither empty nor comments."""
    marker = re.search(rb"(?im)^[ \t]*@data[ \t]*$", data)
    if marker is None:
        raise InputError(f"{path} is not {title}: it has no @data line")
    lines = (line.strip() for line in data[marker.end() :].decode().split("\n"))
    return data[: marker.start()].decode(), [line for line in lines if line and line[0] not in "#%"]


def read_ts(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Read a ``.ts`` file. Several channels become the columns values_0, values_1 and so on."""
    head, lines = head_and_lines(data, path, "a .ts file of time series")
    flags = dict(re.findall(r"(?m)^\s*@(\w+)[^\S\n]+(\w+)", head.lower()))
    if flags.get("timestamps") == "true":
        raise InputError(f"{path} has @timeStamps true, which cannot be read; save it as a long table")
    labelled = "true" in (flags.get("classlabel"), flags.get("targetlabel"))
    rows = [line.split(":") for line in lines]
    width = max(len(rows[0]) if rows else 0, 1 + labelled)
    for number, row in enumerate(rows):
        if len(row) != width:
            raise InputError(f"{place(path, number)} has {len(row)} part(s) between colons, not {width}")
    parts = [pa.chunked_array([[row[at].strip() for row in rows]], pa.string()) for at in range(width)]
    columns = {}
    if labelled:
        labels = parts.pop()
        targets = try_cast(labels, pa.float64()) if flags.get("targetlabel") == "true" else None
        columns["label"] = identifiers(labels) if targets is None else targets
    for channel, part in enumerate(parts):
        columns["values" if len(parts) == 1 else f"values_{channel}"] = parse_values(part, ",", path)
    return pa.table(columns), {}


def parse_values(lines: pa.ChunkedArray, separator: str, path: str) -> pa.ChunkedArray:
    items = pc.split_pattern(lines, separator)
    if (values := number_lists(items)) is not None:
        return values
    row = next(at for at in range(len(items)) if number_lists(items.slice(at, 1)) is None)
    cell = next(c for c in items[row].as_py() if number_lists(pa.chunked_array([[[c]]])) is None)
    raise InputError(f"{place(path, row)} has {cell!r:.60}, which is not a number")
