"""Read the text formats of public time series archives: UCR's ``.tsv``, ``.ts``, ARFF and Monash's ``.tsf``.

Each gives a table with a series in each row, in the list column ``values``. All but the first declare their
columns above a line ``@data``.
"""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.arrays import all_match, nulls, numbers, offsets_of, strings, text, to_arrow, try_cast
from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.formats.cells import exact_integers, identifiers, number_lists
from distindex.tables.formats.dialect import check_width
from distindex.tables.formats.options import ReadOptions, option_hint
from distindex.tables.names import is_label_name, numbered_run, row_location
from distindex.times.parsing import unambiguous_dates

# In ARFF each name or value may have either kind of quotes, inside which a backslash escapes.
_QUOTED = r"""'(?:[^'\\\n]|\\.|'')*'|"(?:[^"\\\n]|\\.|"")*\""""
_ATTRIBUTE = re.compile(rf"(?im)^[ \t]*@attribute[ \t]+({_QUOTED}|[^\s{{]+)[ \t]*(\{{|\w*)")
_FIELD = re.compile(rf",\s*(?:({_QUOTED})\s*(?:(?=,|$)|%.*)|([^,]*?)(?:\s+%.*|(?=,|$)))")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_NUMERIC = ("numeric", "real", "integer")


def is_ucr(cells: list[pa.ChunkedArray], path: str, options: ReadOptions) -> bool:
    """Return whether a file with no header is UCR's, by its name or by integer labels before fractions."""
    if len(cells) > 2 and re.search(r"_(train|test)\.(tsv|txt)(\.\w+)?$", path, re.IGNORECASE):
        if options.earlier:
            return "label" in options.earlier
        return _begins_with_labels(cells, path)
    if len(cells) < 9 or ".tsv" not in path.lower() or exact_integers(cells[0]) is None:
        return False
    fractional = not any(all_match(column, r"^-?\d*$") for column in cells[1:9])
    return fractional and 1 < len(pc.unique(cells[0])) < len(cells[0])


def _begins_with_labels(cells: list[pa.ChunkedArray], path: str) -> bool:
    """Return whether the first column holds labels. Other archives use UCR's file names without them."""
    floats = try_cast(cells[0], pa.float64())
    if floats is None:
        return True
    first = numbers(floats.combine_chunks())
    if np.any(first != np.floor(first)):
        return False
    classes = len(np.unique(first))
    if len(first) > 2 and classes > len(first) / 2 and all(_is_whole(column) for column in cells[1:9]):
        remarks.warn(
            "%s is read as a UCR file for its name, so each line's first number is a label; "
            "if it is a value, %s",
            path,
            option_hint("format=csv"),
        )
    return True


def _is_whole(cells: pa.ChunkedArray) -> bool:
    floats = try_cast(cells, pa.float64())
    return floats is not None and try_cast(floats, pa.int64()) is not None


def label_and_values(cells: list[pa.ChunkedArray], path: str) -> tuple[pa.Table, dict[str, str]]:
    """Make the table of a UCR file from its columns of cells."""
    if len(cells) < 2:
        raise InputError(f"{path} is not a UCR file: each line must have a label and then values")
    values = _strip_padding(_parse_values(pc.binary_join_element_wise(*cells[1:], text("\t")), "\t", path))
    # Its older files write the labels as 1.0000000e+00.
    floats = try_cast(cells[0], pa.float64()) if all_match(cells[0], r"e[-+]\d+$") else None
    whole = None if floats is None else try_cast(floats, pa.int64())
    return pa.table({"label": identifiers(cells[0]) if whole is None else whole, "values": values}), {}


