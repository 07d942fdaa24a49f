"""Where a delimited file's table begins, what separates its fields and whether it names them."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby, islice

from distindex.errors import InputError, LimitError
from distindex.limits import MAX_LENGTH
from distindex.tables.options import ReadOptions, settle
from distindex.tables.text.headers import cell_kind, is_header, stacked_header, stacked_names
from distindex.tables.text.numerals import looks_like_number

#: The longest series, and room for an id and labels.
MAX_COLUMNS = MAX_LENGTH + 64
_SAMPLE_LINES = 200
_CHECKED_LINES = 8
_STACKED_ROWS = 16
_DELIMITERS = "\t;|,"  # In order of preference: a comma may be a decimal mark.


@dataclass(frozen=True)
class Dialect:
    """`skip` lines precede the data. `header` is None if the columns have no names.

    `levels` are the rows of a header that has several, without its first column.
    """

    delimiter: str
    skip: int
    width: int
    header: list[str] | None
    levels: list[list[str]] | None = None


@dataclass(frozen=True)
class _Row:
    line: int
    end: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def check_width(columns: int, path: str) -> None:
    if columns > MAX_COLUMNS:
        raise LimitError(
            f"{path} has {columns:,} columns or more, and the limit is {MAX_COLUMNS:,}, as a series has "
            f"at most {MAX_LENGTH:,} points; write a long signal down one column, or as a list in Parquet"
        )


def check_first_lines(data: bytes, path: str, options: ReadOptions) -> None:
    """Refuse a file that is too wide before any of it is parsed, unless an index has already taken it."""
    skip = options.skip or 0
    marks = [mark.encode() for mark in options.delimiter or _DELIMITERS]
    for line in islice(io.BytesIO(data), skip, skip + (0 if options.earlier else _CHECKED_LINES)):
        if len(line) > MAX_COLUMNS:
            bare = re.sub(rb'"[^"]*"?|\[[^\]]*\]?', b"x", line)
            mark = next((mark for mark in marks if mark in bare and mark != b" "), None)
            check_width(len(bare.split(mark)), path)


def detect_dialect(data: bytes, path: str, options: ReadOptions) -> Dialect:
    check_first_lines(data, path, options)
    lines = [line.decode() for line in islice(io.BytesIO(data), (options.skip or 0) + _SAMPLE_LINES)]
    start, delimiter = options.skip or 0, options.delimiter
    if options.skip is None:
        while start < len(lines) and re.match(r"\s*$|```|sep=.$", lines[start]):
            if lines[start].startswith("sep="):
                delimiter = delimiter or lines[start][4]
            start += 1
    delimiter = delimiter or _choose_delimiter(lines, start, options.decimal)
    rows = _split(lines, start, delimiter)
    if not rows:
        raise InputError(f"{path} is empty")
    width = _usual_width(rows)
    may_stack = options.skip is None and options.header is not False
    if may_stack and (stacked := stacked_header([row.cells for row in rows[:_STACKED_ROWS]])) is not None:
        count, index, levels = stacked
        last = rows[count - 1]
        names = [index, *stacked_names(levels)]
        names += [""] * (len(last.cells) - len(names))
        return Dialect(delimiter, last.end, len(names), names, levels)
    first = 0 if options.skip is not None or options.ragged else _first_table_row(rows, width)
    above_zero = first + 1 < len(rows) and rows[first + 1].cells == ["0"]
    if above_zero and _is_comment(rows[first]) and options.header is None and not options.earlier:
        first += 1  # The 0 may be the name of a pandas Series.
    top = rows[first]
    body = [row.cells for row in rows[first + 1 :] if options.ragged or len(row.cells) == width]
    body = [cells + [""] * (len(top.cells) - len(cells)) for cells in body]
    named = options.header
    if named is None:
        named = is_header(top.cells, body, f"line {top.line + 1} of {path}", options)
    if first and not named and not _is_set_apart(rows[first - 1], top):
        above = rows[first - 1]
        raise InputError(
            f"line {above.line + 1} of {path} has {len(above.filled)} field(s) but the rows below have "
            f"{width}; {uneven_advice(above.cells, width, delimiter, f'if it is a title, skip={top.line}')}"
        )
    if not named:
        return Dialect(delimiter, top.line, len(top.cells), None)
    first_name = re.sub(r"^#+\s+", "", top.cells[0])  # As numpy.savetxt writes it.
    names = [first_name or top.cells[0], *top.cells[1:]]
    if len(names) == width - 1 and not any(cells[-1] for cells in body):
        names.append("")
    return Dialect(delimiter, top.end, len(names), names)


def uneven_advice(cells: list[str], width: int, delimiter: str, otherwise: str) -> str:
    """Say what would settle a line with another number of fields than the rest."""
    filled = [cell for cell in cells if cell]
    if delimiter == "," and max(len(filled), width) == 2:
        return f"{settle('decimal=,')} if the commas are decimal marks; {otherwise}"
    if min(len(filled), width) > 2 and all(cell_kind(cell) != "text" for cell in filled[1:]):
        return f"mend it, or if the lines are series of unequal lengths, {settle('ragged=true')}"
    return f"mend it, or use a read option (--read KEY=VALUE, or read_options= in Python): {otherwise}"


def _split(lines: list[str], start: int, delimiter: str) -> list[_Row]:
    """Parse the sample, leaving out rows with nothing in them."""
    sample = [line.strip(" \n") + "\n" for line in lines[start:]] if delimiter == " " else lines[start:]
    reader = csv.reader(sample, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], start
    try:
        for cells in reader:
            row = _Row(line, start + reader.line_num, [cell.strip() for cell in cells])
            if row.filled:
                rows.append(row)
            line = row.end
    except csv.Error:  # A field beyond the csv module's limit: the wrong delimiter, or a long list.
        pass
    return rows


def _is_comment(row: _Row) -> bool:
    return row.cells[0].startswith("# ")


def _usual_width(rows: list[_Row]) -> int:
    """Return the commonest number of fields, where a short table can lie under a long title."""
    rows = [row for row in rows if not _is_comment(row)] or rows
    counts = Counter(len(row.cells) for row in rows)
    tail = [len(row.cells) for row in rows[-2:]]
    if len(rows) < 20 and len(tail) == 2 and tail[0] == tail[1] == max(counts):
        return tail[0]
    return max(counts, key=lambda width: (counts[width], width))


def _choose_delimiter(lines: list[str], start: int, decimal: str | None) -> str:
    """Prefer the delimiter that accounts for the quotes, then the longest run of equally wide rows."""
    sample = "".join(lines)
    scores = {}
    for delimiter in _DELIMITERS:
        is_decimal_mark = delimiter == decimal and '"' not in sample
        if delimiter not in sample or is_decimal_mark or not (rows := _split(lines, start, delimiter)):
            continue
        if (width := _usual_width(rows)) > 1:
            stray = sum(cell.count('"') for row in rows for cell in row.cells)
            runs = groupby(len(row.cells) for row in rows)
            scores[delimiter] = -stray, max(len(list(run)) for size, run in runs if size == width)
    if scores:
        return max(scores, key=scores.__getitem__)
    words = sample.rstrip().rpartition("\n")[2].split()
    if decimal == ",":
        return ";"
    return " " if len(words) > 1 and all(map(looks_like_number, words)) else ","


def _is_words(row: _Row) -> bool:
    return all(cell_kind(cell) in ("text", "missing") for cell in row.cells)


def _first_table_row(rows: list[_Row], width: int) -> int:
    """Pass over titles, export details and group names, which spreadsheets pad to the table's width."""
    for at, row in enumerate(rows[:-1]):
        size = len(row.cells)
        if size != width:
            ends_bare = size == width - 1 and not any(r.cells[-1] for r in rows[at + 1 :])
            if ends_bare and _is_words(row) and len(row.filled) > 1:
                return at
            continue
        if not _is_title(row, rows[at + 1 :], width):
            return at
    return len(rows) - 1


def _is_title(row: _Row, later: list[_Row], width: int) -> bool:
    apart = _is_set_apart(row, later[0])
    if width == 1:
        return apart and _is_words(row) and _is_words(later[0])
    distinct = len(set(row.filled))
    fullest = max(later[:12], key=lambda each: min(len(each.filled), width - 1 if width > 2 else width))
    unnamed_index = not row.cells[0] and width > 2
    if distinct >= min(width - unnamed_index, len(fullest.filled)) or cell_kind(row.filled[0]) != "text":
        return False
    return _names_columns(fullest, later) or (len(row.filled) == 1 and apart)


def _names_columns(row: _Row, rows: list[_Row]) -> bool:
    """Tell a row of words that stands above numbers or dates."""
    return _is_words(row) and not all(_is_words(later) for later in rows if later.line > row.line)


def _is_set_apart(above: _Row, row: _Row) -> bool:
    return above.end < row.line or above.cells[0].startswith("#")
