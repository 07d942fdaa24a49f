"""Read CSV, TSV and other delimited text as a table.

``dialect.py`` finds the delimiter and the header, pyarrow splits the lines into text cells, and ``cells.py``
gives each column its type. If the header changes midway, each section is split under its own.
"""

from __future__ import annotations

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distindex.arrays import text, to_arrow
from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.formats.aligned import SEPARATOR, with_delimiters
from distindex.tables.formats.archives import is_ucr, label_and_values
from distindex.tables.formats.cells import (
    MISSING,
    exact_integers,
    identifying_names,
    looks_like_number,
    stack_cells,
    type_columns,
)
from distindex.tables.formats.dialect import (
    Dialect,
    check_width,
    detect_delimiter,
    detect_dialect,
    later_headers,
    uneven_advice,
)
from distindex.tables.formats.influx import is_annotated, read_annotated
from distindex.tables.formats.options import ReadOptions, option_hint
from distindex.tables.names import INDEX, PANDAS_INDEX, fold, listed, positional
from distindex.times.parsing import looks_like_date, period_start

#: The key in a table's metadata for the levels of each column, if its header has several rows.
LEVELS = b"levels"
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)


def read_delimited(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Return the table, and for each column that is mostly numbers but stays text, the reason."""
    if options.skip is None and options.names is None and is_annotated(data):
        return read_annotated(data, path, options)
    dialect, cells = _split_cells(data, path, options)
    is_bare = dialect.header is None and options.names is None and options.format is None
    if is_bare and is_ucr(cells, path, options):
        return label_and_values(cells, path)
    named = _name_columns(cells, dialect, path, options)
    if dialect.header is not None:
        _refuse_second_header(named, dialect, path, options)
    columns, notes = type_columns(named, path, options)
    if dialect.levels is None or options.names is not None:
        return pa.table(columns), notes
    levels = dict(zip(list(columns)[1:], zip(*dialect.levels, strict=True), strict=False))
    return pa.table(columns, metadata={LEVELS: json.dumps(levels)}), notes


def read_ucr(data: bytes, path: str, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
    """Read a file of the UCR archive, in which each line is a label and then a series."""
    return label_and_values(_split_cells(data, path, options)[1], path)


def _split_cells(data: bytes, path: str, options: ReadOptions) -> tuple[Dialect, list[pa.ChunkedArray]]:
    """Return the trimmed cells of each column, without empty rows or the footer."""
    if options.footer:
        data = b"\n".join(data.rstrip().rsplit(b"\n", options.footer)[: -options.footer])
    start, delimiter = detect_delimiter(data, path, options)
    if delimiter == " ":
        data, delimiter = with_delimiters(data, start, options), SEPARATOR
    first = detect_dialect(data, start, delimiter, path, options)
    sections = [_section_cells(*section, path, options) for section in _sections(data, first, path, options)]
    dialect, cells = sections[0] if len(sections) == 1 else _stack_sections(sections, path)
    if options.footer is None:
        _refuse_totals(cells, path)
    return dialect, cells


def _below(data: bytes, lines: int) -> bytes:
    start = 0
    for _ in range(lines):
        start = data.find(b"\n", start) + 1 or len(data)
    return data[start:]


def _sections(
    data: bytes, first: Dialect, path: str, options: ReadOptions
) -> Iterator[tuple[Dialect, bytes]]:
    """Yield the dialect and the lines under each header that differs from the one before."""
    body = _below(data, first.skip)
    if not (headers := later_headers(body, first) if first.levels is None else None):
        yield first, body
        return
    lines = data.split(b"\n")
    above = set(lines[options.skip or 0 : first.skip])  # A logger prints its titles and units again too.
    current = next((line for line in lines[: first.skip][::-1] if line in headers), None)
    starts = [first.skip]
    for at, line in enumerate(lines[first.skip :], first.skip):
        if line in headers and line != current:
            current = line
            starts.append(at)
        elif line == current or line in above:
            lines[at] = b""
    remarks.inform("%s has more than one header, and each row is read by the one above it", path)
    for number, (start, stop) in enumerate(pairwise([*starts, len(lines)])):
        section = b"\n".join(lines[start:stop])
        if number == 0:
            yield first, section
        else:
            where = f"the part of {path} from line {start + 1}"
            own = detect_dialect(section, 0, first.delimiter, where, replace(options, skip=0, header=True))
            yield replace(own, skip=start + own.skip), _below(section, own.skip)


def _section_cells(
    dialect: Dialect, body: bytes, path: str, options: ReadOptions
) -> tuple[Dialect, list[pa.ChunkedArray]]:
    if dialect.delimiter == SEPARATOR and b"# " in body:
        body = re.sub(rb"(?m)^# .*", b"", body)
    if options.ragged:
        body, dialect = _pad_ragged_lines(body, dialect, path)
    cells = [pc.utf8_trim_whitespace(column) for column in _parse(body, dialect, path).columns]
    return dialect, _without_empty_rows(cells) if dialect.width > 1 else cells


def _stack_sections(
    sections: list[tuple[Dialect, list[pa.ChunkedArray]]], path: str
) -> tuple[Dialect, list[pa.ChunkedArray]]:
    """Join the sections' columns by name. The n-th column of one name continues the n-th."""
    parts = []
    names: dict[tuple[str, int], str] = {}
    for dialect, cells in sections:
        seen: Counter[str] = Counter()
        part = {}
        for name, column in zip(dialect.header or (), cells, strict=True):
            seen[fold(name)] += 1
            part[fold(name), seen[fold(name)]] = column
            names.setdefault((fold(name), seen[fold(name)]), name)
        parts.append(part)
    if partial := [name for key, name in names.items() if name and any(key not in part for part in parts)]:
        remarks.warn(
            "the header of %s changes above line %d, so some rows have no value in %s",
            path,
            sections[1][0].skip + 1,
            listed(partial),
        )
    header = list(names.values())
    return replace(sections[0][0], width=len(header), header=header), list(stack_cells(parts).values())


def _pad_ragged_lines(body: bytes, dialect: Dialect, path: str) -> tuple[bytes, Dialect]:
    """Pad each line with empty fields, to the width of the header or else of the longest line."""
    lines = [(line, re.sub(rb'"[^"]*"', b"", line)) for line in body.split(b"\n")]
    mark = dialect.delimiter.encode()
    if dialect.header is None:
        dialect = replace(dialect, width=1 + max(bare.count(mark) for _, bare in lines))
        check_width(dialect.width, path)
    return b"\n".join(line + mark * (dialect.width - 1 - bare.count(mark)) for line, bare in lines), dialect


def _parse(body: bytes, dialect: Dialect, path: str) -> pa.Table:
    """Split the lines below the header into columns of text. Refuse a line with another number of fields."""
    names = positional(dialect.width)
    schema = pa.schema([(name, pa.string()) for name in names])
    if not body.strip():
        return schema.empty_table()
    quoted = b'"' in body
    if quoted:
        body = _tidy_quotes(body, dialect, path)
    ragged = []

    def on_ragged(row: Any) -> str:
        if row.text.strip(f" \t`{dialect.delimiter}\x1a") and not row.text.startswith("# "):
            ragged.append(row)
            return "error"
        return "skip"

    if dialect.width == 1:
        body, blank = re.subn(rb"\n[ \t]*(?=\n)", b"", body.strip().removesuffix(b"```").rstrip() + b"\n")
        if blank:
            remarks.warn(
                "%s has one column; its %d empty line(s) are left out, not read as missing", path, blank
            )
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=1 << 26, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=quoted,
                invalid_row_handler=on_ragged,
            ),
            pyarrow.csv.ConvertOptions(column_types=schema),
        )
    except pa.ArrowInvalid:
        if not ragged:
            raise
    row = ragged[0]
    at = (b"\n" + body + b"\n").find(b"\n" + row.text.encode() + b"\n")
    line = dialect.skip + body.count(b"\n", 0, max(at, 0)) + 1
    fields = row.text.split(dialect.delimiter)
    advice = uneven_advice(
        fields, dialect.width, dialect.delimiter, "delimiter, skip or footer may settle it"
    )
    raise InputError(
        f"line {line} of {path} has {row.actual_columns} field(s), not {row.expected_columns}: "
        f"{row.text[:60].replace(SEPARATOR, ' ')!r}; {advice}"
    )