def read_ts(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Read a ``.ts`` file. Several channels become the columns values_0, values_1 and so on."""
    head, lines = _split_at_data(data, path, "a .ts file of time series")
    flags = dict(re.findall(r"(?m)^\s*@(\w+)[^\S\n]+(\w+)", head.lower()))
    if flags.get("timestamps") == "true":
        raise InputError(f"{path} has @timeStamps true, which cannot be read; save it as a long table")
    labelled = "true" in (flags.get("classlabel"), flags.get("targetlabel"))
    rows = [line.split(":") for line in lines]
    width = max(len(rows[0]) if rows else 0, 1 + labelled)
    parts = _to_columns(rows, width, path, "part(s) between colons")
    columns = {}
    if labelled:
        labels = parts.pop()
        targets = try_cast(labels, pa.float64()) if flags.get("targetlabel") == "true" else None
        columns["label"] = identifiers(labels) if targets is None else targets
    for channel, part in enumerate(parts):
        columns["values" if len(parts) == 1 else f"values_{channel}"] = _parse_values(part, ",", path)
    return pa.table(columns), {}


def read_arff(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Read an ARFF file. Numbered numeric attributes become the list column ``values``."""
    kinds, lines = _attributes_and_lines(data, path, "an ARFF file")
    if not kinds or "relational" in kinds.values() or any(line.startswith("{") for line in lines):
        raise InputError(
            f"{path} is a sparse, relational or empty ARFF file, which cannot be read; save it as .ts"
        )
    rows = list(map(_arff_fields, lines))
    cells = dict(zip(kinds, _to_columns(rows, len(kinds), path), strict=True))
    run = numbered_run([name for name, kind in kinds.items() if kind in _NUMERIC and not is_label_name(name)])
    points = [cells.pop(name) for name in run if "values" not in kinds]
    columns = {name: _parse_attribute(column, kinds[name]) for name, column in cells.items()}
    if points:
        columns["values"] = _strip_padding(
            _parse_values(pc.binary_join_element_wise(*points, ","), ",", path)
        )
    return pa.table(columns), {}


def _arff_fields(line: str) -> list[str]:
    """Split a line of data, which may end in a comment."""
    if not re.search("['\"%]", line):
        return line.split(",")
    return [_unquoted(quoted) if quoted else bare for quoted, bare in _FIELD.findall("," + line)]


def _unquoted(word: str) -> str:
    if not re.fullmatch(_QUOTED, word):
        return word
    return re.sub(
        rf"\\([nrt'\"%\\])|{word[0] * 2}",
        lambda found: _ESCAPES.get(found[1], found[1] or word[0]),
        word[1:-1],
    )


def read_tsf(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Read a ``.tsf`` file: its attributes, of which ``series_name`` is the id, and ``values``."""
    kinds, lines = _attributes_and_lines(data, path, "a .tsf file")
    *cells, values = _to_columns([line.split(":") for line in lines], len(kinds) + 1, path)
    columns = {}
    for (name, kind), column in zip(kinds.items(), cells, strict=True):
        is_id = name == "series_name" and "id" not in kinds
        columns["id" if is_id else name] = _parse_attribute(column, kind)
    return pa.table(columns | {"values": _parse_values(values, ",", path)}), {}


def _strip_padding(lists: pa.ChunkedArray) -> pa.Array:
    """Remove the missing values with which the archives pad shorter series to one length."""
    whole = lists.combine_chunks()
    if not len(whole):
        return whole
    present = ~nulls(whole.values).reshape(len(whole), -1)
    inside = np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    offsets = offsets_of(inside.sum(axis=1)).astype(np.int32)
    return pa.ListArray.from_arrays(to_arrow(offsets), whole.values.take(to_arrow(np.flatnonzero(inside))))


def _split_at_data(data: bytes, path: str, title: str) -> tuple[str, list[str]]:
    """Return the text above ``@data``, and the lines below it that are neither empty nor comments."""
    marker = re.search(rb"(?im)^[ \t]*@data[ \t]*$", data)
    if marker is None:
        raise InputError(f"{path} is not {title}: it has no @data line")
    lines = (line.strip() for line in data[marker.end() :].decode().split("\n"))
    return data[: marker.start()].decode(), [line for line in lines if line and line[0] not in "#%"]


def _parse_values(lines: pa.ChunkedArray, separator: str, path: str) -> pa.ChunkedArray:
    """Parse each line as a list of numbers, or raise an error that names the first bad cell."""
    items = pc.split_pattern(lines, separator)
    if (values := number_lists(items)) is not None:
        return values
    row = next(at for at in range(len(items)) if number_lists(items.slice(at, 1)) is None)
    cell = next(c for c in items[row].as_py() if number_lists(pa.chunked_array([[[c]]])) is None)
    raise InputError(f"{row_location(path, row)} has {cell!r:.60}, which is not a number")


def _attributes_and_lines(data: bytes, path: str, title: str) -> tuple[dict[str, str], list[str]]:
    """Return the attributes' types by name, and the lines of data."""
    head, lines = _split_at_data(data, path, title)
    declared = _ATTRIBUTE.findall(head)
    check_width(len(declared), path)
    kinds = {_unquoted(name): kind.lower() for name, kind in declared}
    if len(kinds) < len(declared):
        raise InputError(f"{path} declares an attribute twice")
    return kinds, lines


def _to_columns(
    rows: list[list[str]], width: int, path: str, noun: str = "field(s)"
) -> list[pa.ChunkedArray]:
    for number, row in enumerate(rows):
        if len(row) != width:
            raise InputError(f"{row_location(path, number)} has {len(row)} {noun}, not {width}")
    return [pa.chunked_array([strings([row[at].strip() for row in rows])]) for at in range(width)]


def _parse_attribute(cells: pa.ChunkedArray, kind: str) -> pa.ChunkedArray:
    found = identifiers(pc.replace_substring_regex(cells, r"^\?$", ""))
    if kind == "date" and pa.types.is_string(found.type):
        dates = unambiguous_dates(pc.replace_substring_regex(found, r" (\d\d)-(\d\d)-(\d\d)$", r" \1:\2:\3"))
        return found if dates is None else dates
    floats = try_cast(found, pa.float64()) if kind in _NUMERIC and pa.types.is_string(found.type) else None
    return found if floats is None else floats