def _tidy_quotes(body: bytes, dialect: Dialect, path: str) -> bytes:
    """Refuse an unclosed quote, which would swallow rows, and allow spaces before an opening one."""
    padded = dialect.delimiter.encode() + b' "' in body
    if not padded and body.count(b'"') % 2 == 0:
        return body
    reader = csv.reader(
        io.StringIO(body.decode()), delimiter=dialect.delimiter, skipinitialspace=True, strict=True
    )
    tidy = io.StringIO()
    writer = csv.writer(tidy, delimiter=dialect.delimiter, lineterminator="\n")
    line = 0
    try:
        for cells in reader:
            writer.writerow(cells)
            line = reader.line_num
    except csv.Error:
        raise InputError(
            f"line {dialect.skip + line + 1} of {path} has a quote that is not closed properly"
        ) from None
    return tidy.getvalue().encode()


def _without_empty_rows(cells: list[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    empty = pc.equal(cells[0], text(""))
    for column in cells[1:]:
        if not pc.any(empty).as_py():
            return cells
        empty = pc.and_(empty, pc.equal(column, text("")))
    return [column.filter(pc.invert(empty)) for column in cells]


def _refuse_totals(cells: list[pa.ChunkedArray], path: str) -> None:
    if len(cells[0]) < 3:
        return
    column = next((column for column in cells if column[-1].as_py()), cells[0])
    word = column[-1].as_py()
    if _TOTAL.fullmatch(word) and pc.sum(pc.equal(column, text(word))).as_py() == 1:
        raise InputError(
            f"the last row of {path} begins with {word!r} and looks like a row of totals; "
            f"{option_hint('footer=1')} to leave it out, or footer=0 to keep it"
        )


def _name_columns(
    cells: list[pa.ChunkedArray], dialect: Dialect, path: str, options: ReadOptions
) -> dict[str, pa.ChunkedArray]:
    """Name the columns, dropping empty ones at the end and a first one that only counts the rows."""
    header = [
        "" if re.fullmatch(r"Unnamed: \d+", name) else name for name in dialect.header or [""] * len(cells)
    ]
    while len(cells) > 1 and not header[-1] and not pc.any(pc.not_equal(cells[-1], text(""))).as_py():
        cells, header = cells[:-1], header[:-1]
    if options.names is not None:
        if len(options.names) != len(cells):
            raise InputError(
                f"{path} has {len(cells)} columns, but the read option names gives {len(options.names)}"
            )
        header = list(options.names)
    elif dialect.header is not None and not header[0] and len(cells) > 1:
        if _counts_rows(cells[0]) and INDEX not in map(fold, options.text):
            cells, header = cells[1:], header[1:]
        elif INDEX not in map(fold, header):
            header[0] = INDEX if exact_integers(cells[0]) is None else PANDAS_INDEX
    named: dict[str, pa.ChunkedArray] = {}
    for name, fallback, column in zip(header, positional(len(cells)), cells, strict=True):
        if (name or fallback) in named:
            raise InputError(
                f"{path} has more than one column called {name!r}; rename one, or {option_hint('names')}"
            )
        named[name or fallback] = column
    return named


def _counts_rows(column: pa.ChunkedArray) -> bool:
    """Return whether a column is the row numbers that pandas (from 0) and R (from 1) write."""
    first = column[0].as_py() if len(column) else "0"
    if first not in ("0", "1"):
        return False
    counted = to_arrow(np.arange(len(column)) + int(first)).cast(pa.string())
    return bool(column.equals(pa.chunked_array([counted])))


def _refuse_second_header(
    named: dict[str, pa.ChunkedArray], dialect: Dialect, path: str, options: ReadOptions
) -> None:
    """Refuse words, such as units, across the top of columns that are otherwise numbers."""
    identifying = identifying_names(options)
    absent = MISSING | {word.lower() for word in options.missing}
    words = []
    for name, column in named.items():
        top, *rest = column.slice(0, 8).to_pylist() or [""]
        if looks_like_number(top) or looks_like_date(top) or period_start(top):
            return
        rest = [cell for cell in rest if cell.lower() not in absent]
        is_word = top.lower() not in absent and fold(name) not in identifying
        if is_word and rest and all(map(looks_like_number, rest)):
            words.append(top)
    if words and len(named) > 1:
        raise InputError(
            f"line {dialect.skip + 1} of {path} has words such as {words[0]!r:.40} above numbers, like a row "
            f"of units or a second header; remove it, or {option_hint(f'skip={dialect.skip + 1}')} "
            f"with names; if it is the header, skip={dialect.skip}"
        )
